"""Tells from a module's code which of its functions only wrap the allocator.

A wrapper passes its own argument on as the size, and returns the result. A call that was inlined
has no code of its own, so there the debug information says what its arguments and its type are.
"""

import re
from contextlib import suppress
from functools import cached_property
from typing import Any

from adidbg import arch
from adidbg.arch.dataflow import Call, Dataflow, Origin, Value, Values
from adidbg.elf.dwarf.codes import At, DieTag
from adidbg.elf.dwarf.functions import declarations
from adidbg.elf.dwarf.locations import FrameContext, constant_value, frame_base, pieces
from adidbg.elf.dwarf.units import Entry
from adidbg.elf.eh_frame.tables import UnwindTables
from adidbg.elf.elffile import ElfFile
from adidbg.elf.sections import DAMAGE
from adidbg.elf.symbolize import SourceModule
from adidbg.errors import BadElf

# Sets of arguments are masks. These are the ones that give the size.
_FIRST, _SECOND, _THIRD = 1, 2, 4
_ALLOCATORS = {
    "malloc": _FIRST,
    "valloc": _FIRST,
    "pvalloc": _FIRST,
    "mallocx": _FIRST,
    "calloc": _FIRST | _SECOND,
    "realloc": _SECOND,
    "memalign": _SECOND,
    "aligned_alloc": _SECOND,
    "reallocarray": _SECOND | _THIRD,
    "posix_memalign": _THIRD,
}
_NEW = re.compile(r"_Zn[wa]m")
_RETURNS_FIRST = re.compile(r"(__)?(mem(set|cpy|move)|strn?c(py|at))(_chk)?")
_QUALIFIERS = (DieTag.TYPEDEF, DieTag.CONST, DieTag.VOLATILE, DieTag.RESTRICT)
_PARAMETERS = frozenset({DieTag.FORMAL_PARAMETER})
_LONGEST = 4096  # bytes of code in a wrapper
_MOST_TAIL_CALLS = 4
_FEW_INSTRUCTIONS = 128  # bytes
_FAILURES = (*DAMAGE, BadElf)


def _type_of(entry: Entry) -> Entry | None:
    """Without typedefs and qualifiers; None for void."""
    for _ in range(16):
        found = next(filter(None, (each.reference(At.TYPE) for each in declarations(entry))), None)
        if found is None or found.shape.tag not in _QUALIFIERS:
            return found
        entry = found
    return None


def _returned_pointer(function: Entry) -> Entry | None:
    found = _type_of(function)
    return found if found and found.shape.tag == DieTag.POINTER else None


def _chosen(call: Call, mask: int) -> list[Values]:
    return [call.argument(n) for n in range(len(call.arguments)) if mask >> n & 1]


def _is_fixed(values: Values) -> bool:
    """Whether this is a size that the function chose itself. A factor of 1 is none."""
    return all(each.origin is Origin.CONSTANT and each.number > 1 for each in values)


