"""A real terminal: a tmux server of its own, with one pane."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from support.programs import TIMEOUT_SECONDS, run


class Pane:
    def __init__(self, socket: Path) -> None:
        self._tmux = ["tmux", "-u", "-f", os.devnull, "-S", str(socket)]

    def tmux(self, *words: str | Path, **options) -> str:
        return run([*self._tmux, *words], check=True, **options).stdout

    def type(self, line: str) -> None:
        self.tmux("send-keys", "-l", line)
        self.tmux("send-keys", "Enter")

    def screen(self, *, colors: bool = False) -> str:
        return self.tmux("capture-pane", "-p", *["-e", "-N"] * colors)

    def await_text(self, *texts: str) -> str:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not all(text in (screen := self.screen()) for text in texts):
            assert time.monotonic() < deadline, screen
            time.sleep(0.1)
        return screen


@contextmanager
def terminal(argv: Sequence[str | Path], folder: Path, columns: int, rows: int) -> Iterator[Pane]:
    pane = Pane(folder / "tmux")
    environment = os.environ | {"DEBUGINFOD_URLS": "", "LANG": "C.UTF-8"}
    size = ["-x", str(columns), "-y", str(rows)]
    limited = ["timeout", "--foreground", str(2 * TIMEOUT_SECONDS), *argv]
    pane.tmux("new-session", "-d", *size, "-c", folder, *limited, env=environment)
    try:
        yield pane
    finally:
        pane.tmux("kill-server")
