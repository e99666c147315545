"""Notices that gdb has opened a core, and explains it."""

import gdb

from adidbg.commands.context import Context
from adidbg.commands.postmortem import debugger_lines
from adidbg.hosts.gdb.cores import GdbCoreHost
from adidbg.hosts.gdb.frames import is_ours
from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.host import stack
from adidbg.hosts.gdb.output import guarded, show
from adidbg.hosts.gdb.processes import GdbProcess, current_process


class Postmortem:
    """gdb has no event for a core, so this looks whenever it gets a turn."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._examined: GdbProcess | None = None
        self._announced: GdbProcess | None = None
        context.find_process = self._find_process
        gdb.events.before_prompt.connect(lambda *_: self.announce())
        hook("core-file", self.announce, after=True)
        self.announce()

    @guarded
    def announce(self) -> None:
        process = self._find_process()
        if process and isinstance(process.host, GdbCoreHost) and process is not self._announced:
            self._announced = process
            show(debugger_lines(self._context, process.host.file))
            if is_ours(gdb.newest_frame()):
                next((each for each in stack() if not is_ours(each)), gdb.newest_frame()).select()
                gdb.execute("frame")

    def _find_process(self) -> GdbProcess | None:
        process = current_process()
        if process and isinstance(process.host, GdbCoreHost) and process is not self._examined:
            self._examined = process
            self._context.examine(process.host.file.resolver)
            process.engine.settle(())  # learns where the stubs are
            gdb.invalidate_cached_frames()
        elif self._examined and process is not self._examined:
            self._examined = None
            self._context.examine(None)
        return process
