"""The units of `.debug_info`, their entries, and the values of attributes."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from functools import cached_property

from adidbg.elf.dwarf.abbreviations import Abbreviation, Abbreviations
from adidbg.elf.dwarf.codes import At, Form, UnitType
from adidbg.elf.dwarf.encoding import (
    ADDRESS_SIZE,
    fixed,
    form_sizes,
    initial_length,
    read_form,
    uleb,
)
from adidbg.elf.sections import Sections, c_string
from adidbg.lean import NamedTuple

_STRING_INDEXES = {Form.STRX, Form.STRX1, Form.STRX2, Form.STRX3, Form.STRX4, Form.GNU_STR_INDEX}
_ADDRESS_INDEXES = {
    Form.ADDRX,
    Form.ADDRX1,
    Form.ADDRX2,
    Form.ADDRX3,
    Form.ADDRX4,
    Form.GNU_ADDR_INDEX,
}
_LOCAL_REFERENCES = {Form.REF1, Form.REF2, Form.REF4, Form.REF8, Form.REF_UDATA}
_SUPPLEMENT_REFERENCES = {Form.GNU_REF_ALT, Form.REF_SUP4, Form.REF_SUP8}


class DebugInfo:
    """One file's DWARF. A `.dwo` file's belongs to the `skeleton` unit that names it.

    In a `.dwp` file, that unit has only the given `parts` of the sections.
    """

    def __init__(
        self,
        sections: Sections,
        supplement: DebugInfo | None = None,
        skeleton: Unit | None = None,
        parts: Mapping[str, slice] | None = None,
    ) -> None:
        self.sections = sections
        self.supplement = supplement
        self.skeleton = skeleton
        self._units: dict[int, Unit] = {}
        self._parts = {
            name: sections[f".debug_{name}.dwo"][part] for name, part in (parts or {}).items()
        }

    def section(self, name: str) -> bytes:
        if name in self._parts:
            return self._parts[name]
        return self.sections[f".debug_{name}.dwo" if self.skeleton else f".debug_{name}"]

    @cached_property
    def unit_offsets(self) -> list[int]:
        data, offsets, at = self.section("info"), [], 0
        while at + 12 <= len(data):
            offsets.append(at)
            at = initial_length(data, at)[1]
        return offsets

    def unit(self, offset: int) -> Unit:
        if offset not in self._units:
            self._units[offset] = Unit(self, offset)
        return self._units[offset]

    def entry(self, offset: int) -> Entry:
        offsets = self.unit_offsets
        return self.unit(offsets[bisect_right(offsets, offset) - 1]).entry(offset)


class Unit:
    def __init__(self, info: DebugInfo, offset: int) -> None:
        self.info = info
        self.offset = offset
        self.data = data = info.section("info")
        at, self.end, self.offset_size = initial_length(data, offset)
        self.version = fixed(data, at, 2)
        if not 2 <= self.version <= 5:
            raise ValueError(f"DWARF version {self.version}")
        self.type = data[at + 2] if self.version == 5 else UnitType.COMPILE
        table = fixed(data, at + (4 if self.version == 5 else 2), self.offset_size)
        at += self.offset_size + (4 if self.version == 5 else 3)
        self._split_id = None
        if self.type in (UnitType.SKELETON, UnitType.SPLIT_COMPILE):
            self._split_id = fixed(data, at, 8)
            at += 8
        elif self.type in (UnitType.TYPE, UnitType.SPLIT_TYPE):
            at += 8 + self.offset_size
        self.sizes = form_sizes(self.version, self.offset_size)
        self.abbreviations = Abbreviations(info.section("abbrev"), table, self.sizes)
        self.root = self.entry(at)

    @property
    def split_id(self) -> int | None:
        """Equal in a skeleton and in the `.dwo` unit from the same compilation."""
        return self._split_id or self.root.number(At.GNU_DWO_ID)

    @property
    def linked(self) -> Unit:
        """The part of this unit that went through the linker, and so has the addresses."""
        return self.info.skeleton or self

    def entry(self, offset: int) -> Entry:
        code, at = uleb(self.data, offset)
        shape = self.abbreviations[code]
        values = {}
        for name, form, constant in shape.attributes:
            value, at = read_form(self.data, at, form, self.sizes)
            values[name] = form, constant or value
        return Entry(self, offset, at, shape, values)

    def walk(self, parent: Entry, into: frozenset[int]) -> Iterator[tuple[int, Abbreviation, int]]:
        """The offset, shape and parent of the descendants that have a tag in `into`, as have all
        their ancestors below `parent`. No attribute is decoded: this sees most of a unit."""
        data, shapes, sizes, base = self.data, self.abbreviations, self.sizes, self.offset
        parents = [parent.offset] if parent.shape.has_children else []
        hidden_depth = 0
        at, end = parent.end, self.end
        while parents and at < end:
            offset = at
            code = data[at]
            at += 1
            if not code:
                if hidden_depth:
                    hidden_depth -= 1
                else:
                    parents.pop()
                continue
            if code >= 0x80:
                code, at = uleb(data, offset)
            shape = shapes[code]
            for gap, form in shape.steps:
                at = read_form(data, at + gap, form, sizes)[1]
            at += shape.tail
            if not hidden_depth and shape.tag in into:
                yield offset, shape, parents[-1]
                if shape.has_children:
                    parents.append(offset)
            elif shape.ends_with_sibling:
                at = max(at, base + int.from_bytes(data[at - 4 : at], "little"))
            elif shape.has_children:
                hidden_depth += 1

    def string(self, form: int, value: int, inline: bytes) -> str:
        """The string that a form read from the section `inline` stands for."""
        info = self.info
        if form == Form.STRING:
            return c_string(inline, value)
        if form == Form.LINE_STRP:
            return c_string(info.section("line_str"), value)
        if form in (Form.GNU_STRP_ALT, Form.STRP_SUP):
            return c_string(info.supplement.section("str"), value) if info.supplement else ""
        if form in _STRING_INDEXES:
            size = self.offset_size
            after_header = 2 * size if self.version == 5 else 0
            base = self.root.number(At.STR_OFFSETS_BASE) or after_header
            value = fixed(info.section("str_offsets"), base + value * size, size)
        return c_string(info.section("str"), value)

    def indexed_address(self, index: int) -> int:
        root = self.linked.root
        base = root.number(At.ADDR_BASE) or root.number(At.GNU_ADDR_BASE) or 0
        return fixed(self.linked.info.section("addr"), base + index * ADDRESS_SIZE, ADDRESS_SIZE)


class Entry(NamedTuple):
    """A debugging information entry. Its children, if any, start at `end`."""

    unit: Unit
    offset: int
    end: int
    shape: Abbreviation
    values: dict[int, tuple[int, int]]  # by attribute: the form and the number as stored

    def number(self, name: int) -> int | None:
        return self.values[name][1] if name in self.values else None

    def string(self, name: int) -> str | None:
        if name not in self.values:
            return None
        return self.unit.string(*self.values[name], self.unit.data) or None

    def address(self, name: int) -> int | None:
        """None also where the attribute is a constant, as a `high_pc` that is a length is."""
        form, value = self.values.get(name, (0, 0))
        if form in _ADDRESS_INDEXES:
            return self.unit.indexed_address(value)
        return value if form == Form.ADDR else None

    def reference(self, name: int) -> Entry | None:
        form, value = self.values.get(name, (0, 0))
        info = self.unit.info
        if form in _LOCAL_REFERENCES:
            return self.unit.entry(self.unit.offset + value)
        if form == Form.REF_ADDR:
            return info.entry(value)
        if form in _SUPPLEMENT_REFERENCES and info.supplement:
            return info.supplement.entry(value)
        return None
