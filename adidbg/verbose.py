"""What `-v` and ADIDBG_DEBUG add to stderr. Importing `logging` would slow every run's start."""

import os
import time

from adidbg.lean import suppress

VARIABLE = "ADIDBG_DEBUG"


class _Logger:
    def __init__(self) -> None:
        self.on = os.environ.get(VARIABLE, "") not in ("", "0")
        self._started = time.monotonic()

    def say(self, text: str) -> None:
        if self.on:
            mark = f"adidbg[{os.getpid()}] {time.monotonic() - self._started:.3f}"
            lines = (line if line.isprintable() else ascii(line) for line in text.split("\n"))
            with suppress(OSError):
                os.write(2, "".join(f"{mark}: {line}\n" for line in lines).encode())

    def traceback(self, error: BaseException) -> None:
        if self.on:
            import traceback

            self.say("".join(traceback.format_exception(error)).rstrip("\n"))

    def report_request(self) -> str:
        """What to do about an internal error."""
        if self.on:
            return "please report this, with its traceback"
        return f"please report this, with the traceback that `adidbg -v` or {VARIABLE}=1 gives"


verbose = _Logger()
