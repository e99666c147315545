"""adidbg's internal breakpoints in lldb, as the locations of one hidden breakpoint.

lldb lets a script make only numbered breakpoints, so adidbg takes one number and hides it.
"""

import signal
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import lldb

from adidbg import arch
from adidbg.host import Remover
from adidbg.hosts.lldb.console import guarded, refusal

OnHit = Callable[[lldb.SBThread], bool | None]  # says whether to stop

_NAME = "adidbg"
_ANY_THREAD = lldb.LLDB_INVALID_THREAD_ID
_UNDER_WAY = (lldb.eStopReasonNone, lldb.eStopReasonInvalid, lldb.eStopReasonTrace)
_continue = lldb.SBProcess.Continue  # before `scripts` gives it hooks
_of_target: list["InternalBreakpoints"] = []
_by_name: dict[str, OnHit] = {}


def at_functions(callbacks: Mapping[str, OnHit]) -> None:
    """Breaks at these functions, in every module of each target that is set up from now on."""
    _by_name.update(callbacks)


def _make_breakpoint(target: lldb.SBTarget) -> lldb.SBBreakpoint:
    breakpoint = target.BreakpointCreateFromScript(
        f"{__name__}.Resolver",
        lldb.SBStructuredData(),
        lldb.SBFileSpecList(),
        lldb.SBFileSpecList(),
    )
    breakpoint.SetScriptCallbackFunction(f"{__name__}.on_hit")
    name = lldb.SBBreakpointName(target, _NAME)
    name.SetAllowList(False)
    name.SetAllowDelete(False)
    name.SetAllowDisable(False)
    breakpoint.AddName(_NAME)
    return breakpoint


class InternalBreakpoints:
    def __init__(self, target: lldb.SBTarget) -> None:
        self.target = target
        self._after_hit: OnHit = lambda thread: None
        self._before_next_hit: OnHit | None = None
        self._by_address: dict[int, dict[OnHit, int]] = {}  # each with the thread it is for
        self._used: set[int] = set()  # every address that has had a location
        self._outdated: set[int] = set()  # those that last had one in an earlier program image
        self._suspended: list[lldb.SBBreakpointLocation] = []
        self._resume = False
        self._stepper = 0
        self._users_places: set[int] = set()
        self._hits: dict[int, int] = {}  # by thread, the stop at which it was last at one of ours
        inherited = (each for each in target.breakpoint_iter() if each.MatchesName(_NAME))
        self._breakpoint = next(inherited, None) or _make_breakpoint(target)

    def add(self, address: int, on_hit: OnHit, thread: lldb.SBThread | None = None) -> Remover:
        """Returns what removes it. Other threads than `thread` may pass it unseen."""
        if address not in self._by_address:
            if not self._at(address):
                error = self._breakpoint.AddLocation(self.target.ResolveLoadAddress(address))
                if error.Fail():
                    raise refusal(error.GetCString())
            self._at(address).SetEnabled(True)
            if address in self._outdated:  # as in `reinsert`
                self._outdated.remove(address)
                self._at(address).SetEnabled(False)
                self._at(address).SetEnabled(True)
            self._used.add(address)
        callbacks = self._by_address.setdefault(address, {})
        location = self._at(address)

        def restrict() -> None:
            threads = set(callbacks.values())
            only = threads.pop() if len(threads) == 1 else _ANY_THREAD
            if only != location.GetThreadID():
                location.SetThreadID(only)

        callbacks[on_hit] = thread.GetThreadID() if thread else _ANY_THREAD
        restrict()

        def remove() -> None:
            if on_hit in callbacks:
                del callbacks[on_hit]
                restrict()
                if not callbacks:
                    del self._by_address[address]
                    location.SetEnabled(_named(location) is not None)

        return remove

    def after_each_hit(self, callback: OnHit) -> None:
        self._after_hit = callback

    def before_next_hit(self, callback: OnHit) -> None:
        """Once, and only if no command resumes the program first."""
        self._before_next_hit = callback

    def on_new_image(self) -> None:
        self._outdated = set(self._used)

    def hit(self, thread: lldb.SBThread, location: lldb.SBBreakpointLocation) -> bool:
        self.restore()
        self._hits[thread.GetIndexID()] = thread.GetProcess().GetStopID(True)
        if first := self._before_next_hit:
            self._before_next_hit = None
            guarded(first)(thread)
        callbacks = list(self._by_address.get(location.GetLoadAddress(), ()))
        if named := _named(location):
            callbacks.append(named)
        answers = [guarded(callback)(thread) for callback in callbacks]
        if not any(answers):
            self.suspend_at_pc(thread)
        guarded(self._after_hit)(thread)
        resume, self._resume = self._resume, False
        if resume and not any(answers):
            process = thread.GetProcess()
            if thread.GetIndexID() != self._stepper:
                self.suspend_at_pc(process.GetThreadByIndexID(self._stepper))
            # Resuming would lose another thread's stop, and with one the stop hook gets its say.
            if all(each == thread or self._has_no_cause(each) for each in process):
                _continue(process)
        return any(answers)

    def resume_after_hit(self) -> None:
        """For a location at which lldb may stop whatever the answer, and run no stop hook."""
        self._resume = True

    def before_resume(self, stepper: int) -> None:
        self._stepper, self._before_next_hit = stepper, None
        self._users_places = {each.GetLoadAddress() for each in locations(self.target, ours=False)}

    def are_only_cause(self, *, in_step: bool) -> bool:
        """Whether no thread has a better reason to stop than an internal breakpoint.

        lldb stops for a thread whose breakpoint another's callback has just removed. At a hit, it
        also takes another thread's single step or old SIGTRAP for a reason.
        """
        process = self.target.GetProcess()
        halted = [thread for thread in process if not self._has_no_cause(thread)]
        expected = in_step or (bool(halted) and process.GetNumThreads() > 1)
        return expected and all(map(self._is_at_ours, halted))

    def _has_no_cause(self, thread: lldb.SBThread) -> bool:
        if thread.GetStopReason() != lldb.eStopReasonSignal:
            return thread.GetStopReason() in _UNDER_WAY
        # Until it runs again, a thread whose breakpoint has gone is said to have had a SIGTRAP.
        if thread.GetStopReasonDataAtIndex(0) != signal.SIGTRAP:
            return False
        process, pc = thread.GetProcess(), thread.GetFrameAtIndex(0).GetPC()
        beside_hit = process.GetStopID(True) in self._hits.values()
        read = partial(_read, process)
        return bool(self._at(pc)) or (beside_hit and not arch.follows_raise(read, pc))

    def _is_at_ours(self, thread: lldb.SBThread) -> bool:
        if thread.GetStopReason() != lldb.eStopReasonBreakpoint:
            return False
        # A one-shot breakpoint of the user's has gone by now, and lldb no longer names it.
        pc = thread.GetFrameAtIndex(0).GetPC()
        moved = self._hits.get(thread.GetIndexID()) == thread.GetProcess().GetStopID(True)
        users = {each.GetID() for each in self.target.breakpoint_iter() if each != self._breakpoint}
        named = map(thread.GetStopReasonDataAtIndex, range(0, thread.GetStopReasonDataCount(), 2))
        ours = bool(self._at(pc)) or moved
        return ours and pc not in self._users_places and users.isdisjoint(named)

    def suspend_at_pc(self, thread: lldb.SBThread) -> None:
        """lldb 14 stops for no reason when it steps off a breakpoint and straight onto ours.

        So the breakpoints at the pc are off until that one is hit.
        """
        pc = thread.GetFrameAtIndex(0).GetPC()
        if self._by_address and self._successor(thread.GetProcess(), pc) in self._by_address:
            for location in [*locations(self.target, ours=False), self._at(pc)]:
                if location and location.IsEnabled() and location.GetLoadAddress() == pc:
                    location.SetEnabled(False)
                    self._suspended.append(location)

    def restore(self) -> None:
        while self._suspended:
            location = self._suspended.pop()
            ours = location.GetBreakpoint() == self._breakpoint
            location.SetEnabled(not ours or location.GetLoadAddress() in self._by_address)

    def _at(self, address: int) -> lldb.SBBreakpointLocation:
        return self._breakpoint.FindLocationByAddress(address)

    def _successor(self, process: lldb.SBProcess, pc: int) -> int:
        code = _read(process, pc, arch.LONGEST_INSTRUCTION)
        if not code:
            return pc
        if target := arch.jump_target(code, pc):
            return target
        decoded = self.target.GetInstructions(self.target.ResolveLoadAddress(pc), code)
        return pc + int(decoded.GetInstructionAtIndex(0).GetByteSize())


