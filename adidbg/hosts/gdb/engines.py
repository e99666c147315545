"""Gives each of gdb's processes its conductor."""

from collections.abc import Callable, Sequence

import gdb

from adidbg.engines.manager import Catches, EngineManager, Methods
from adidbg.hosts.gdb.control import GdbControl
from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.host import OwnBreakpoint
from adidbg.hosts.gdb.output import guarded
from adidbg.hosts.gdb.processes import current_process
from adidbg.hosts.progress import show_progress


class Engines:
    def __init__(
        self,
        methods: Callable[[], Methods],
        halt: Callable[[Sequence[str]], None],
        progress: Callable[[str], None] = show_progress,
    ) -> None:
        self.catches = Catches()
        self._methods = methods
        self._halt = halt
        self._progress = progress
        self._running: dict[int, tuple[EngineManager, GdbControl]] = {}  # by inferior
        gdb.events.stop.connect(self._on_stop)
        gdb.events.breakpoint_created.connect(self._on_breakpoint)
        gdb.events.gdb_exiting.connect(self._before_detach)

    def start(self) -> None:
        # Not later: defining a command while the program runs makes gdb stop waiting for it.
        hook("detach", self._before_detach)

    def current(self) -> EngineManager | None:
        process = current_process()
        if process is None:
            return None
        number = process.host.inferior.num
        if number not in self._running:
            control = GdbControl(process.host, self._halt, self._progress)
            methods = self._methods()
            manager = EngineManager(process.host, control, process.engine, self.catches, methods)
            self._running[number] = manager, control
            process.cleanups.append(lambda: self._end(number))
        return self._running[number][0]

    def on_module(self) -> None:
        if manager := self.current():
            manager.on_module()

    def _end(self, number: int) -> None:
        manager, control = self._running.pop(number)
        manager.close()
        control.after_stop()

    @guarded
    def _on_stop(self, event: gdb.StopEvent) -> None:
        for _, control in self._running.values():
            control.after_stop()

    @guarded
    def _on_breakpoint(self, breakpoint: gdb.Breakpoint) -> None:
        if not isinstance(breakpoint, OwnBreakpoint):
            for manager, _ in self._running.values():
                manager.on_watchpoints_changed()

    @guarded
    def _before_detach(self, event: object = None) -> None:
        for manager, _ in self._running.values():
            manager.before_detach()
