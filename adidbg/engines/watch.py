"""The watch engine: hardware watchpoints on bytes that no access of that version may touch."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from itertools import zip_longest

from adidbg import arch
from adidbg.abi.memory_map import LINE
from adidbg.abi.patch import NO_REGISTER, SiteKind
from adidbg.arch.x86_64 import debugging
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.single import Decoded
from adidbg.engines.alloc_events import Allocation
from adidbg.engines.debuggee import Installed
from adidbg.engines.runtime_check import Candidate, DebuggerEngine
from adidbg.errors import AdidbgError
from adidbg.host import Remover
from adidbg.target import read_word

_REMEMBERED = 64  # live blocks, so that older ones take over as newer ones are freed
_SHARED = 15  # the version of a line in which a pool has several blocks
_OVER_READ = 4 * LINE  # how far past its operand a string function may read

_Registers = dict[str, int]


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
        """The widest aligned range that one debug register covers."""
        offsets = {Edge.BEFORE: -arch.WIDEST_WATCH, Edge.AFTER: self.block.size, Edge.FREED: 0}
        start = self.block.address + offsets[self.edge]
        return range(start, start + min(arch.WIDEST_WATCH, start & -start))


def _edges(block: Allocation, live: bool) -> list[Watchpoint]:
    edges = (Edge.AFTER, Edge.BEFORE) if live else (Edge.FREED,)
    return [Watchpoint(block, edge) for edge in edges]


@dataclass(eq=False)
class WatchEngine(DebuggerEngine):
    _automatic: bool  # it also watches the newest blocks, unasked
    _paused: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self._newest: deque[Allocation] = deque(maxlen=_REMEMBERED)
        self._freed: deque[Allocation] = deque(maxlen=arch.DEBUG_REGISTERS)
        self._armed = Installed[Watchpoint]()
        self.chosen: dict[int, list[Watchpoint]] = {}  # by serial
        # gdb goes on counting the debug registers that an exec has cleared. Should the exec fail,
        # the next change arms them again.
        hook = self._services.exec_hook
        self._breakpoints[hook] = self._host.add_breakpoint(
            hook, lambda _: self._armed.remove_all()
        )

    @property
    def watchpoints(self) -> list[Watchpoint]:
        return list(self._armed)

    @property
    def starved(self) -> list[int]:
        """The chosen blocks that have lost a watchpoint to the user's own."""
        return [serial for serial, its in self.chosen.items() if set(its) - self._armed.keys()]

    def choose(self, block: Allocation, live: bool) -> None:
        watchpoints = _edges(block, live)
        used = sum(len(each) for serial, each in self.chosen.items() if serial != block.serial)
        left = self._control.spare_watchpoints() - used
        if len(watchpoints) > left:
            raise AdidbgError(
                f"watchpoints have run out: block #{block.serial} needs {len(watchpoints)}, and"
                f" {max(left, 0)} of the processor's {arch.DEBUG_REGISTERS} are left",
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
        spare = 0 if self._paused else self._control.spare_watchpoints()
        self._armed.keep_exactly(wanted[:spare], self._arm)

    def pause(self, paused: bool) -> None:
        self._paused = paused
        self.arrange()

    def close(self) -> None:
        self._armed.remove_all()
        super().close()

    def _arm(self, watchpoint: Watchpoint) -> Remover:
        span = watchpoint.span
        return self._control.watch(span.start, len(span), partial(self._on_hit, watchpoint))

    def _by_priority(self) -> Iterator[Watchpoint]:
        for watchpoints in self.chosen.values():
            yield from watchpoints
        if self._automatic:
            ends = (
                Watchpoint(block, Edge.AFTER)
                for block in list(self._newest)[: arch.DEBUG_REGISTERS]
            )
            starts = (Watchpoint(block, Edge.FREED) for block in self._freed)
            for pair in zip_longest(ends, starts):
                yield from filter(None, pair)

    def _on_hit(self, watchpoint: Watchpoint, thread: int) -> None:
        # A thread that two watchpoints have stopped is on its way to the runtime by now.
        pc = self._control.register(thread, arch.PC)
        position = self._inline.position(pc)
        if self._code.is_exempt(pc) or (self._patched and (position or self._code.in_body(pc))):
            return
        candidate = self._explain(watchpoint.span, pc, self._registers(thread))
        if self._is_over_read(watchpoint, candidate):
            return
        if position := self._inline.position(candidate.pc):
            candidate = replace(candidate, pc=position.original)
        self._request_check(thread, candidate)

    def _explain(self, span: range, pc: int, registers: _Registers) -> Candidate:
        """Works out the access just made, from the code and from the registers that it left."""
        last = self._code.before(pc)
        if found := last and _touching(last, span, registers):
            return found
        caller = arch.after_return(registers.__getitem__, partial(read_word, self._host))
        call = self._code.before(caller[arch.PC])
        if call and call.indirect_call and (found := _touching(call, span, registers | caller)):
            return replace(found, following=pc)
        for instruction in filter(None, (self._code.at(pc), last)):
            for access in instruction.accesses:
                if not access.has_address and access.kind < SiteKind.SYSCALL:
                    single = MemoryAccess(_repeated_kind(access, span, registers), access.size)
                    return _assumed(single, span, instruction.address, pc, registers)
        if last and last.accesses and last.accesses[0].has_address:  # it overwrote its own base
            return _assumed(last.accesses[0], span, last.address, pc, registers)
        # A jump through the block, which has left no trace of where it came from.
        return _assumed(MemoryAccess(SiteKind.READ, arch.WIDEST_WATCH), span, pc, pc, registers)

    def _is_over_read(self, watchpoint: Watchpoint, candidate: Candidate) -> bool:
        """Whether a string function may have been reading just past a valid block."""
        vector = (
            candidate.pc in self._code.libc and candidate.access.size >= debugging.NARROWEST_VECTOR
        )
        if not (candidate.access.only_reads and (vector or self._code.in_body(candidate.pc))):
            return False
        if watchpoint.edge is not Edge.FREED:
            return True
        layout, start = self._heap.layout, watchpoint.span.start
        first = start - min(_OVER_READ, layout.offset_of(start))
        lines = self._heap.true_lines(first, 2 * _OVER_READ // LINE + 1)
        return any(line.version in (layout.version_of(first), _SHARED) for line in lines)


def _touching(instruction: Decoded, span: range, registers: _Registers) -> Candidate | None:
    for access in instruction.accesses:
        address = debugging.operand_address(access, registers.__getitem__)
        if access.has_address and address < span.stop and span.start < address + access.size:
            return Candidate(access, instruction.address, instruction.end, registers)
    return None


def _repeated_kind(access: MemoryAccess, span: range, registers: _Registers) -> SiteKind:
    if access.kind is SiteKind.REP_MOVS:
        destination, source = registers[debugging.REP_DESTINATION], registers[debugging.REP_SOURCE]
        wrote = abs(destination - span.start) <= abs(source - span.start)
        return SiteKind.WRITE if wrote else SiteKind.READ
    return SiteKind.READ if access.only_reads else SiteKind.WRITE


def _assumed(
    access: MemoryAccess, span: range, pc: int, following: int, registers: _Registers
) -> Candidate:
    """For an access whose address is lost: it is taken to have been aligned."""
    registers = registers | {arch.REGISTERS[0]: span.start - span.start % access.size}
    aligned = MemoryAccess(
        access.kind, access.size, 0, NO_REGISTER, access.scale, 0, access.mask, access.element
    )
    return Candidate(aligned, pc, following, registers)
