"""Runs gdb's program again: `host.Launcher`."""

import gdb

from adidbg.hosts import messages
from adidbg.hosts.gdb.host import connection_type
from adidbg.hosts.gdb.output import execute_shown, show


class GdbLauncher:
    def restart(self) -> None:
        if connection_type(gdb.selected_inferior()) == "remote":
            raise messages.cannot_restart("that needs `target extended-remote`")
        users = [each for each in gdb.breakpoints() if each.visible and each.enabled]
        for each in users:
            each.enabled = False
        try:
            with gdb.with_parameter("confirm", False):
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
