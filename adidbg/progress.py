"""Shows the progress of slow work on one terminal line, which each update overwrites."""

import contextlib
import os
import time
from collections.abc import Iterator

_FIRST_AFTER, _THEN_EVERY = 0.3, 0.1  # seconds


def show_progress(text: str) -> None:
    """Not through a debugger's own output, which would take the terminal from the program."""
    if os.isatty(2):
        with contextlib.suppress(OSError):
            os.write(2, f"\r\x1b[K{text and 'adidbg: '}{text}\r".encode())


class _CommandProgress:
    """Long loops report here. It shows only during a command, and once that has taken a while."""

    def __init__(self) -> None:
        self._due: float | None = None
        self._shown = False

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        self._due, self._shown = time.monotonic() + _FIRST_AFTER, False
        try:
            yield
        finally:
            self._due = None
            if self._shown:
                show_progress("")

    def report(self, work: str, done: int, total: int | None = None) -> None:
        if self._due is not None and (now := time.monotonic()) >= self._due:
            self._due, self._shown = now + _THEN_EVERY, True
            show_progress(f"{work}: {100 * done // total}%" if total else f"{work}: {done:,}")


PROGRESS = _CommandProgress()
