"""Python callbacks as gdb's `hook-COMMAND`, for the moments that have no event."""

from collections.abc import Callable

import gdb

_callbacks: dict[str, Callable[[], None]] = {}


def hook(command: str, callback: Callable[[], None], *, after: bool = False) -> None:
    """Gives way to a hook of the user's, so nothing essential may depend on it."""
    name = f"hook{'post' * after}-{command}"
    try:
        gdb.execute(f"show user {name}", to_string=True)
    except gdb.error:
        _callbacks[command] = callback
        call = f"python __import__('sys').modules[{__name__!r}].run({command!r})"
        gdb.execute(f"define {name}\n{call}\nend")


def run(command: str) -> None:
    _callbacks[command]()