class Wrappers:
    """A call is known by its return address, as linked. What cannot be read wraps nothing."""

    def __init__(self, path: str, source: SourceModule) -> None:
        self._path = path
        self._source = source
        self._flows: dict[int, Dataflow[Any] | None] = {}

    def sizes_of_call(self, address: int, inner: int | None) -> int:
        """Which arguments of this call give the size.

        `inner` says that for the function of the next frame in, and is None if there is no such
        frame or it was only named as a wrapper.
        """
        with suppress(*_FAILURES):
            if (flow := self._flow_at(address - 1)) and (call := flow.calls.get(address)):
                return self._sizes(flow, call, inner, _MOST_TAIL_CALLS)
        return 0

    def own_sizes(self, address: int, sizes: int) -> int:
        """Which of its own arguments the function passes on as `sizes`, if it returns the result.

        A function like Lua's `l_alloc` is a wrapper where it frees, too.
        """
        with suppress(*_FAILURES):
            if (flow := self._flow_at(address - 1)) and (call := flow.calls.get(address)):
                if self._callee(call) != "free":
                    return self._passed_on(flow, call, sizes)
                for other in flow.calls.values():
                    if found := self._passed_on(flow, other, self._named_sizes(other)):
                        return found
        return 0

    def calls_destructor(self, address: int) -> bool:
        """Other than the one that `delete` calls."""
        with suppress(*_FAILURES):
            if (flow := self._flow_at(address - 1)) and (call := flow.calls.get(address)):
                return self._callee(call).endswith(("D1Ev", "D2Ev"))
        return False

    def returns_pointer(self, address: int) -> bool:
        """Whether the debug information says so of the function that makes this call."""
        with suppress(*_FAILURES):
            return any(map(_returned_pointer, self._source.calls_at(address - 1)[:1]))
        return False

    def uses_result(self, address: int) -> bool | None:
        """None if it is left as the function's own result, were that to have one."""
        with suppress(*_FAILURES):
            return self._analysis.uses_result(
                lambda at: self._file.read_some(at, _FEW_INSTRUCTIONS), address
            )
        return False

    def is_inlined_wrapper(self, address: int, depth: int, sizes: int | None) -> bool:
        """Of the inlined call that is `depth` frames from the innermost at this call."""
        with suppress(*_FAILURES):
            calls = self._source.calls_at(address - 1)
            inlined = calls[-1 - depth]
            pointer = _returned_pointer(inlined)
            if pointer is None:
                return False
            flow = self._flow_at(address - 1)
            call = flow.calls.get(address) if flow else None
            wanted = _chosen(call, sizes or 0) if call else []
            for offset, _, _ in inlined.unit.walk(inlined, _PARAMETERS):
                parameter = inlined.unit.entry(offset)
                kind = _type_of(parameter)
                if kind is None or kind.shape.tag != DieTag.BASE:
                    continue
                value = (
                    _value_of(parameter, calls[0], flow, call) if flow and call and wanted else None
                )
                if value is not None and any(value & each for each in wanted):
                    return True
                # The size may have been computed apart, and `void *f(size_t)` is plain enough.
                is_word = kind.number(At.BYTE_SIZE) == arch.WORD_SIZE
                differs = value is not None and any(map(_is_fixed, wanted))
                if is_word and not differs and _type_of(pointer) is None:
                    return True
        return False

    @cached_property
    def _file(self) -> ElfFile:
        return ElfFile.load(self._path)

    @cached_property
    def _analysis(self) -> type[Dataflow[Any]]:
        """An Arm machine does not have the decoder of x86-64."""
        if self._file.machine == arch.AARCH64:
            from adidbg.arch.aarch64 import dataflow as arm

            return arm.Dataflow
        try:
            from adidbg.arch.x86_64 import dataflow as x86
        except ImportError as error:
            raise LookupError(self._path) from error
        return x86.Dataflow

    @cached_property
    def _tables(self) -> UnwindTables:
        return UnwindTables(self._file)

    @cached_property
    def _imports(self) -> dict[int, str]:
        return self._file.imports()

    def _flow_at(self, address: int) -> Dataflow[Any] | None:
        fde = self._tables.function_at(address)
        if fde and self._tables.starts_in_frame(fde):
            return None
        extent = range(fde.start, fde.end) if fde else self._source.extent(address)
        if not 0 < len(extent) <= _LONGEST:
            return None
        if extent.start not in self._flows:
            self._flows[extent.start] = None
            code = self._file.read(extent.start, len(extent))
            self._flows[extent.start] = self._analysis(code, extent.start, self._returns_first)
        return self._flows[extent.start]

    def _import_slot(self, call: Call) -> int | None:
        if call.target is None:
            return call.slot
        return self._analysis.import_slot(
            self._file.read_some(call.target, _FEW_INSTRUCTIONS), call.target
        )

    def _callee(self, call: Call) -> str:
        imported = self._imports.get(self._import_slot(call) or 0)
        return imported or (self._source.symbol(call.target) if call.target else None) or ""

    def _returns_first(self, call: Call) -> bool:
        if _RETURNS_FIRST.fullmatch(self._callee(call)):
            return True
        # As `check(malloc(size))` has it. Other calls are not worth reading.
        if call.target and any(each.origin is Origin.RESULT for each in call.argument(0)):
            with suppress(RecursionError):
                flow = self._flow_at(call.target)
                return flow is not None and Value(Origin.ARGUMENT, _FIRST) in flow.returned
        return False

    def _named_sizes(self, call: Call) -> int:
        name = self._callee(call)
        return _FIRST if _NEW.match(name) else _ALLOCATORS.get(name, 0)

    def _sizes(self, flow: Dataflow[Any], call: Call, inner: int | None, depth: int) -> int:
        if named := self._named_sizes(call):
            return named
        is_local = call.target is not None and self._import_slot(call) is None
        callee = self._flow_at(call.target) if call.target and is_local and depth else None
        # A function that ends in a jump leaves no frame.
        for jump in callee.calls.values() if callee else ():
            if callee and jump.is_tail and (inner is None or not self._named_sizes(jump)):
                sizes = self._sizes(callee, jump, inner, depth - 1)
                if found := self._passed_on(callee, jump, sizes):
                    return found
        if inner is not None:
            return inner
        # It goes through a pointer or to another module, so any argument may be the size.
        found = 0
        for number in range(len(call.arguments)):
            values = call.argument(number)
            if _is_fixed(values):
                return 1 << number
            own = (each.number for each in values if each.origin is Origin.ARGUMENT)
            found |= any(mask & (flow.read | _FIRST) & ~flow.not_sizes for mask in own) << number
        return found

    def _passed_on(self, flow: Dataflow[Any], call: Call, sizes: int) -> int:
        origin = Origin.STORED if self._callee(call) == "posix_memalign" else Origin.RESULT
        results = {each.shifted for each in flow.returned if each[:2] == (origin, call.end)}
        factors = _chosen(call, sizes)
        if not results or any(map(_is_fixed, factors)):
            return 0
        found = 0
        for value in (each for values in factors for each in values):
            # One that adds a header to the size returns what follows the header.
            if value.origin is Origin.ARGUMENT and (True in results or not value.shifted):
                found |= value.number
        return found


def _value_of(parameter: Entry, function: Entry, flow: Dataflow[Any], call: Call) -> Values | None:
    """At a call in `function`; None if its location does not tell."""
    pc = call.end - 1
    if (constant := constant_value(parameter, pc)) is not None:
        return frozenset({Value(Origin.CONSTANT, constant)})
    stack = {
        name: each.number
        for name in (flow.registers.SP, flow.registers.FP)
        for each in call.state[name]
        if each.origin is Origin.STACK
    }
    machine = FrameContext(pc, stack, flow.cfa_at_entry, names=flow.registers.DWARF_NAMES)
    for piece in pieces(parameter, machine._replace(frame_base=frame_base(function, machine))):
        return call.state.get(piece.register or piece.address)
    return None
