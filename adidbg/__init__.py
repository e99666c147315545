"""Finds heap errors in unmodified Linux programs and explains them."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adidbg.commands.scripting import Heap

__version__ = "0.1.0"


def current() -> "Heap":
    """The heap of the program that this gdb or lldb is debugging."""
    from adidbg.commands import scripting

    return scripting.current()
