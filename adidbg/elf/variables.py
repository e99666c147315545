"""Names a module's data: its globals, a frame's locals, and their types."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from adidbg.elf.demangle import demangle
from adidbg.elf.dwarf.codes import At, DieTag
from adidbg.elf.dwarf.functions import declarations
from adidbg.elf.dwarf.locations import (
    FrameContext,
    LocationPiece,
    frame_base,
    is_thread_local,
    pieces,
    static_address,
)
from adidbg.elf.dwarf.ranges import code_ranges
from adidbg.elf.dwarf.types import RECORDS, Type, Types
from adidbg.elf.dwarf.units import Entry, Unit
from adidbg.elf.module import DebugModule
from adidbg.elf.sections import DAMAGE

_VARIABLES = frozenset({DieTag.VARIABLE, DieTag.FORMAL_PARAMETER})
_BLOCKS = frozenset(
    {DieTag.LEXICAL_BLOCK, DieTag.TRY_BLOCK, DieTag.CATCH_BLOCK, DieTag.INLINED_SUBROUTINE}
)
_AROUND_STATICS = _BLOCKS | {DieTag.NAMESPACE, DieTag.MODULE, DieTag.SUBPROGRAM, DieTag.VARIABLE}
# Units are read in search of definitions until they come to so many bytes.
_MOST_SEARCHED = 16 << 20


class Global(NamedTuple):
    name: str
    address: int  # as linked
    type: Type | None


class Local(NamedTuple):
    name: str
    type: Type | None
    pieces: list[LocationPiece]  # at least one
    depth: int  # how many inlined calls deep in its frame it was declared
    line: int  # where it was declared, or 0


class Call(NamedTuple):
    """A function that is running, or is inlined into one that is."""

    name: str  # with its scopes
    owner: Type | None  # its class
    result: Type | None
    locals: list[tuple[int, Type | None]]  # those in scope, with their lines; no parameters


class Variables(DebugModule):
    """What a missing or damaged file cannot tell is left out. Addresses are as linked."""

    def __init__(self, path: str, debug_dirs: Sequence[str] = ()) -> None:
        super().__init__(path, debug_dirs)
        self._types = Types(self._functions.scoped_name)
        self._statics: dict[Unit, dict[int | None, Entry]] = {}
        self._records: dict[Unit, dict[str | None, list[Entry]]] = {}
        self._definitions: dict[tuple[str, str], Type | None] = {}
        self._searched = 0  # bytes of units
        self._globals: dict[int, Global] = {}

    @property
    def thread_local_size(self) -> int:
        return self._symbols.thread_local_size

    def function(self, address: int) -> str | None:
        """By the symbol table alone, which is quick."""
        with suppress(*DAMAGE):
            return self._symbols.name(address)
        return None

    def symbol(self, address: int, *, thread_local: bool = False) -> tuple[str, int] | None:
        """The demangled name and the start of the object that has this address."""
        with suppress(*DAMAGE):
            if found := self._symbols.object_at(address, thread_local=thread_local):
                return demangle(found[0]) or found[0], found[1]
        return None

    def global_at(self, address: int, *, typed: bool = True) -> Global | None:
        found = self.symbol(address)
        if found is None:
            return None
        name, start = found
        if not typed:
            return Global(name, start, None)
        if start not in self._globals:
            self._globals[start] = Global(name, start, None)
            with suppress(*DAMAGE):
                self._globals[start] = Global(name, start, self._static_type(start))
        return self._globals[start]

    def locals(self, machine: FrameContext) -> list[Local] | None:
        """Those in scope. None if the function has no debug information."""
        found: list[Local] | None = None
        with suppress(*DAMAGE):
            for function in self._calls_at(machine.pc)[:1]:
                found = []
                based = machine._replace(frame_base=frame_base(function, machine))
                found.extend(self._locals(function, based))
        return found

    def scope_of(self, machine: FrameContext, address: int) -> list[tuple[int, int]] | None:
        """The code in which the local at this address exists: its block, or else its function."""
        with suppress(*DAMAGE):
            for function in self._calls_at(machine.pc)[:1]:
                based = machine._replace(frame_base=frame_base(function, machine))
                for entry, _, block in _in_scope(function, machine.pc):
                    kind = self._type(entry)
                    for piece in pieces(entry, based):
                        size = piece.size or (kind.size if kind else 0)
                        if not piece.register and 0 <= address - piece.address < size:
                            return code_ranges(block)
                return code_ranges(function)
        return None

    def thread_local_type(self, name: str) -> Type | None:
        plain = name.rpartition("::")[2]
        with suppress(*DAMAGE):
            for unit in self._units.naming(plain, lambda each: each.shape.tag in _VARIABLES):
                for entry in _entries(unit, _AROUND_STATICS, _VARIABLES):
                    if is_thread_local(entry) and _name(entry) == plain:
                        return self._type(entry)
        return None

    def definition(self, name: str, scoped: str, pc: int | None = None) -> Type | None:
        """The struct or class of that name: in the compilation that has this code, or in any."""
        if pc is not None:
            with suppress(*DAMAGE):
                source = self._units.source_at(pc)
                return self._defined_in(source.entries, name, scoped) if source else None
            return None
        if (name, scoped) not in self._definitions:
            found = None
            with suppress(*DAMAGE):
                for unit in self._units.naming(name, _is_definition):
                    self._searched += (unit.end - unit.offset) * (unit not in self._records)
                    affordable = unit in self._records or self._searched <= _MOST_SEARCHED
                    if affordable and (found := self._defined_in(unit, name, scoped)):
                        break
            self._definitions[name, scoped] = found
        return self._definitions[name, scoped]

    def class_of(self, pc: int) -> tuple[Type, str | None] | None:
        """The class of the member function that has this code, and the function's whole name."""
        with suppress(*DAMAGE):
            function = self._calls_at(pc)[0]
            if owner := self._owner(function):
                return owner, self._functions.linkage_name(function)
        return None

    def calls(self, pc: int) -> list[Call]:
        """Those that have this code, innermost first."""
        with suppress(*DAMAGE):
            entries = self._calls_at(pc)
            calls = [
                Call(self._functions.scoped_name(e) or "", self._owner(e), self._type(e), [])
                for e in entries
            ]
            for entry, depth, _ in _in_scope(entries[0], pc):
                if entry.shape.tag == DieTag.VARIABLE and depth < len(calls):
                    calls[depth].locals.append((_line(entry), self._type(entry)))
            return calls[::-1]
        return []

    def _owner(self, function: Entry) -> Type | None:
        scope = self._functions.scope_around(declarations(function)[-1])
        return self._types.at(scope) if scope and scope.shape.tag in RECORDS else None

    def _calls_at(self, pc: int) -> list[Entry]:
        source = self._units.source_at(pc)
        return self._functions.calls_at(source.entries, pc) if source else []

    def _defined_in(self, unit: Unit, name: str, scoped: str) -> Type | None:
        if unit not in self._records:
            records = self._records[unit] = {}
            entries = _entries(unit, RECORDS | {DieTag.NAMESPACE}, RECORDS)
            for entry in filter(_is_definition, entries):
                records.setdefault(entry.string(At.NAME), []).append(entry)
        named = map(self._types.at, self._records[unit].get(name, ()))
        # Compilers and demanglers spell template arguments differently.
        scope = scoped.partition("<")[0]
        return next((each for each in named if each.scoped_name.partition("<")[0] == scope), None)

    def _static_type(self, address: int) -> Type | None:
        for unit in chain(tuple(self._statics), self._units.mentioning(address)):
            if unit not in self._statics:
                entries = _entries(unit, _AROUND_STATICS, _VARIABLES)
                self._statics[unit] = {static_address(each): each for each in entries}
            if variable := self._statics[unit].get(address):
                return self._type(variable)
        return None

    def _type(self, variable: Entry) -> Type | None:
        return next(filter(None, map(self._types.of, declarations(variable))), None)

    def _locals(self, function: Entry, machine: FrameContext) -> Iterator[Local]:
        for entry, depth, _ in _in_scope(function, machine.pc):
            if name := _name(entry):
                found = list(pieces(entry, machine))
                if any(each.register and each.register not in machine.registers for each in found):
                    # During a call, clang names a scratch register; the kept copy comes after.
                    found = list(pieces(entry, machine._replace(pc=machine.pc + 1)))
                if found:
                    yield Local(name, self._type(entry), found, depth, _line(entry))


