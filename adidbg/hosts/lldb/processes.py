"""Each process's host and engines, which last as long as its program image."""

from collections.abc import Callable
from dataclasses import dataclass, field

import lldb

from adidbg.commands.context import Process
from adidbg.engines.inline import InlineEngine
from adidbg.engines.manager import EngineManager, MakeListener
from adidbg.engines.unpatch import AllStopUnpatcher
from adidbg.errors import AdidbgError
from adidbg.host import Remover
from adidbg.hosts import messages
from adidbg.hosts.lldb.breakpoints import locations
from adidbg.hosts.lldb.console import debugger, warn
from adidbg.hosts.lldb.control import LldbControl, StopTexts
from adidbg.hosts.lldb.cores import LldbCoreHost, has_core
from adidbg.hosts.lldb.host import LldbHost
from adidbg.hosts.lldb.images import Images
from adidbg.hosts.lldb.memory import is_killed, pid_of
from adidbg.session.debugger import DebuggerSession

_BREAK_AT_ENTRY = "`breakpoint set -K false -n FUNCTION` for the entry"
_GONE = (lldb.eStateInvalid, lldb.eStateUnloaded, lldb.eStateDetached, lldb.eStateExited)


@dataclass(frozen=True)
class LldbProcess(Process):
    host: LldbHost
    manager: EngineManager
    control: LldbControl
    images: Images
    cleanups: list[Remover] = field(default_factory=list, compare=False)
    # By thread, the frame that the last stop selected for the user.
    chosen: dict[int, int] = field(default_factory=dict, compare=False)

    def refuse_breakpoints(self) -> None:
        """Turns off those of the user's that would stop in the runtime, or break a jump."""
        for location in list(locations(self.host.target, ours=False)):
            address = location.GetLoadAddress()
            if self.engine.in_runtime(address):
                # Unless the user named one of ours, it just shares a name with the program's.
                name = location.GetAddress().GetSymbol().GetName() or ""
                location.SetEnabled(name.startswith("adi_"))
            elif self.engine.refuses_breakpoint(address):
                location.SetEnabled(False)
                number = location.GetBreakpoint().GetID()
                warn(messages.in_jump(number, address, _BREAK_AT_ENTRY))


class Processes:
    def __init__(
        self,
        session: DebuggerSession,
        after_resume: Callable[[lldb.SBProcess], None],
        make_listener: MakeListener,
    ) -> None:
        self._make_listener = make_listener
        self.at_fault: StopTexts = {}
        self._after_resume = after_resume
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
            control = LldbControl(host, self.at_fault, self._after_resume)
            manager = EngineManager(
                host, control, engine, self._make_listener, self._session.methods
            )
            self._known[key] = LldbProcess(host, engine, manager, control, images)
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
        is_stopped = process.GetState() == lldb.eStateStopped and not is_killed(process)
        return self.of(process) if is_stopped else None

    def end(self, target: lldb.SBTarget) -> None:
        for key in [key for key, each in self._known.items() if each.host.target == target]:
            process = self._known.pop(key)
            process.manager.close()
            for cleanup in process.cleanups:
                cleanup()
            process.engine.close()
            process.images.close()
