"""The `adi` window of gdb's TUI: the lines around the last pointer that was asked about."""

import re
from contextlib import suppress

import gdb

from adidbg.commands.colors import overview
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.hosts.gdb.output import describe
from adidbg.render.palette import Terminal
from adidbg.render.words import printable

_NAME = "adi"
# Anything else is not evaluated again, as it might call a function or change a variable.
_PLAIN_PATH = re.compile(r"[*&]*(?:[\w:$]|->|\.|\[[\w ]+\]| ?[-+] ?\w)+")
_HINT = "`adi check EXPR` shows the lines around a pointer here."


def _pointer(context: Context, pid: int) -> tuple[str, int] | None:
    """Follows the expression while that leads into the heap, and otherwise keeps its last value."""
    asked, error = context.last_asked, context.session.last_error
    if asked and _PLAIN_PATH.fullmatch(asked.expression):
        with suppress(AdidbgError), gdb.with_parameter("may-call-functions", False):
            context.address(asked.expression)
    if (asked := context.last_asked) and asked.pid == pid:
        return asked.expression, asked.address
    return ("the last error", error.access.bad) if error and error.pid == pid else None


class _Window:
    def __init__(self, window: "gdb.TuiWindow", context: Context) -> None:
        self._window = window
        window.title = _NAME
        self._context = context
        self._scrolled = 0  # rows
        self._address: int | None = None
        gdb.events.before_prompt.connect(self.render)

    def close(self) -> None:
        gdb.events.before_prompt.disconnect(self.render)

    def click(self, x: int, y: int, button: int) -> None:
        pass

    def hscroll(self, columns: int) -> None:
        pass

    def vscroll(self, rows: int) -> None:
        self._scrolled += rows
        self.render()

    def render(self, event: None = None) -> None:
        if not self._window.is_valid():
            return
        try:
            lines = self._contents()
        except Exception as error:
            lines = [describe(error)]
        self._window.write("\n".join(lines), True)

    def _contents(self) -> list[str]:
        heap = self._context.find_heap()
        pointer = _pointer(self._context, heap.header.pid) if heap else None
        if not (heap and pointer and heap.layout.in_heap(pointer[1])):
            return [_HINT]
        name, address = pointer
        if address != self._address:
            self._address, self._scrolled = address, 0
        colored = Terminal.present().colored and bool(gdb.parameter("style enabled"))
        # A line as wide as the window would be followed by an empty one. gdb drops further
        # colours unless the terminal lets it redefine them.
        terminal = Terminal(self._window.width - 1, colored, basic=True)
        height = max(2, self._window.height)
        lines = overview(self._context, address, terminal, height, self._scrolled)
        # Not in the title, which the window above draws its own border over.
        return [f"{printable(name)} is {lines[0]}"[: terminal.width], *lines[1:]]


def register(context: Context) -> None:
    if hasattr(gdb, "register_window_type"):  # gdb may be built without a TUI
        gdb.register_window_type(_NAME, lambda window: _Window(window, context))
        gdb.execute(f"tui new-layout {_NAME} src 3 {_NAME} 2 status 0 cmd 3")
