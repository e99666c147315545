"""Each process's host and engine, which last as long as its program image."""

from collections.abc import Callable
from dataclasses import dataclass, field

import lldb

from adidbg.commands.context import Process, Session
from adidbg.engines.inline import InlineEngine
from adidbg.engines.unpatch import AllStopUnpatcher
from adidbg.errors import AdidbgError
from adidbg.hosts.lldb.console import debugger
from adidbg.hosts.lldb.cores import LldbCoreHost, has_core
from adidbg.hosts.lldb.host import LldbHost
from adidbg.hosts.lldb.images import Images
from adidbg.hosts.lldb.memory import pid_of

_GONE = (lldb.eStateInvalid, lldb.eStateUnloaded, lldb.eStateDetached, lldb.eStateExited)


@dataclass(frozen=True)
class LldbProcess(Process):
    host: LldbHost
    images: Images
    cleanups: list[Callable[[], None]] = field(default_factory=list, compare=False)


class Processes:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._images: dict[int, int] = {}
        self._known: dict[tuple[int, int], LldbProcess] = {}

    def of(self, process: lldb.SBProcess) -> LldbProcess:
        # lldb keeps its own number for a process when it follows a fork to the child.
        key = (process.GetUniqueID(), pid_of(process))
        if key not in self._known:
            host = LldbCoreHost(process) if has_core(process) else LldbHost(process)
            engine = InlineEngine(host, AllStopUnpatcher)
            images = Images(host.target, engine, lambda: self._session.folder)
            self._known[key] = LldbProcess(host, engine, images)
        return self._known[key]

    def renew(self, process: lldb.SBProcess, image: int) -> LldbProcess:
        """Drops what was known of an earlier run, or of the program before an exec."""
        before, self._images[process.GetUniqueID()] = self._images.get(process.GetUniqueID()), image
        known = [each for each in self._known.values() if each.host.target == process.GetTarget()]
        if before not in (None, image) or len(known) > 1:
            self.end(process.GetTarget())
        return self.of(process)

    def current(self) -> LldbProcess | None:
        """The selected target's, unless it has no process."""
        process = debugger.GetSelectedTarget().GetProcess()
        if process.GetState() in _GONE:
            return None
        if not process.GetSelectedThread().GetFrameAtIndex(0):
            raise AdidbgError("the program is running", "stop it with `process interrupt`")
        return self.of(process)

    def stopped(self) -> LldbProcess | None:
        process = debugger.GetSelectedTarget().GetProcess()
        return self.of(process) if process.GetState() == lldb.eStateStopped else None

    def end(self, target: lldb.SBTarget) -> None:
        for key in [key for key, each in self._known.items() if each.host.target == target]:
            process = self._known.pop(key)
            for cleanup in process.cleanups:
                cleanup()
            process.engine.close()
            process.images.close()
