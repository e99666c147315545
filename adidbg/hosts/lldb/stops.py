"""Connects the engines to lldb's stops, and decides where one leaves the user."""

import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import lldb

from adidbg import arch
from adidbg.engines.inline import ERROR_HOOK, LOADER_HOOK, MODULE_HOOK
from adidbg.errors import AdidbgError
from adidbg.heap.state import HeapState
from adidbg.hosts.lldb import breakpoints, hooks
from adidbg.hosts.lldb.console import debugger, execute, guarded, show
from adidbg.hosts.lldb.front_end import FrontEnd
from adidbg.hosts.lldb.host import frame_files, stack
from adidbg.hosts.lldb.memory import pid_of
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.runs import INSPECTING_COMMANDS, Runs
from adidbg.hosts.lldb.stepping.commands import Steps
from adidbg.hosts.lldb.stepping.reach import StepKind
from adidbg.session.debugger import DebuggerSession
from adidbg.target import read_word

_SEARCH_DEPTH = 64
_INTERRUPTIONS = (lldb.eStopReasonSignal, lldb.eStopReasonException, lldb.eStopReasonWatchpoint)


def _stop_at_faults(thread: lldb.SBThread, wanted: bool) -> None:
    signals = thread.GetProcess().GetUnixSignals()
    signals.SetShouldStop(signal.SIGSEGV, wanted)
    signals.SetShouldNotify(signal.SIGSEGV, wanted)


def _explain_stack(process: LldbProcess, thread: lldb.SBThread) -> None:
    """Each stub that lldb learns to unwind may bring another into view."""
    while frames := list(islice(stack(thread), _SEARCH_DEPTH)):
        pcs = [frame.GetPC() for frame in frames]
        # lldb may end the stack short of a return address that lies in no file that it knows.
        with suppress(AdidbgError):
            pcs.append(read_word(process.host, frames[-1].GetCFA() - arch.WORD_SIZE))
        if not any(map(process.images.add_stubs, pcs)):
            return


