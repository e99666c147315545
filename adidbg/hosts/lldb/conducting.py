"""Gives each of lldb's processes its conductor."""

from collections.abc import Callable, Sequence
from functools import partial

from adidbg.engines.conductor import Catches, Conductor, Methods
from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import warn
from adidbg.hosts.lldb.control import LldbControl
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.stops import Stops

_OWN_STEPS = ("step-over", "step-in", "step-out", "until")


class Conducting:
    def __init__(self, methods: Callable[[], Methods], processes: Processes, stops: Stops) -> None:
        self.catches = Catches()
        self._methods = methods
        self._processes = processes
        self._stops = stops
        self._running: dict[LldbProcess, tuple[Conductor, LldbControl]] = {}
        self._warned = False
        stops.after_module = lambda process: self._of(process)[0].on_module()
        stops.is_unseen = lambda process: self._of(process)[1].takes_stop()
        stops.is_tracing = lambda process: bool(self._of(process)[1].plans)
        hooks.before("process continue", self._before_continue)
        hooks.before("process detach", self._before_detach)
        for step in _OWN_STEPS:
            hooks.before(f"thread {step}", self._before_step)

    def current(self) -> Conductor | None:
        process = self._processes.current()
        return self._of(process)[0] if process else None

    def _of(self, process: LldbProcess) -> tuple[Conductor, LldbControl]:
        if process not in self._running:
            control = LldbControl(process.host, self._stops.halt)
            conductor = Conductor(
                process.host, control, process.engine, self.catches, self._methods()
            )
            self._running[process] = conductor, control
            process.endings.append(partial(self._end, process))
        return self._running[process]

    def _end(self, process: LldbProcess) -> None:
        self._running.pop(process)[0].close()

    def _before_continue(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            self._of(process)[1].queue_plans()

    def _before_detach(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            self._of(process)[0].before_detach()

    def _before_step(self, words: Sequence[str]) -> None:
        if self._methods().engine == "step" and not self._warned:
            self._warned = True
            warn("lldb's own steps bypass the step engine; `adi step` and `continue` are checked")
