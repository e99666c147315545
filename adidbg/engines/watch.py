"""Validation by hardware watchpoints, on bytes that no access through that version may touch."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from itertools import zip_longest

from adidbg.abi.memory_map import LINE, SERVICES
from adidbg.abi.patch import NO_REGISTER, SiteKind
from adidbg.abi.services import Services
from adidbg.arch.x86_64.access import Access
from adidbg.arch.x86_64.registers import RAX, RDI, RSI, RSP
from adidbg.arch.x86_64.single import Decoded
from adidbg.control import DEBUG_REGISTERS, Remover
from adidbg.engines.alloc_events import Allocation
from adidbg.engines.code import Code
from adidbg.engines.runtime_check import Candidate, DebuggerEngine, address_of
from adidbg.errors import AdidbgError
from adidbg.heap.address import heap_offset, version_of
from adidbg.heap.state import HeapState
from adidbg.target import read_struct, read_word

_WIDEST = 8
_REMEMBERED = 64  # live blocks, so that older ones take over as newer ones are freed
_VECTOR = 16
_SHARED = 15  # the version of a line in which a pool has several blocks
_OVER_READ = 4 * LINE  # how far past its operand a string routine may look


class Edge(Enum):
    BEFORE = "before"
    AFTER = "after"
    FREED = "freed"


@dataclass(frozen=True)
class Watchpoint:
    block: Allocation
    edge: Edge

    @property
    def span(self) -> range:
        """A debug register covers 1, 2, 4 or 8 aligned bytes."""
        start = self.block.address
        start += {Edge.BEFORE: -_WIDEST, Edge.AFTER: self.block.size, Edge.FREED: 0}[self.edge]
        return range(start, start + min(_WIDEST, start & -start))


def _edges(block: Allocation, live: bool) -> list[Watchpoint]:
    return [
        Watchpoint(block, edge) for edge in ((Edge.AFTER, Edge.BEFORE) if live else (Edge.FREED,))
    ]


@dataclass(eq=False)
class WatchEngine(DebuggerEngine):
    def __post_init__(self) -> None:
        self._newest: deque[Allocation] = deque(maxlen=_REMEMBERED)
        self._freed: deque[Allocation] = deque(maxlen=DEBUG_REGISTERS)
        self._armed: dict[Watchpoint, Remover] = {}
        self.chosen: dict[int, list[Watchpoint]] = {}  # by serial
        self.automatic = False
        self.paused = False
        # gdb goes on counting the debug registers that an exec has cleared. Should the exec fail,
        # the next change arms them again.
        exec_hook = read_struct(self._host, Services, SERVICES).exec_hook
        self._remove_exec_hook = self._host.add_breakpoint(exec_hook, lambda thread: self._disarm())

    def use(self, heap: HeapState, code: Code) -> None:
        self._heap, self._code = heap, code

    @property
    def watchpoints(self) -> list[Watchpoint]:
        return list(self._armed)

    @property
    def starved(self) -> list[int]:
        """The chosen blocks that have lost a watchpoint to the user's own."""
        return [
            serial
            for serial, watchpoints in self.chosen.items()
            if set(watchpoints) - self._armed.keys()
        ]

    def choose(self, block: Allocation, live: bool) -> None:
        watchpoints = _edges(block, live)
        used = sum(len(each) for serial, each in self.chosen.items() if serial != block.serial)
        left = self._control.spare_watchpoints() - used
        if len(watchpoints) > left:
            raise AdidbgError(
                f"watchpoints have run out: block #{block.serial} needs {len(watchpoints)}, and"
                f" {max(left, 0)} of the processor's {DEBUG_REGISTERS} are left",
                "`adi watch --delete EXPR` frees some, as does deleting one of the debugger's own",
            )
        self.chosen[block.serial] = watchpoints
        self.arrange()

    def on_change(self, freed: Allocation | None, made: Allocation | None) -> None:
        for block, live in ((freed, False), (made, True)):
            if block is None:
                continue
            if block.serial in self.chosen:
                self.chosen[block.serial] = _edges(block, live)
            for old in [each for each in self._newest if each.serial == block.serial]:
                self._newest.remove(old)
            (self._newest if live else self._freed).appendleft(block)
        self.arrange()

    def arrange(self) -> None:
        wanted = list(dict.fromkeys(self._by_priority()))
        wanted = [] if self.paused else wanted[: self._control.spare_watchpoints()]
        for watchpoint in self._armed.keys() - wanted:
            self._armed.pop(watchpoint)()
        for watchpoint in wanted:
            if watchpoint not in self._armed:
                decide = partial(self._on_hit, watchpoint)
                self._armed[watchpoint] = self._control.watch(
                    watchpoint.span.start, len(watchpoint.span), decide
                )

    def close(self) -> None:
        self._disarm()
        self._remove_exec_hook()

    def _disarm(self) -> None:
        while self._armed:
            self._armed.popitem()[1]()

    def _by_priority(self) -> Iterator[Watchpoint]:
        for watchpoints in self.chosen.values():
            yield from watchpoints
        if self.automatic:
            ends = (Watchpoint(block, Edge.AFTER) for block in list(self._newest)[:DEBUG_REGISTERS])
            starts = (Watchpoint(block, Edge.FREED) for block in self._freed)
            for pair in zip_longest(ends, starts):
                yield from filter(None, pair)

    def _on_hit(self, watchpoint: Watchpoint, thread: int) -> None:
        # A thread that two watchpoints have stopped is on its way to the runtime by now.
        pc = self._control.register(thread, "rip")
        position = self._inline.position(pc)
        if self._code.is_exempt(pc) or (self._patched and (position or self._code.in_body(pc))):
            return
        candidate = self._explain(watchpoint.span, pc, self._runtime_check.registers(thread))
        if self._is_over_read(watchpoint, candidate):
            return
        if position := self._inline.position(candidate.pc):
            candidate = replace(candidate, pc=position.original)
        self._runtime_check.send(thread, candidate)

    def _explain(self, span: range, pc: int, registers: list[int]) -> Candidate:
        """Works out the access, which is over, from the code and the registers that it left."""
        last = self._code.before(pc)
        if found := last and _touching(last, span, registers):
            return found
        call = self._code.before(read_word(self._host, registers[RSP]))
        if call and call.indirect_call:
            outside = [*registers[:RSP], registers[RSP] + 8, *registers[RSP + 1 :]]
            if found := _touching(call, span, outside):
                return replace(found, following=pc)
        for instruction in filter(None, (self._code.at(pc), last)):
            for access in instruction.accesses:
                if not access.has_address and access.kind is not SiteKind.SYSCALL:
                    kind = _repeated_kind(access, span, registers)
                    return _assumed(
                        Access(kind, access.size), span, instruction.address, pc, registers
                    )
        if last and last.accesses and last.accesses[0].has_address:  # it overwrote its own base
            return _assumed(last.accesses[0], span, last.address, pc, registers)
        # A jump through the block, which has left no trace of where it came from.
        return _assumed(Access(SiteKind.READ, _WIDEST), span, pc, pc, registers)

    def _is_over_read(self, watchpoint: Watchpoint, candidate: Candidate) -> bool:
        """Whether a string routine may have been reading past a block that it was rightly given."""
        vector = candidate.pc in self._code.libc and candidate.access.size >= _VECTOR
        if not (candidate.access.only_reads and (vector or self._code.in_body(candidate.pc))):
            return False
        if watchpoint.edge is not Edge.FREED:
            return True
        first = watchpoint.span.start - min(_OVER_READ, heap_offset(watchpoint.span.start))
        lines = self._heap.true_lines(first, 2 * _OVER_READ // LINE + 1)
        return any(line.version in (version_of(first), _SHARED) for line in lines)


def _touching(instruction: Decoded, span: range, registers: list[int]) -> Candidate | None:
    for access in instruction.accesses:
        address = address_of(access, registers)
        if access.has_address and address < span.stop and span.start < address + access.size:
            return Candidate(access, instruction.address, instruction.end, registers)
    return None


def _repeated_kind(access: Access, span: range, registers: list[int]) -> SiteKind:
    if access.kind is SiteKind.REP_MOVS:
        wrote = abs(registers[RDI] - span.start) <= abs(registers[RSI] - span.start)
        return SiteKind.WRITE if wrote else SiteKind.READ
    return SiteKind.READ if access.only_reads else SiteKind.WRITE


def _assumed(
    access: Access, span: range, pc: int, following: int, registers: list[int]
) -> Candidate:
    """For an access whose address is lost: it is taken to have been aligned."""
    registers = list(registers)
    registers[RAX] = span.start - span.start % access.size
    aligned = replace(access, base=RAX, index=NO_REGISTER, displacement=0)
    return Candidate(aligned, pc, following, registers)
