"""The step engine: single-steps, decodes each instruction, and checks its accesses.

A thread runs freely, at full speed, through the runtime, a string function's body, a `rep` and the
dynamic loader's own calls. So it does through the vDSO and restartable sequences, which start again
when they are interrupted. Internal breakpoints at the exits bring it back to stepping.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, takewhile
from time import monotonic

from adidbg import arch
from adidbg.abi.layout import offset_of
from adidbg.abi.patch import (
    COLD_RETURN,
    COLD_SITE,
    RED_ZONE,
    Interceptor,
    Site,
    SiteKind,
)
from adidbg.abi.services import Services
from adidbg.arch.x86_64 import debugging
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.single import DISPATCH_BASE, Decoded
from adidbg.engines.debuggee import dispatch_slots, services_address, write_word
from adidbg.engines.rseq import sequence_entered
from adidbg.engines.runtime_check import Candidate, DebuggerEngine
from adidbg.errors import AdidbgError
from adidbg.target import read_struct, read_word

_SLOW_PATH_SIZE = 256  # at most
_LONGJMP_DEPTH = 6  # the loader reports a failure by a longjmp to one of so many callers
_PROGRESS_SECONDS = 1.0
_PROGRESS_STEPS = 256


@dataclass(frozen=True)
class Goal:
    """Where `adi step` ends: after so many instructions, at one of these addresses, or both."""

    thread: int
    count: int | None
    until: Collection[int]
    accepts: Callable[[int], bool] = lambda pc: False  # asked at each of that thread's instructions


@dataclass(frozen=True)
class _Restarting:
    """Code that starts again when it is interrupted: the vDSO, or a restartable sequence."""

    code: range
    exits: dict[int, int]


@dataclass
class _ThreadState:
    steps: int = 0
    pc: int | None = None  # at its last step
    previous_pc: int | None = None
    seen: int | None = None  # the instruction that it is at, once that has been examined
    exits: dict[int, int] = field(default_factory=dict)  # while it runs freely: pc, lowest sp
    sent: bool = False  # to the runtime's check, and not yet running freely
    in_loader: bool = False  # that is where it runs freely
    restarting: _Restarting | None = None  # that it has entered, while it runs freely
    postponed: list[Candidate] = field(default_factory=list)
    # The free runs that a signal has interrupted, by the address of its context.
    interrupted: dict[int, "_ThreadState"] = field(default_factory=dict)

    def take_run_of(self, other: "_ThreadState") -> None:
        self.exits, self.seen, self.sent = other.exits, other.seen, other.sent
        self.in_loader, self.restarting = other.in_loader, other.restarting


@dataclass(eq=False)
class StepEngine(DebuggerEngine):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._threads: dict[int, _ThreadState] = {}
        self._permanent: set[int] = set()  # breakpoints that are kept for the next time
        self._initializers: set[int] = set()  # that have yet to run
        self._goal: Goal | None = None
        self._slots = dispatch_slots(self._host)
        self._stepped_pid = services_address(self._host) + offset_of(Services, "stepped_pid")
        self._warned_of_rseq = False
        self._next_progress = 0.0
        self.on = False
        self.steps = 0
        self.reached = False

    def on_module(self) -> None:
        """A new library's initializer is the way out of the loader that leads to constructors."""
        earlier = self._code
        super().on_module()
        if self.on:
            self._initializers |= self._code.initializers_since(earlier)
        unloaded = {pc for pc in self._initializers if not self._code.in_file(pc)}
        self._initializers -= unloaded
        self._breakpoints.remove(unloaded)
        for thread, state in self._threads.items():
            if state.exits and state.in_loader and self.on:
                exits = {pc: sp for pc, sp in state.exits.items() if pc not in unloaded}
                self._run_in_loader(thread, exits)

    def start(self, thread: int) -> None:
        """`thread` is stopped, or at an internal breakpoint."""
        if not self.on:
            self.on = True
            self._next_progress = monotonic() + _PROGRESS_SECONDS
            self._control.trace(self._on_step)
            self._tell_runtime()
            if (entry := self._code.signal_entry) not in self._breakpoints:
                self._breakpoints[entry] = self._control.break_at(entry, self._on_signal)
                self._permanent.add(entry)
            for number in self._host.threads():
                state = self._threads.setdefault(number, _ThreadState())
                state.seen = state.seen if state.exits else None
                state.pc = None
                state.interrupted.clear()
                self._control.skip(number, bool(state.exits))
            self._on_step(thread)

    def stop(self) -> None:
        if self.on:
            self.on = False
            self._control.trace(None)
            self._tell_runtime()
        if not any(state.exits for state in self._threads.values()):
            self._breakpoints.remove_all()

    def aim(self, goal: Goal | None) -> None:
        self._goal = goal
        self._next_progress = monotonic() + _PROGRESS_SECONDS
        if goal:
            self.reached = False
            self._threads.setdefault(goal.thread, _ThreadState()).steps = 0

    def close(self) -> None:
        self.on = False
        self._threads.clear()
        self._control.trace(None)
        super().close()

    def _tell_runtime(self) -> None:
        pid = self._heap.header.pid if self.on else 0
        with suppress(AdidbgError):  # lldb may not yet have told us of the process's end
            write_word(self._host, self._stepped_pid, pid)

    def _on_step(self, thread: int) -> Sequence[str] | None:
        state = self._threads.get(thread) or self._threads.setdefault(thread, _ThreadState())
        pc = self._control.register(thread, arch.PC)
        if pc != state.pc:
            state.previous_pc, state.pc = state.pc, pc
        if state.exits:
            if state.sent:
                state.sent = False
                self._control.skip(thread, True)
            else:
                self._keep_moving(thread, pc)
            return None
        if pc == state.seen:
            return None
        if state.postponed and pc not in self._host.user_breakpoints():
            self._send(thread, state.postponed.pop(0), pc)
            return None
        state.seen = pc
        if restarting := self._restarting_code(thread, pc):
            state.restarting = restarting
            self._run_to(thread, restarting.exits)
            self._control.run_through(thread, restarting.exits)
            return None
        if pc in self._code.runtime:
            if pc in self._code.runtime_entries and not self._resume_interrupted(thread, pc):
                self._run_to(thread, self._return(thread))
            return None
        position = self._inline.position(pc)
        if position is None:
            state.steps += 1
            self._count_step()
        if instruction := self._code.at(pc):
            self._examine(thread, instruction, position.original if position else None)
        return None if state.exits or position else self._check_goal(thread, pc)

    def _on_signal(self, thread: int) -> Sequence[str] | None:
        """A handler that interrupts a free run is stepped, as it may never return to that."""
        state = self._threads.get(thread)
        if state is None or not self.on:
            return None
        context = self._control.register(thread, arch.ARGUMENTS[2])
        state.interrupted.pop(context, None)  # an earlier handler has left by longjmp
        if state.exits:
            state.interrupted[context] = replace(state)
            state.take_run_of(_ThreadState())
            self._control.skip(thread, False)
        return None

    def _resume_interrupted(self, thread: int, pc: int) -> bool:
        state = self._threads[thread]
        if pc != self._code.signal_returning:
            return False
        before = state.interrupted.pop(self._control.register(thread, arch.ARGUMENTS[0]), None)
        if before:
            state.take_run_of(before)
            self._run_to(thread, state.exits)
        return before is not None

    def _check_goal(self, thread: int, pc: int) -> Sequence[str] | None:
        goal = self._goal
        if goal is None:
            return None
        counted = goal.count is not None and self._threads[goal.thread].steps >= goal.count
        self.reached = pc in goal.until or (thread == goal.thread and (counted or goal.accepts(pc)))
        return () if self.reached else None

    def _count_step(self) -> None:
        self.steps += 1
        if self.steps % _PROGRESS_STEPS == 0 and monotonic() > self._next_progress:
            self._next_progress = monotonic() + _PROGRESS_SECONDS
            self._control.progress(f"stepped {self.steps:,} instructions; Ctrl-C interrupts")

    def _examine(self, thread: int, instruction: Decoded, original: int | None) -> None:
        """`original` is the address of the program's instruction, if this is a stub's copy."""
        pc = instruction.address
        if body := self._code.bodies.get(pc):
            self._run_to(thread, self._return(thread))
            if body.interceptor is not None:  # as the interceptor's trampoline would
                check = read_word(self._host, self._slots[body.interceptor])
                self._host.set_registers(thread, {arch.ORIGINAL_FUNCTION: pc, arch.PC: check})
        elif original is not None and self._enters_runtime(thread, instruction):
            return
        elif self._code.is_exempt(pc):
            if instruction.direct_call:
                exits = {instruction.end: self._sp(thread), **self._callers(thread)}
                self._run_in_loader(thread, exits)
        elif original is None or not self._patched:
            self._check(thread, instruction, original)

    def _check(self, thread: int, instruction: Decoded, original: int | None) -> None:
        accesses = [each for each in instruction.accesses if each.kind < SiteKind.SYSCALL]
        if not accesses:
            return
        state, pc = self._threads[thread], instruction.address
        repeats = not accesses[0].has_address
        candidates = [
            Candidate(each, original or pc, instruction.end, self._registers(thread))
            for each in accesses
            if self._may_be_bad(thread, each)
        ]
        # A thread that left a user's breakpoint would be shown elsewhere, and hit it again.
        now = candidates.pop(0) if candidates and pc not in self._host.user_breakpoints() else None
        state.postponed += candidates
        if now:
            self._send(thread, now, instruction.end if repeats else pc)
        elif repeats:
            self._run_to(thread, {instruction.end: self._sp(thread)})

    def _send(self, thread: int, candidate: Candidate, back_at: int) -> None:
        """gdb aborts if a thread is moved out of the line of its `next`, and not single-stepped."""
        self._expect(thread, {back_at: self._sp(thread)})
        self._threads[thread].sent = True
        self._request_check(thread, candidate)

    def _may_be_bad(self, thread: int, access: MemoryAccess) -> bool:
        register = partial(self._control.register, thread)
        if not access.has_address:
            operands = register(debugging.REP_DESTINATION), register(debugging.REP_SOURCE)
            return any(map(self._heap.layout.in_heap, operands))
        return self._heap.may_be_bad(debugging.operand_address(access, register), access.size)

    def _enters_runtime(self, thread: int, instruction: Decoded) -> bool:
        """If this instruction of a stub does, the thread runs freely until it is back."""
        target = instruction.link and read_word(self._host, instruction.link)
        if target == self._services.slow_path:
            self._run_slow_path(thread, instruction.end)
        elif target and target == read_word(self._host, self._slots[Interceptor.KEEP_REGISTERS]):
            self._run_interceptor(thread, Interceptor.KEEP_REGISTERS)
        elif instruction.dispatch_offset is not None:
            slot = self._control.register(thread, DISPATCH_BASE) + instruction.dispatch_offset
            if slot in self._slots:
                self._run_interceptor(thread, Interceptor(self._slots.index(slot)))
        return bool(self._threads[thread].exits)

    def _run_slow_path(self, thread: int, back_at: int) -> None:
        sp = self._sp(thread)
        site = read_struct(self._host, Site, back_at - COLD_RETURN + COLD_SITE)
        # The runtime may make a system call itself and go on after it. But no breakpoint may be
        # there: lldb would hold all other threads while it stepped a sleeping one past it.
        if site.kind == SiteKind.SYSCALL:
            self._run_to(thread, {self._slow_path_return(): sp - arch.WORD_SIZE})
        else:
            self._run_to(thread, {back_at: sp})

    def _run_interceptor(self, thread: int, interceptor: Interceptor) -> None:
        exits = self._return(thread, pushed=2 * (interceptor is Interceptor.KEEP_REGISTERS))
        if not interceptor.is_string:  # the original may run the program's code, or throw
            exits[self._control.register(thread, arch.ORIGINAL_FUNCTION)] = 0
        self._run_to(thread, exits)

    def _restarting_code(self, thread: int, pc: int) -> _Restarting | None:
        """The code that the thread is entering, if single steps would never get through it."""
        if pc in self._code.vdso:
            exits = self._vdso_exits(thread)
            return _Restarting(self._code.vdso, exits) if exits else None
        instruction = None if pc in self._code.runtime else self._code.at(pc)
        stored = instruction.stored if instruction else None
        if isinstance(stored, str):
            stored = self._control.register(thread, stored)
        sequence = sequence_entered(self._host, self._code, pc, stored or 0)
        if sequence is None:
            return None
        if not self._warned_of_rseq:
            self._warned_of_rseq = True
            self._control.warn(
                "the program has restartable sequences (rseq), which cannot be single-stepped;"
                " their accesses are not checked"
            )
        # A breakpoint would abort the sequence, as a step does.
        self._breakpoints.remove(pc for pc in self._idle_breakpoints() if pc in sequence.code)
        # A signal's handler runs below the red zone.
        exits = dict.fromkeys(sequence.exits, self._sp(thread) - RED_ZONE)
        exits |= self._callers(thread) if sequence.returns else {}
        return _Restarting(sequence.code, exits)

    def _vdso_exits(self, thread: int) -> dict[int, int]:
        """The thread has not just been called if stepping began here, or a handler has returned."""
        previous = self._threads[thread].previous_pc
        last = self._code.at(previous) if previous and previous not in self._code.vdso else None
        if last and (last.indirect_call or not last.successors):
            return self._return(thread)
        return {pc: sp for pc, sp in self._callers(thread).items() if pc not in self._code.vdso}

    def _keep_moving(self, thread: int, pc: int) -> None:
        """For a thread that is to run freely, and that the debugger steps all the same."""
        state = self._threads[thread]
        if not (state.restarting and pc in state.restarting.code):
            state.restarting = self._restarting_code(thread, pc)
        if state.restarting:
            self._set_breakpoints(state.restarting.exits)
            self._control.run_through(thread, state.restarting.exits)

    def _slow_path_return(self) -> int:
        entry = self._services.slow_path
        return entry + self._host.read(entry, _SLOW_PATH_SIZE).index(debugging.SLOW_PATH_RETURN)

    def _return(self, thread: int, pushed: int = 0) -> dict[int, int]:
        """The exit of a function that the thread has entered, and `pushed` words in since."""

        def at_entry(name: str) -> int:
            value = self._control.register(thread, name)
            return value + pushed * arch.WORD_SIZE if name == arch.SP else value

        caller = arch.after_return(at_entry, partial(read_word, self._host))
        return {caller[arch.PC]: caller[arch.SP]}

    def _callers(self, thread: int) -> dict[int, int]:
        with closing(self._host.frames(thread)) as frames:
            # Past the loader's first frame, a debugger takes argc for a return address.
            callers = takewhile(lambda each: self._code.in_file(each.pc), islice(frames, 1, None))
            return {
                each.pc: each.register(arch.SP)
                for each in islice(callers, _LONGJMP_DEPTH)
                if self._is_return_address(each.pc)
            }

    def _is_return_address(self, pc: int) -> bool:
        """With no unwind tables a debugger guesses, and a breakpoint in data would change it."""
        regions = (self._inline.region_at(pc - 1), self._inline.region_at(pc - 3))
        in_region = any(each and pc <= each.return_address for each in regions)
        return in_region or arch.follows_call(self._host.read, pc)

    def _run_in_loader(self, thread: int, exits: dict[int, int]) -> None:
        self._threads[thread].in_loader = True
        self._run_to(thread, exits | dict.fromkeys(self._initializers, 0))

    def _run_to(self, thread: int, exits: dict[int, int]) -> None:
        self._expect(thread, exits)
        self._control.skip(thread, True)

    def _expect(self, thread: int, exits: dict[int, int]) -> None:
        self._threads[thread].exits = exits
        self._set_breakpoints(exits)

    def _set_breakpoints(self, exits: dict[int, int]) -> None:
        for pc in exits.keys() - self._breakpoints.keys():
            self._breakpoints[pc] = self._control.break_at(pc, partial(self._on_exit, pc))
            if self._code.is_permanent(pc):
                self._permanent.add(pc)

    def _idle_breakpoints(self) -> set[int]:
        """Those that no thread is on its way to."""
        idle = set(self._breakpoints)
        for state in self._threads.values():
            idle.difference_update(state.exits, state.restarting.exits if state.restarting else ())
        return idle

    def _on_exit(self, address: int, thread: int) -> Sequence[str] | None:
        state = self._threads.get(thread)
        if state is None or address not in state.exits:
            return None
        if self._sp(thread) < state.exits[address]:
            return None  # a deeper call, or a signal's handler
        state.exits, state.restarting, state.in_loader = {}, None, False
        self._initializers.discard(address)
        self._breakpoints.remove(self._idle_breakpoints() - (self._permanent if self.on else set()))
        if not self.on:
            return None
        self._control.skip(thread, False)
        if address == state.seen:  # back from the runtime's check
            return self._check_goal(thread, address)
        return self._on_step(thread)