class Stops:
    def __init__(
        self,
        session: DebuggerSession,
        processes: Processes,
        runs: Runs,
        steps: Steps,
        front_end: FrontEnd | None,
    ) -> None:
        self._session = session
        self._processes = processes
        self._runs = runs
        self._steps = steps
        self._front_end = front_end
        self._at_fault = processes.at_fault
        self._handled: tuple[int, int] | None = None
        self._last_halt: tuple[int, int] | None = None  # the same, but for calls by hand
        self._hooked: list[lldb.SBTarget] = []
        self._unseen = False
        breakpoints.at_functions(
            {LOADER_HOOK: self._on_loader, MODULE_HOOK: self._on_module, ERROR_HOOK: self._on_error}
        )
        StopHook.callback = guarded(self._decide)
        for command in (
            *INSPECTING_COMMANDS,
            *hooks.CALLS,
            *(kind.value for kind in StepKind),
            "thread until",
        ):
            hooks.before(command, partial(self._before_command, command))

    def notice_interrupt(self) -> bool:
        """lldb runs no stop hook after Ctrl-C, so the next command has to stand in for it."""
        process = self._processes.stopped()
        if process is None or not process.engine.is_active():
            return False
        stopped = process.host.process
        interrupted = self._last_halt != (stopped.GetUniqueID(), stopped.GetStopID(False)) and any(
            thread.GetStopReason() == lldb.eStopReasonSignal
            and thread.GetStopReasonDataAtIndex(0) == signal.SIGSTOP
            for thread in stopped
        )
        if interrupted:
            self.on_stop(stopped)
        return interrupted

    def _before_command(self, command: str, words: Sequence[str]) -> bool:
        """lldb would read variables in the frame that it had before the thread was moved."""
        if not (self.notice_interrupt() and command in (*hooks.CALLS, "frame variable")):
            return False
        frame = debugger.GetSelectedTarget().GetProcess().GetSelectedThread().GetSelectedFrame()
        place, result = lldb.SBExecutionContext(frame), lldb.SBCommandReturnObject()
        debugger.GetCommandInterpreter().HandleCommand(" ".join(words), place, result)
        show(f"{result.GetOutput() or ''}{result.GetError() or ''}".splitlines())
        return True

    def _decide(self, stopped: lldb.SBProcess) -> bool:
        """Says whether the program stays stopped."""
        stop = (stopped.GetUniqueID(), stopped.GetStopID(True))
        if stop != self._handled:
            process = self._processes.of(stopped)
            self._unseen = self._is_internal_stop(process) or process.control.takes_stop()
        if self._unseen:
            self._handled = stop
        self.on_stop(stopped)
        return not self._unseen

    def _is_internal_stop(self, process: LldbProcess) -> bool:
        """Whether lldb stopped only for internal breakpoints that did not ask it to."""
        if self._at_fault or not process.engine.is_active():
            return False
        in_step = self._steps.by_line and not process.control.plans
        if not breakpoints.breakpoints_of(process.host.target).are_only_cause(in_step=in_step):
            return False
        process.control.renew_plans()
        return True

    def watch(self, target: lldb.SBTarget) -> None:
        """`target` must be the selected one."""
        if target and not any(each in (target, debugger.GetDummyTarget()) for each in self._hooked):
            execute(f"target stop-hook add --script-class {__name__}.StopHook")
            self._hooked.append(target)

    def _on_loader(self, thread: lldb.SBThread) -> None:
        self._runs.note(thread.GetProcess())
        process = self._processes.of(thread.GetProcess())
        heap = HeapState.open(process.host)
        if heap is None:  # a new run, or an exec
            self._processes.end(process.host.target)
            return
        process = self._processes.renew(thread.GetProcess(), heap.header.image)
        process.images.add_runtime(heap)
        self._on_module(thread)
        # lldb may just have set breakpoints in a new library.
        process.refuse_breakpoints()
        process.engine.on_breakpoints_changed()

    def _on_module(self, thread: lldb.SBThread) -> None:
        process = self._processes.of(thread.GetProcess())
        # Breakpoints on the allocator must follow its edits, so the runtime cannot write those.
        process.engine.on_module(always=self._session.methods().track == "breakpoints")
        process.manager.on_module()
        if process.engine.takes_faults:
            _stop_at_faults(thread, False)

    def _on_error(self, thread: lldb.SBThread) -> bool:
        engine = self._processes.of(thread.GetProcess()).engine
        try:
            if engine.is_dying(thread.GetIndexID()):
                _stop_at_faults(thread, True)
            text = self._session.announce(engine.error_of(thread.GetIndexID()))
            show(self._session.passed())
            if text:
                self._session.save_draft()  # a batch ends without telling us
        except Exception as error:
            text = [f"adidbg: a heap error, which cannot be explained: {guarded.fail(error)}"]
        if text:
            self._at_fault[thread.GetIndexID()] = text
        return bool(text)

    def after_call(self, stopped: lldb.SBProcess) -> None:
        """A call that does not ignore breakpoints stops at an error, with no callback or hook."""
        for thread in stopped:
            if thread.GetFrameAtIndex(0).GetFunctionName() == ERROR_HOOK:
                self._on_error(thread)
        if self._at_fault:
            self.on_stop(stopped, in_call=True)
            show(str(stopped.GetSelectedThread().GetSelectedFrame()).splitlines())

    def on_stop(self, stopped: lldb.SBProcess, *, in_call: bool = False) -> None:
        """lldb calls for each thread that has a reason to stop, before it prints where they are."""
        stop = (stopped.GetUniqueID(), stopped.GetStopID(True))
        if stop == self._handled:
            return
        self._handled = stop
        self._steps.on_stop()
        self._last_halt = (stopped.GetUniqueID(), stopped.GetStopID(False))
        self._runs.note(stopped)
        show(self._session.news([pid_of(stopped)]))
        at_fault = self._at_fault.copy()
        self._at_fault.clear()
        process = self._processes.of(stopped)
        process.chosen.clear()
        heap = HeapState.open(process.host)
        if heap is None:
            return
        process.images.add_runtime(heap)
        breakpoints.breakpoints_of(process.host.target).restore()
        engine = process.engine
        for text in sorted(list(each) for each in at_fault.values() if each):
            show(["", *text, ""])
        # `stepi` is left where it got to, or it would never get further.
        stepi = self._steps.by_instruction
        engine.settle(
            thread.GetIndexID()
            for thread in stopped
            if not (stepi and thread.GetStopReason() == lldb.eStopReasonPlanComplete)
        )
        for thread in stopped:
            _explain_stack(process, thread)
            if thread.GetIndexID() in at_fault:
                if thread.GetFrameAtIndex(0).GetFunctionName() == ERROR_HOOK:
                    engine.rewind(thread.GetIndexID())
                self._choose(process, thread, _is_users)
            elif thread.GetStopReason() in _INTERRUPTIONS:
                self._choose(process, thread, lambda frame: True)
        if at_fault:
            stopped.SetSelectedThreadByIndexID(next(iter(at_fault)))
        if at_fault and not in_call:
            # Otherwise `continue` would stop where a step that met the error was to end.
            with suppress(AdidbgError):
                execute("thread plan discard 1", stopped)
        if self._front_end:
            self._front_end.after_stop(process)

    def _choose(
        self, process: LldbProcess, thread: lldb.SBThread, suits: Callable[[lldb.SBFrame], bool]
    ) -> None:
        frames = islice(stack(thread), _SEARCH_DEPTH)
        theirs = [frame for frame in frames if not process.engine.owns(frame.GetPC())]
        frame = next(filter(suits, theirs), theirs[0] if theirs else None)
        if frame and frame.GetFrameID():
            thread.SetSelectedFrame(frame.GetFrameID())
            process.chosen[thread.GetIndexID()] = frame.GetFrameID()


def _is_users(frame: lldb.SBFrame) -> bool:
    symbol = None if frame.IsInlined() else frame.GetSymbol().GetMangledName()
    place = frame_files(frame)._replace(symbol=symbol)
    return not (place.is_library or place.is_deleting_destructor)


class StopHook:
    callback: ClassVar[Callable[[lldb.SBProcess], bool | None]]

    def __init__(self, target: lldb.SBTarget, arguments: Any, names: Any) -> None:
        pass

    def handle_stop(self, place: lldb.SBExecutionContext, stream: lldb.SBStream) -> bool:
        return StopHook.callback(place.GetProcess()) is not False
