"""Gets the patched code ready for each command that lets the program go."""

from collections.abc import Sequence

from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.processes import Processes
from adidbg.hosts.lldb.stops import Stops, refuse_breakpoints

_RUNS = ("process continue", "thread continue", "thread step-out", "thread until", "expression")
_STEPS = ("thread step-over", "thread step-in")


class Steps:
    def __init__(self, processes: Processes, stops: Stops) -> None:
        self._processes = processes
        for command in (*_RUNS, *_STEPS):
            hooks.before(command, self._before_run)

    def _before_run(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            refuse_breakpoints(process)
            process.engine.before_resume(None)
            for region in process.engine.regions_near(
                process.host.process.GetSelectedThread().GetIndexID()
            ):
                process.images.add_stubs(region.stub_for(region.start))
