"""Calls functions in one of gdb's inferiors, for attaching: `engines.attach.Caller`."""

import contextlib
from collections.abc import Sequence

import gdb

from adidbg import arch
from adidbg.engines.attach import call_expression
from adidbg.errors import AdidbgError
from adidbg.hosts import messages
from adidbg.hosts.gdb.host import GdbHost, connection_type


class GdbCaller:
    def __init__(self, host: GdbHost) -> None:
        self._host = host

    @property
    def pid(self) -> int:
        inferior = self._host.inferior
        if connection_type(inferior) != "native":
            raise messages.not_local()
        if not all(thread.is_stopped() for thread in inferior.threads()):
            raise AdidbgError("some threads are running", "`interrupt -a` first")
        return inferior.pid

    def call(self, address: int, arguments: Sequence[int]) -> int:
        try:
            with (
                gdb.with_parameter("language", "c"),
                gdb.with_parameter("scheduler-locking", "on"),
                gdb.with_parameter("unwindonsignal", True),
            ):
                return int(gdb.parse_and_eval(call_expression(address, arguments)))
        except gdb.error as error:
            raise messages.call_failed("gdb", str(error)) from None

    def add_symbols(self, path: str, base: int) -> None:
        if not any(each.username == path for each in gdb.objfiles()):
            quoted = path.replace("\\", "\\\\").replace('"', '\\"')
            with gdb.with_parameter("confirm", False):
                gdb.execute(f'add-symbol-file "{quoted}" -o {base:#x}', to_string=True)
            gdb.events.exited.connect(_Removal(quoted))

    def control_block(self, thread: int) -> int:
        with self._host.selecting(thread):
            return int(gdb.newest_frame().read_register(arch.THREAD_POINTER)) & arch.WORD_MASK


class _Removal:
    """gdb would keep the symbols for the next run, and fail to set breakpoints at them."""

    def __init__(self, quoted_path: str) -> None:
        self._path = quoted_path
        self._inferior: gdb.Inferior | None = gdb.selected_inferior()

    def __call__(self, event: gdb.ExitedEvent) -> None:
        if event.inferior == self._inferior:
            self._inferior = None
            # An exec has removed them already.
            with gdb.with_parameter("confirm", False), contextlib.suppress(gdb.error):
                gdb.execute(f'remove-symbol-file "{self._path}"', to_string=True)
