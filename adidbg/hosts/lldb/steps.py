"""Gets the patched code ready for each command that lets the program go."""

import re
from collections.abc import Sequence
from functools import partial

import lldb

from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import debugger, execute, show, synchronous
from adidbg.hosts.lldb.escort import Escort
from adidbg.hosts.lldb.host import stack
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.stops import Stops, refuse_breakpoints

_RUNS = (
    "process continue",
    "process detach",
    "process launch",
    "thread continue",
    "thread step-inst",
    "thread step-inst-over",
    "thread step-out",
    "thread step-scripted",
    "thread until",
)
_CALLS = ("expression", "dwim-print")
_AVOID = "target.process.thread.step-avoid-regexp"


class Steps:
    def __init__(self, processes: Processes, stops: Stops) -> None:
        self._processes = processes
        self._stops = stops
        self._escort: Escort | None = None
        self._avoided: tuple[str, str] | None = None  # the user's setting, and ours
        for command in _RUNS:
            hooks.before(command, self.before_run)
        for command in _CALLS:
            hooks.before(command, self._before_call)
        hooks.before("thread step-over", partial(self._before_step, into=False))
        hooks.before("thread step-in", partial(self._before_step, into=True))

    def before_run(self, words: Sequence[str] = ()) -> None:
        if self._escort:
            self._escort.dismiss()
        if process := self._processes.stopped():
            refuse_breakpoints(process)
            process.engine.before_resume(None)

    def _before_call(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            refuse_breakpoints(process)
            process.engine.on_breakpoints_changed()

    def _before_step(self, words: Sequence[str], *, into: bool) -> bool:
        """Says whether the step is already over."""
        process = self._processes.stopped()
        if process is None or not process.engine.is_active():
            return False
        thread = process.host.process.GetSelectedThread()
        if self._leave(process, thread):
            show(_status(process.host.process))
            return True
        refuse_breakpoints(process)
        process.engine.before_resume(None, skipping_hop=thread.GetIndexID())
        if self._escort is None or self._escort.process is not process:
            self._escort = Escort(process)
            process.endings.append(self._escort.dismiss)
        self._escort.prepare(thread)
        if into:
            self._avoid_routines(process)
        return False

    def _leave(self, process: LldbProcess, thread: lldb.SBThread) -> bool:
        """Runs on to the frame chosen for the user, as lldb steps only in the innermost one.

        Says whether that ends the step: at another line, or for some other reason to stop.
        """
        target = thread.GetSelectedFrame()
        if self._stops.chosen.get(thread.GetIndexID()) != target.GetFrameID():
            theirs = (frame for frame in stack(thread) if not process.engine.owns(frame.GetPC()))
            target = next(theirs, None)
        if not (target and target.GetFrameID()):
            return False
        line = target.GetLineEntry().GetLine()
        self.before_run()
        with synchronous():
            thread.StepOutOfFrame(thread.GetFrameAtIndex(target.GetFrameID() - 1))
        if thread.GetStopReason() != lldb.eStopReasonPlanComplete:
            return True
        frame = thread.GetFrameAtIndex(0)
        entry = frame.GetLineEntry()
        return bool(entry.GetStartAddress() == frame.GetPCAddress() and entry.GetLine() != line)

    def _avoid_routines(self, process: LldbProcess) -> None:
        """lldb would run to the end of malloc's prologue, which is no longer reached."""
        resolve = process.host.target.ResolveLoadAddress
        functions = (resolve(entry).GetFunction() for entry in process.engine.routine_entries())
        names = sorted({each.GetName().partition("(")[0] for each in functions if each})
        current = lldb.SBDebugger.GetInternalVariableValue(_AVOID, debugger.GetInstanceName())
        users = current.GetStringAtIndex(0) or ""
        if self._avoided and users == self._avoided[1]:
            users = self._avoided[0]
        if names:
            escaped = (re.sub(r"[][]", r"[\g<0>]", name) for name in names)
            ours = f"{users}{'|' * bool(users)}^({'|'.join(escaped)})$"
            execute(f"settings set -- {_AVOID} {ours}")
            self._avoided = (users, ours)


def _status(process: lldb.SBProcess) -> list[str]:
    return execute("process status").splitlines()
