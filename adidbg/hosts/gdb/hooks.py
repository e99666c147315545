"""Python callbacks as gdb's `hook-COMMAND`, for the moments that have no event."""

from collections.abc import Callable

import gdb

_callbacks: dict[str, Callable[[], None]] = {}


def hook(command: str, callback: Callable[[], None]) -> None:
    """Gives way to a hook of the user's, so nothing essential may depend on it."""
    try:
        gdb.execute(f"show user hook-{command}", to_string=True)
    except gdb.error:
        _callbacks[command] = callback
        call = f"python __import__('sys').modules[{__name__!r}].run({command!r})"
        gdb.execute(f"define hook-{command}\n{call}\nend")


def run(command: str) -> None:
    _callbacks[command]()
