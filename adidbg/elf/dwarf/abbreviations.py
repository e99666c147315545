"""Reads .debug_abbrev: the layouts of debugging entries, and the quickest way to skip each."""

from adidbg.elf.dwarf.codes import At, Form
from adidbg.elf.dwarf.encoding import sleb, uleb
from adidbg.lean import NamedTuple


class Abbreviation(NamedTuple):
    tag: int
    has_children: bool
    attributes: list[tuple[int, int, int]]  # name, form, implicit constant
    has_code: bool
    # An entry is, for each step, so many bytes and then a value of that form; then `tail` bytes.
    steps: list[tuple[int, int]]
    tail: int
    # Whether its last four bytes say where its next sibling is, as gcc's do.
    ends_with_sibling: bool


class Abbreviations(dict[int, Abbreviation]):
    """Reads only as far as the codes asked for: often just the first entry of a unit is needed."""

    def __init__(self, data: bytes, offset: int, sizes: dict[int, int]) -> None:
        self._data = data
        self._at = offset
        self._sizes = sizes

    def __missing__(self, wanted: int) -> Abbreviation:
        while wanted not in self:
            code, at = uleb(self._data, self._at)
            if not code:
                raise KeyError(wanted)
            self[code], self._at = self._read(at)
        return self[wanted]

    def _read(self, at: int) -> tuple[Abbreviation, int]:
        data = self._data
        tag, at = uleb(data, at)
        has_children = bool(data[at])
        at += 1
        attributes, steps, tail, has_code = [], [], 0, False
        while True:
            name, at = uleb(data, at)
            form, at = uleb(data, at)
            if not name:
                break
            constant, at = sleb(data, at) if form == Form.IMPLICIT_CONST else (0, at)
            attributes.append((name, form, constant))
            has_code |= name in (At.LOW_PC, At.RANGES)
            if form in self._sizes:
                tail += self._sizes[form]
            else:
                steps.append((tail, form))
                tail = 0
        sibling = attributes[-1:] == [(At.SIBLING, Form.REF4, 0)]
        return Abbreviation(tag, has_children, attributes, has_code, steps, tail, sibling), at
