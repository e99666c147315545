"""Shows the progress of patching on stderr."""

import os
import time

from adidbg.lean import Collection, suppress
from adidbg.patch.delivery.jobs import WorkerHandle
from adidbg.render.words import printable

_BAR_AFTER_SECONDS = 0.3
_LINE_AFTER_SECONDS = 1.0
_HINT_AFTER_SECONDS = 120
_BAR_WIDTH = 20
_ERASE_LINE = "\r\x1b[K"


def _write(text: str) -> None:
    with suppress(OSError):
        os.write(2, text.encode())


class Progress:
    """A bar on a terminal; elsewhere, one line for each file that is slow to patch."""

    def __init__(self) -> None:
        self._terminal = os.isatty(2) and os.environ.get("TERM") != "dumb"
        self._bar = ""
        self._announced: set[str] = set()
        self._hinted: set[str] = set()

    def show(self, builds: Collection[WorkerHandle]) -> None:
        delay = _BAR_AFTER_SECONDS if self._terminal else _LINE_AFTER_SECONDS
        slow = [build for build in builds if time.monotonic() - build.started >= delay]
        if not slow:
            self.clear()
        elif self._terminal:
            self._draw(slow[0], len(builds) - 1)
        else:
            for path in {build.job.path for build in slow if build.job} - self._announced:
                self._announced.add(path)
                _write(f"adidbg: preparing checks for {printable(path)} (first use only)\n")
        for build in slow:
            path = build.job.path if build.job else ""
            if time.monotonic() - build.started >= _HINT_AFTER_SECONDS and path not in self._hinted:
                self._hinted.add(path)
                self.clear()
                name = printable(os.path.basename(path))
                _write(f"adidbg: {name} is large; to go without its checks, use --skip-module\n")

    def clear(self) -> None:
        if self._bar:
            self._bar = ""
            _write(_ERASE_LINE)

    def _draw(self, build: WorkerHandle, others: int) -> None:
        filled = "#" * int(build.fraction * _BAR_WIDTH)
        name = printable(os.path.basename(build.job.path if build.job else ""))
        bar = f"adidbg: [{filled:<{_BAR_WIDTH}}] preparing checks for {name}"
        bar += f" and {others} more" if others else ""
        with suppress(OSError):
            bar = bar[: (os.get_terminal_size(2).columns or 80) - 1]
        if bar != self._bar:
            self._bar = bar
            _write(_ERASE_LINE + bar)
