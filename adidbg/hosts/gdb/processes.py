"""Each inferior's host and engine, which last as long as its program image."""

from collections.abc import Callable
from dataclasses import dataclass, field

import gdb

from adidbg.commands.context import Process
from adidbg.engines.inline import InlineEngine
from adidbg.hosts.gdb.cores import GdbCoreHost, has_core
from adidbg.hosts.gdb.host import GdbHost


@dataclass(frozen=True)
class GdbProcess(Process):
    host: GdbHost
    cleanups: list[Callable[[], None]] = field(default_factory=list, compare=False)


_processes: dict[int, GdbProcess] = {}


def current_process() -> GdbProcess | None:
    """The selected inferior's, unless it has no process."""
    inferior = gdb.selected_inferior()
    if not inferior.pid:
        return None
    if inferior.num not in _processes:
        host = GdbCoreHost(inferior) if has_core(inferior) else GdbHost(inferior)
        _processes[inferior.num] = GdbProcess(host, InlineEngine(host))
    return _processes[inferior.num]


def end_process(inferior: gdb.Inferior) -> None:
    if process := _processes.pop(inferior.num, None):
        for cleanup in process.cleanups:
            cleanup()
        process.engine.close()
        process.host.delete_spent()
