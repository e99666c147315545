"""Writes adidbg's text, warnings and failures to gdb's console."""

from collections.abc import Iterable
from contextlib import suppress

import gdb

from adidbg.render.words import printable
from adidbg.session import failures

_LOST = ("Thread no longer exists", "Remote communication error", "Remote connection closed")


def show(lines: Iterable[str]) -> None:
    text = "".join(f"{line}\n" for line in lines)
    # gdb.write fails on what the host's character set lacks.
    charset = gdb.host_charset()
    gdb.write(text.encode(charset, "backslashreplace").decode(charset))


def _is_in_tui() -> bool:
    with suppress(gdb.error):  # gdb may be built without one
        return "Lines" in gdb.execute("info win", to_string=True)
    return False


def execute_shown(command: str) -> None:
    """What `gdb.execute` prints goes past the TUI, and lands on top of its windows."""
    if _is_in_tui():
        gdb.write(gdb.execute(command, to_string=True))
    else:
        gdb.execute(command)


def describe(error: Exception) -> str:
    if isinstance(error, RuntimeError) and str(error).startswith(_LOST):
        return "the thread or the connection to it is gone; run the program again"
    if isinstance(error, gdb.error):
        return printable(f"gdb refused: {str(error).rstrip('.')}; `adi status` shows what works")
    return failures.describe(error)


warn = failures.warner(show)
guarded = failures.Guard(show, describe)
