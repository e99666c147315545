"""Names a module's data: its globals, a frame's locals, and their types."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from adidbg.elf.demangle import demangle
from adidbg.elf.dwarf.codes import At, DieTag
from adidbg.elf.dwarf.functions import declarations
from adidbg.elf.dwarf.locations import (
    FrameContext,
    LocationPiece,
    frame_base,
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


class Global(NamedTuple):
    name: str
    address: int  # as linked
    type: Type | None


class Local(NamedTuple):
    name: str
    type: Type | None
    piece: LocationPiece
    depth: int  # how many inlined calls deep in its frame it was declared


class Variables(DebugModule):
    """What a missing or damaged file cannot tell is left out. Addresses are as linked."""

    def __init__(self, path: str, debug_dirs: Sequence[str] = ()) -> None:
        super().__init__(path, debug_dirs)
        self._types = Types()
        self._statics: dict[Unit, dict[int | None, Entry]] = {}
        self._records: dict[Unit, dict[str | None, Entry]] = {}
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

    def global_at(self, address: int) -> Global | None:
        found = self.symbol(address)
        if found is None:
            return None
        name, start = found
        if start not in self._globals:
            self._globals[start] = Global(name, start, None)
            with suppress(*DAMAGE):
                self._globals[start] = Global(name, start, self._static_type(start))
        return self._globals[start]

    def locals(self, machine: FrameContext) -> list[Local] | None:
        """Those in scope, a piece each. None if the function has no debug information."""
        found: list[Local] | None = None
        with suppress(*DAMAGE):
            source = self._units.source_at(machine.pc)
            for function in (
                self._functions.calls_at(source.entries, machine.pc)[:1] if source else ()
            ):
                found = []
                based = machine._replace(frame_base=frame_base(function, machine))
                found.extend(self._locals(function, based))
        return found

    def record_named(self, name: str, pc: int) -> Type | None:
        """The struct or class of that name in the compilation that has this code."""
        with suppress(*DAMAGE):
            if source := self._units.source_at(pc):
                unit = source.entries
                if unit not in self._records:
                    entries = _entries(unit, RECORDS | {DieTag.NAMESPACE}, RECORDS)
                    defined = (each for each in entries if At.BYTE_SIZE in each.values)
                    self._records[unit] = {each.string(At.NAME): each for each in defined}
                return self._types.at(self._records[unit][name])
        return None

    def _static_type(self, address: int) -> Type | None:
        for unit in self._units.mentioning(address):
            if unit not in self._statics:
                entries = _entries(unit, _AROUND_STATICS, _VARIABLES)
                self._statics[unit] = {static_address(each): each for each in entries}
            if variable := self._statics[unit].get(address):
                return self._type(variable)
        return None

    def _type(self, variable: Entry) -> Type | None:
        return next(filter(None, map(self._types.of, declarations(variable))), None)

    def _locals(self, function: Entry, machine: FrameContext) -> Iterator[Local]:
        unit = function.unit
        depths = {function.offset: 0}  # of the scopes that the pc is in
        for offset, shape, parent in unit.walk(function, _BLOCKS | _VARIABLES):
            if parent not in depths:
                continue
            entry = unit.entry(offset)
            if shape.tag in _BLOCKS:
                inside = any(start <= machine.pc < end for start, end in code_ranges(entry))
                if inside or not shape.has_code:
                    depths[offset] = depths[parent] + (shape.tag == DieTag.INLINED_SUBROUTINE)
            elif name := next(filter(None, (e.string(At.NAME) for e in declarations(entry))), None):
                found = list(pieces(entry, machine))
                if any(each.register and each.register not in machine.registers for each in found):
                    # During a call, clang names a scratch register; the kept copy comes after.
                    found = list(pieces(entry, machine._replace(pc=machine.pc + 1)))
                for piece in found:
                    yield Local(name, self._type(entry), piece, depths[parent])


def _entries(unit: Unit, through: frozenset[int], wanted: frozenset[int]) -> Iterator[Entry]:
    found = unit.walk(unit.root, through)
    return (unit.entry(offset) for offset, shape, _ in found if shape.tag in wanted)
