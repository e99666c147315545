"""Gives each of lldb's processes its conductor."""

from collections.abc import Callable, Sequence
from functools import partial

from adidbg.engines.manager import Catches, EngineManager, Methods
from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import warn
from adidbg.hosts.lldb.control import LldbControl
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.stepping.reach import StepKind
from adidbg.hosts.lldb.stepping.single_step import TracedStep
from adidbg.hosts.lldb.stops import Stops


class Engines:
    def __init__(self, methods: Callable[[], Methods], processes: Processes, stops: Stops) -> None:
        self.catches = Catches()
        self._methods = methods
        self._processes = processes
        self._stops = stops
        self._running: dict[LldbProcess, tuple[EngineManager, LldbControl]] = {}
        stops.after_module = lambda process: self._of(process)[0].on_module()
        stops.is_unseen = lambda process: self._of(process)[1].takes_stop()
        stops.is_tracing = lambda process: bool(self._of(process)[1].plans)
        stops.trace_on = lambda process: self._of(process)[1].renew_plans()
        hooks.before("process continue", self._before_continue)
        hooks.before("process detach", self._before_detach)
        for kind in StepKind:
            hooks.before(kind.value, partial(self._before_step, kind))
        for command in ("thread until", "thread step-inst-over"):
            hooks.before(command, partial(self._before_step, None))

    def current(self) -> EngineManager | None:
        process = self._processes.current()
        return self._of(process)[0] if process else None

    def _of(self, process: LldbProcess) -> tuple[EngineManager, LldbControl]:
        if process not in self._running:
            control = LldbControl(process.host, self._stops.halt)
            control.after_resume = self._stops.on_stop  # Ctrl-C runs no stop hook
            manager = EngineManager(
                process.host, control, process.engine, self.catches, self._methods()
            )
            self._running[process] = manager, control
            process.cleanups.append(partial(self._end, process))
        return self._running[process]

    def _end(self, process: LldbProcess) -> None:
        self._running.pop(process)[0].close()

    def _before_continue(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            self._of(process)[1].queue_plans()

    def _before_detach(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            self._of(process)[0].before_detach()

    def _before_step(self, kind: StepKind | None, words: Sequence[str]) -> bool:
        """Says whether the step is already over."""
        process = self._processes.stopped()
        if process is None or not self._of(process)[0].is_stepping:
            return False
        if kind is None or any(word.startswith("-") for word in words):
            warn("lldb takes this step itself, so the step engine does not check it")
            return False
        from adidbg.engines.step import Goal

        manager, control = self._of(process)
        thread = process.host.process.GetSelectedThread()
        frame, number = thread.GetSelectedFrame(), thread.GetIndexID()
        if kind is not StepKind.OUT and self._stops.chosen.get(number) != frame.GetFrameID():
            frame = thread.GetFrameAtIndex(0)
        step = TracedStep(process, frame, kind)
        register = partial(control.register, number)
        if not step.runs_code() or (
            kind is StepKind.OUT and step.has_arrived(register("rip"), register)
        ):
            return False
        control.shows_stop = lambda: not step.lldb_ends_it
        try:
            manager.step(Goal(number, None, (), partial(step.has_arrived, register=register)))
        finally:
            control.shows_stop = lambda: True
        return not step.lldb_ends_it
