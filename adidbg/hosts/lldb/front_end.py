"""Serves a front end such as lldb-dap, whose calls of lldb's C++ interface run no hook.

So all that a hook would do is done ahead: a launch is prepared by `adi start`, and a step at each
stop. If the program is then simply continued, its first internal breakpoint undoes that.
"""

import lldb

from adidbg.hosts.lldb import breakpoints
from adidbg.hosts.lldb.console import execute
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.stepping.commands import Steps
from adidbg.hosts.lldb.stepping.reach import StepKind, StepReach


class FrontEnd:
    def __init__(self, processes: Processes, steps: Steps) -> None:
        self._processes = processes
        self._steps = steps
        self._breakpoints: set[int] = set()

    def after_stop(self, process: LldbProcess) -> None:
        stopped = process.host.process
        idle = (lldb.eStopReasonNone, lldb.eStopReasonInvalid, lldb.eStopReasonSignal)
        threads = (stopped.GetSelectedThread(), *stopped)
        thread = next((each for each in threads if each.GetStopReason() not in idle), threads[0])
        self._breakpoints = set(process.host.user_breakpoints())
        if process.engine.is_active():
            process.engine.check_in_place(process.host.threads())
            # The other step differs only where it meets an inlined call.
            reach = StepReach(process, thread.GetFrameAtIndex(0), StepKind.IN)
            self._steps.prepare_step(process, thread, reach)
            breakpoints.breakpoints_of(process.host.target).before_next_hit(self._on_first_hit)

    def while_stopped(self) -> None:
        """A new breakpoint may be inside a jump."""
        process = self._processes.stopped()
        if process and self._breakpoints != (places := set(process.host.user_breakpoints())):
            self._breakpoints = places
            process.refuse_breakpoints()
            process.engine.on_breakpoints_changed()

    def _on_first_hit(self, thread: lldb.SBThread) -> None:
        if "Stepping" not in execute("thread plan list"):
            self._steps.before_run()
