"""Notices that gdb has opened a core, and explains it."""

import gdb

from adidbg.commands.context import Context
from adidbg.commands.postmortem import debugger_lines
from adidbg.hosts.gdb.cores import GdbCoreHost
from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.output import guarded, show
from adidbg.hosts.gdb.processes import GdbProcess, Inferiors


class Postmortem:
    """gdb has no event for a core, so this looks at each prompt and `adi` command."""

    def __init__(self, context: Context, inferiors: Inferiors) -> None:
        self._context = context
        self._inferiors = inferiors
        self._examined: GdbProcess | None = None
        self._announced: GdbProcess | None = None
        gdb.events.before_prompt.connect(lambda *_: self.announce())
        hook("core-file", self.announce, after=True)

    @guarded
    def announce(self) -> None:
        process = self.find_process()
        if process and isinstance(process.host, GdbCoreHost) and process is not self._announced:
            self._announced = process
            show(debugger_lines(self._context, process.host.file))
            if self._inferiors.is_ours(gdb.newest_frame()):
                next(self._inferiors.program_frames(), gdb.newest_frame()).select()
                gdb.execute("frame")

    def find_process(self) -> GdbProcess | None:
        process = self._inferiors.current()
        if process and isinstance(process.host, GdbCoreHost) and process is not self._examined:
            self._examined = process
            self._context.examine(process.host.file.resolver)
            process.engine.settle(())  # learns where the stubs are
            gdb.invalidate_cached_frames()
        elif self._examined and process is not self._examined:
            self._examined = None
            self._context.examine(None)
        return process
