"""Notices that lldb has opened a core, and explains it."""

from adidbg.commands.context import Context
from adidbg.commands.postmortem import debugger_lines
from adidbg.hosts.lldb.console import debugger, guarded, show
from adidbg.hosts.lldb.cores import LldbCoreHost
from adidbg.hosts.lldb.host import stack
from adidbg.hosts.lldb.processes import LldbProcess, Processes


class Postmortem:
    """lldb has no event for a core. In a plain lldb, the first `adi` command finds it."""

    def __init__(self, context: Context, processes: Processes) -> None:
        self._context = context
        self._processes = processes
        self._examined: LldbProcess | None = None

    def notice(self, process: LldbProcess | None, *, aside: bool) -> None:
        """With `aside` it writes to the error stream, so as not to mix with a command's output."""
        if process is self._examined:
            return
        if not (process and isinstance(process.host, LldbCoreHost)):
            if self._examined:
                self._examined = None
                self._context.examine(None)
            return
        core = process.host.file
        self._examined = process
        self._context.examine(core.resolver)
        show(debugger_lines(self._context, core), debugger.GetErrorFile() if aside else None)
        thread = process.host.process.GetSelectedThread()
        for frame in stack(thread):
            if not core.stacks.is_ours(frame.GetPC()):
                thread.SetSelectedFrame(frame.GetFrameID())
                break

    @guarded
    def announce(self) -> None:
        self.notice(self._processes.stopped(), aside=False)
