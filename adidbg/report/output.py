"""Where reports go."""

import os
import select
import stat
from collections.abc import Iterable

from adidbg.errors import AdidbgError

_STREAMS = {"-": 1, "/dev/stdout": 1, "/dev/stderr": 2}


class Output:
    """A report's destination, opened before the program runs. A path of None is stderr.

    A failed write is only noted in `problem`, because the program must be seen to its end.
    """

    def __init__(self, path: str | None) -> None:
        self.name = path or "stderr"
        self.problem: AdidbgError | None = None
        # Opening these again would truncate, or write over, what the program puts there.
        self.is_stream = path is None or path in _STREAMS
        if path is None or path in _STREAMS:
            self._fd = _STREAMS.get(path or "", 2)
            return
        try:
            self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        except OSError as error:
            raise self._refusal(error) from None

    @staticmethod
    def names_stream(path: str) -> bool:
        return path in _STREAMS or path.startswith(("/dev/fd/", "/proc/self/fd/"))

    def is_file(self, path: str | None) -> bool:
        """Whether this is the regular file at `path`."""
        try:
            status = os.fstat(self._fd)
            same = path is not None and os.path.samestat(status, os.stat(path))
        except OSError:
            return False
        return same and stat.S_ISREG(status.st_mode) and not self.is_stream

    def shares_stderr(self) -> bool:
        try:
            return os.path.sameopenfile(self._fd, 2)
        except OSError:
            return False

    def empty(self) -> None:
        if not self.is_stream and stat.S_ISREG(os.fstat(self._fd).st_mode):
            os.ftruncate(self._fd, 0)
            self.problem = None

    def write(self, lines: Iterable[str]) -> None:
        data = "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")
        while data and not self.problem:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:  # the program shares the stream, and may make it non-blocking
                select.select([], [self._fd], [])
            except OSError as error:
                self.problem = self._refusal(error)

    def _refusal(self, error: OSError) -> AdidbgError:
        return AdidbgError(
            f"the report cannot be written to {self.name} ({error.strerror})",
            "choose a file that you can write, in a directory that exists and has room",
        )
