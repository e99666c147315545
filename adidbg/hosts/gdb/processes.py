"""Each inferior's host and engines, which last as long as its program image."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import filterfalse

import gdb

from adidbg import arch
from adidbg.commands.context import Process
from adidbg.engines.inline import InlineEngine
from adidbg.engines.manager import EngineManager, MakeListener, Methods
from adidbg.hosts.gdb.control import GdbControl, StopTexts
from adidbg.hosts.gdb.cores import GdbCoreHost
from adidbg.hosts.gdb.host import GdbHost, connection_type, stack
from adidbg.hosts.gdb.remote import (
    GdbEmulatedHost,
    GdbRemoteHost,
    RemoteFiles,
    is_emulated,
    is_remote,
)


@dataclass(frozen=True)
class GdbProcess(Process):
    host: GdbHost
    manager: EngineManager
    control: GdbControl


def _machine(inferior: gdb.Inferior) -> int:
    return arch.AARCH64 if inferior.architecture().name().startswith("aarch64") else arch.X86_64


class Inferiors:
    def __init__(
        self,
        methods: Callable[[], Methods],
        progress: Callable[[str], None],
        make_listener: MakeListener,
    ) -> None:
        self._make_listener = make_listener
        self.remote_files = RemoteFiles()
        self.at_fault: StopTexts = {}
        self.methods = methods
        self._progress = progress
        self._known: dict[int, GdbProcess] = {}
        self._machines: dict[int, int] = {}

    def __iter__(self) -> Iterator[GdbProcess]:
        return iter(list(self._known.values()))

    def current(self) -> GdbProcess | None:
        """The selected inferior's, unless it has no process."""
        inferior = gdb.selected_inferior()
        if not inferior.pid:
            return None
        if inferior.num not in self._known:
            self._machines[inferior.num] = _machine(inferior)
        arch.select(self._machines[inferior.num])
        if inferior.num not in self._known:
            host = self._host_for(inferior)
            engine = InlineEngine(host)
            control = GdbControl(host, self.at_fault, self._progress)
            manager = EngineManager(host, control, engine, self._make_listener, self.methods)
            self._known[inferior.num] = GdbProcess(host, engine, manager, control)
        return self._known[inferior.num]

    def _host_for(self, inferior: gdb.Inferior) -> GdbHost:
        if is_emulated(inferior):
            return GdbEmulatedHost(inferior)
        if is_remote(inferior):
            return GdbRemoteHost(inferior, self.remote_files)
        return GdbCoreHost(inferior) if connection_type(inferior) == "core" else GdbHost(inferior)

    def is_ours(self, frame: gdb.Frame) -> bool:
        """Whether the frame is in the runtime or in a stub."""
        process = self.current()
        return process is not None and process.engine.owns(frame.pc())

    def program_frames(self) -> Iterator[gdb.Frame]:
        return filterfalse(self.is_ours, stack())

    def end(self, inferior: gdb.Inferior) -> None:
        if process := self._known.pop(inferior.num, None):
            process.manager.close()
            process.control.after_stop()
            process.engine.close()
            process.host.removed.delete()
