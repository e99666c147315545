"""Runs gdb's program again: `host.Launcher`."""

import gdb

from adidbg.hosts import messages
from adidbg.hosts.gdb.host import connection_type
from adidbg.hosts.gdb.output import execute_shown, show
from adidbg.hosts.gdb.remote import is_emulated


class GdbLauncher:
    def __init__(self) -> None:
        self._first: dict[int, gdb.Inferior] = {}  # of its run, by the number of a forked child
        gdb.events.new_inferior.connect(self._on_new_inferior)

    def restart(self) -> None:
        inferior = gdb.selected_inferior()
        if connection_type(inferior) == "remote" and not is_emulated(inferior):
            raise messages.cannot_restart("that needs `target extended-remote`")
        users = [each for each in gdb.breakpoints() if each.visible and each.enabled]
        for each in users:
            each.enabled = False
        try:
            with gdb.with_parameter("confirm", False):
                self._leave_child()
                execute_shown("run")
        except gdb.error as error:
            raise messages.cannot_restart(str(error).partition("\n")[0].rstrip(".")) from None
        finally:
            for each in users:
                if each.is_valid():
                    each.enabled = True

    def say(self, text: str) -> None:
        show([text])

    def has_static(self, name: str) -> bool:
        symbol = gdb.lookup_global_symbol(name) or gdb.lookup_static_symbol(name)
        return symbol is not None and symbol.is_variable

    def _on_new_inferior(self, event: gdb.NewInferiorEvent) -> None:
        if event.inferior.pid:  # one that the user adds has no process yet
            parent = gdb.selected_inferior()
            self._first[event.inferior.num] = self._first.get(parent.num, parent)

    def _leave_child(self) -> None:
        """A child's inferior lacks the run's arguments and environment, and may have exec'd."""
        child = gdb.selected_inferior()
        first = self._first.get(child.num)
        if first and first.is_valid():
            if child.pid:
                gdb.execute("kill", to_string=True)
            gdb.execute(f"inferior {first.num}", to_string=True)
