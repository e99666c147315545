"""Finds the function around an address and the calls inlined there, and names them."""

import re

from adidbg.elf.demangle import demangle
from adidbg.elf.dwarf.codes import UNSCOPED_LANGUAGES, At, DieTag
from adidbg.elf.dwarf.ranges import code_ranges
from adidbg.elf.dwarf.units import Entry, Unit
from adidbg.elf.intervals import Intervals
from adidbg.lean import NamedTuple

_BLOCKS = frozenset({DieTag.LEXICAL_BLOCK, DieTag.TRY_BLOCK, DieTag.CATCH_BLOCK})
_BODY = _BLOCKS | {DieTag.INLINED_SUBROUTINE}
# A function can be defined inside any of these: a lambda's is in a class in a function.
_SCOPES = _BLOCKS | {
    DieTag.NAMESPACE,
    DieTag.MODULE,
    DieTag.CLASS,
    DieTag.STRUCTURE,
    DieTag.UNION,
    DieTag.ENUMERATION,
    DieTag.SUBPROGRAM,
}
# Bounds the chains of references and scopes, which damage can make circular.
_MAX_LINKS = 16
_SPECIAL_MEMBER = re.compile(r"([CD][124]|aS)E")


class _Outline(NamedTuple):
    parents: dict[int, int]
    functions: list[int]


class Functions:
    """Indexes a unit when an address or a name first needs it, and a function's body likewise."""

    def __init__(self) -> None:
        self._outlines: dict[Unit, _Outline] = {}
        self._spans: dict[Unit, Intervals[Entry]] = {}
        self._bodies: dict[tuple[Unit, int], dict[int, list[int]]] = {}

    def of_unit(self, unit: Unit) -> Intervals[Entry]:
        if unit not in self._spans:
            entries = map(unit.entry, self._outline(unit).functions)
            self._spans[unit] = Intervals(
                (start, end, entry) for entry in entries for start, end in code_ranges(entry)
            )
        return self._spans[unit]

    def calls_at(self, unit: Unit, address: int) -> list[Entry]:
        """The function around the address, then each call inlined into the one before."""
        function = next(self.of_unit(unit).covering(address), None)
        if not function:
            return []
        children = self._body(function)
        calls, pending = [function], list(children.get(function.offset, ()))
        while pending:
            entry = unit.entry(pending.pop())
            inside = any(start <= address < end for start, end in code_ranges(entry))
            if entry.shape.tag != DieTag.INLINED_SUBROUTINE:
                # gcc's blocks do not always cover the calls in them, so none is ruled out.
                pending += children.get(entry.offset, ())
            elif inside:
                calls.append(entry)
                pending = list(children.get(entry.offset, ()))
        return calls

    def linkage_name(self, function: Entry) -> str | None:
        """Demangled, so with scopes and parameters. gcc gives none to what has internal linkage."""
        name = self.mangled_name(function)
        return demangle(name) if name else None

    def mangled_name(self, function: Entry) -> str | None:
        for entry in declarations(function):
            if name := entry.string(At.LINKAGE_NAME) or entry.string(At.MIPS_LINKAGE_NAME):
                return name
        return None

    def is_implicit(self, function: Entry) -> bool:
        """Whether C++ supplied it: a special member that was not declared, or `delete`'s own."""
        name = self.mangled_name(function) or ""
        made = any(At.ARTIFICIAL in entry.values for entry in declarations(function))
        return name.endswith("D0Ev") or (made and bool(_SPECIAL_MEMBER.search(name)))

    def is_deleting(self, call: Entry, line: int | None) -> bool:
        """Whether an inlined call, whose own code is at `line`, is of `delete`'s own destructor.

        gcc describes that like the user's destructor, which it calls from the same line.
        """
        chain = declarations(call)
        is_virtual = any(entry.number(At.VIRTUALITY) for entry in chain)
        if not is_virtual or not (chain[-1].string(At.NAME) or "").startswith("~"):
            return False
        inner = (call.unit.entry(each[0]) for each in call.unit.walk(call, _BODY))
        return any(
            each.number(At.CALL_LINE) == line and declarations(each)[-1].offset == chain[-1].offset
            for each in inner
        )

    def scoped_name(self, function: Entry) -> str | None:
        names: list[str] = []
        entry: Entry | None = function
        while entry and len(names) < _MAX_LINKS:
            chain = declarations(entry)
            name = next(filter(None, (link.string(At.NAME) for link in chain)), None)
            if not name and not names:
                return None
            unnamed = (
                "(anonymous namespace)" if entry.shape.tag == DieTag.NAMESPACE else "{unnamed}"
            )
            names.append(name or unnamed)
            entry = self.scope_around(chain[-1])
        return "::".join(reversed(names))

    def scope_around(self, entry: Entry) -> Entry | None:
        unit = entry.unit
        if unit.root.number(At.LANGUAGE) in UNSCOPED_LANGUAGES:
            return None
        parents = self._outline(unit).parents
        while (offset := parents.get(entry.offset, unit.root.offset)) != unit.root.offset:
            entry = unit.entry(offset)
            if entry.shape.tag not in _BLOCKS:
                return entry
        return None

    def _outline(self, unit: Unit) -> _Outline:
        if unit not in self._outlines:
            # Stored first, so that a damaged unit is walked once and keeps its sound part.
            outline = self._outlines[unit] = _Outline({}, [])
            for offset, shape, parent in unit.walk(unit.root, _SCOPES):
                outline.parents[offset] = parent
                if shape.has_code and shape.tag == DieTag.SUBPROGRAM:
                    outline.functions.append(offset)
        return self._outlines[unit]

    def _body(self, function: Entry) -> dict[int, list[int]]:
        """The blocks and inlined calls of a function, by the offset of their parent."""
        key = function.unit, function.offset
        if key not in self._bodies:
            children = self._bodies[key] = {}
            for offset, _, parent in function.unit.walk(function, _BODY):
                children.setdefault(parent, []).append(offset)
        return self._bodies[key]


def declarations(entry: Entry) -> list[Entry]:
    """The entry, then those that it takes its attributes from, ending at the first declaration."""
    chain = [entry]
    while len(chain) < _MAX_LINKS:
        origin = chain[-1].reference(At.ABSTRACT_ORIGIN) or chain[-1].reference(At.SPECIFICATION)
        if not origin:
            break
        chain.append(origin)
    return chain