def _in_scope(function: Entry, pc: int) -> Iterator[tuple[Entry, int, Entry]]:
    """The variables and parameters, each with how many inlined calls deep it is, and its block."""
    unit = function.unit
    scopes = {function.offset: (0, function)}  # those that the pc is in
    for offset, shape, parent in unit.walk(function, _BLOCKS | _VARIABLES):
        if parent not in scopes:
            continue
        entry, (depth, block) = unit.entry(offset), scopes[parent]
        if shape.tag not in _BLOCKS:
            yield entry, depth, block
        elif not shape.has_code or any(start <= pc < end for start, end in code_ranges(entry)):
            depth += shape.tag == DieTag.INLINED_SUBROUTINE
            scopes[offset] = depth, entry if shape.has_code else block


def _line(variable: Entry) -> int:
    return max(each.number(At.DECL_LINE) or 0 for each in declarations(variable))


def _name(entry: Entry) -> str | None:
    return next(filter(None, (each.string(At.NAME) for each in declarations(entry))), None)


def _is_definition(entry: Entry) -> bool:
    return entry.shape.tag in RECORDS and At.BYTE_SIZE in entry.values


def _entries(unit: Unit, through: frozenset[int], wanted: frozenset[int]) -> Iterator[Entry]:
    found = unit.walk(unit.root, through)
    return (unit.entry(offset) for offset, shape, _ in found if shape.tag in wanted)