def _read(process: lldb.SBProcess, address: int, size: int) -> bytes:
    return process.ReadMemory(address, size, lldb.SBError()) or b""


def _functions(module: lldb.SBModule) -> Iterator[tuple[lldb.SBAddress, OnHit]]:
    for name, on_hit in _by_name.items():
        if symbol := module.FindSymbol(name, lldb.eSymbolTypeCode):
            yield symbol.GetStartAddress(), on_hit


def _named(location: lldb.SBBreakpointLocation) -> OnHit | None:
    address = location.GetAddress()
    return next((call for at, call in _functions(address.GetModule()) if at == address), None)


def breakpoints_of(target: lldb.SBTarget) -> InternalBreakpoints:
    breakpoints = next((each for each in _of_target if each.target == target), None)
    if breakpoints is None:
        _of_target.append(breakpoints := InternalBreakpoints(target))
    return breakpoints


def is_users(breakpoint: lldb.SBBreakpoint) -> bool:
    return not breakpoint.MatchesName(_NAME)


def locations(target: lldb.SBTarget, *, ours: bool) -> Iterator[lldb.SBBreakpointLocation]:
    """The enabled ones: the user's, and adidbg's too if `ours`."""
    for breakpoint in target.breakpoint_iter():
        if breakpoint.IsEnabled() and (ours or is_users(breakpoint)):
            yield from (location for location in breakpoint if location.IsEnabled())


def reinsert(target: lldb.SBTarget, module: lldb.SBModule) -> None:
    """After an exec, lldb may take the breakpoints in a module to be in place still."""
    for breakpoints in _of_target:
        breakpoints.on_new_image()
    for location in list(locations(target, ours=True)):
        if location.GetAddress().GetModule() == module:
            location.SetEnabled(False)
            location.SetEnabled(True)


class Resolver:
    """lldb calls this with each module that it loads, in every run."""

    def __init__(self, breakpoint: lldb.SBBreakpoint, arguments: Any, names: Any) -> None:
        self._breakpoint = breakpoint

    def __callback__(self, context: lldb.SBSymbolContext) -> None:
        for address, _ in _functions(context.GetModule()):
            self._breakpoint.AddLocation(address)
        # lldb gives the dynamic loader its address without telling the breakpoints in it.
        # After an exec, the runtime has left the list but still seems to have an address.
        modules = self._breakpoint.GetTarget().modules
        for location in self._breakpoint:
            waiting = location.IsEnabled() and not location.IsResolved()
            if waiting and location.GetAddress().GetModule() in modules:
                location.SetEnabled(True)


def on_hit(frame: lldb.SBFrame, location: lldb.SBBreakpointLocation, names: Any) -> bool:
    thread = frame.GetThread()
    return breakpoints_of(thread.GetProcess().GetTarget()).hit(thread, location)
