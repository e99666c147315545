"""Warns of what lldb's own watchpoints miss."""

from collections.abc import Sequence
from contextlib import suppress

from adidbg.errors import AdidbgError
from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import warn
from adidbg.hosts.lldb.processes import Processes
from adidbg.hosts.messages import about_watchpoint


def register(processes: Processes) -> None:
    def warn_about(words: Sequence[str]) -> None:
        process = processes.stopped()
        if process is None or not process.engine.is_active():
            return
        text = " ".join(words).removeprefix("watchpoint set ")
        frame = process.host.process.GetSelectedThread().GetSelectedFrame()
        with suppress(AdidbgError):  # lldb is about to say what is wrong
            if text.startswith("variable"):
                address = frame.GetValueForVariablePath(words[-1]).GetLoadAddress()
            else:
                expression = text.removeprefix("expression").rpartition("-- ")[2].strip()
                address = process.host.evaluate(expression, calls=False)
            if advice := about_watchpoint(process.host, address):
                warn(advice)

    for kind in ("variable", "expression"):
        hooks.before(f"watchpoint set {kind}", warn_about)
