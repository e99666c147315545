"""Shows a slow engine's progress on one terminal line, which each update overwrites."""

import contextlib
import os


def show_progress(text: str) -> None:
    """Not through a debugger's own output, which would take the terminal from the program."""
    if os.isatty(2):
        with contextlib.suppress(OSError):
            os.write(2, f"\r\x1b[K{text and 'adidbg: '}{text}\r".encode())
