"""Starts a worker for one patch, and follows it without ever waiting for it."""

import os
import sys
import time

from adidbg.lean import Enum, ExitStack, NamedTuple, signal, suppress
from adidbg.verbose import verbose

FILE_FD = 3  # in the worker: the ELF file
PATCH_FD = 4  # and where it writes the patch


class PatchJob(NamedTuple):
    path: str
    key: str  # the name under which the patch is wanted in the cache
    variant: tuple[bool, bool, str, bool]  # its fields as literals, since this crosses an exec
    skip: str | None
    cache_root: str | None
    version: str | None


class Message(Enum):
    PROGRESS = "progress"
    UNSTORED = "unstored"
    REFUSED = "refused"  # the file is at fault
    FAILED = "failed"
    DONE = "done"


def _spawn(job: PatchJob, descriptors: dict[int, int]) -> int:
    import fcntl

    # With -m, a file in the current folder could stand in for one of the modules.
    start = f"import sys; sys.path[:] = {sys.path!a}"
    work = f"from adidbg.patch.delivery.worker import PatchJob, main; main({job!a})"
    command = [sys.executable, "-c", f"{start}; {work}"]
    # Copies above the targets, so that no dup2 overwrites the source of a later one.
    high = {to: fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 10) for to, fd in descriptors.items()}
    try:
        return os.posix_spawn(
            command[0],
            command,
            os.environ,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                *((os.POSIX_SPAWN_DUP2, fd, to) for to, fd in high.items()),
            ],
            setpgroup=0,  # a program may survive Ctrl-C, and still need its patch
            setsigmask=(),
        )
    finally:
        for fd in high.values():
            os.close(fd)


class WorkerHandle:
    """Call `read` whenever `pipe` is readable, until it returns False; then `close`."""

    def __init__(self, job: PatchJob, file: int) -> None:
        self.job = job
        self.started = time.monotonic()
        self.fraction = 0.0
        self.done = False
        self.unstored: str | None = None  # why the cache did not take the patch
        self.failure = "the patcher was killed"  # means something only if it ends undone
        self.refused = False  # it ended undone because of the file, and not of adidbg
        self._text = b""
        self._ended = False
        with ExitStack() as on_failure:
            self.patch = os.memfd_create("adidbg-patch")
            on_failure.callback(os.close, self.patch)
            self.pipe, writer = os.pipe()
            on_failure.callback(os.close, self.pipe)
            try:
                self.pid = _spawn(job, {1: writer, 2: writer, FILE_FD: file, PATCH_FD: self.patch})
            finally:
                os.close(writer)
            on_failure.pop_all()

    def read(self) -> bool:
        data = os.read(self.pipe, 1 << 16)
        *lines, self._text = (self._text + data).split(b"\n")
        for line in map(os.fsdecode, filter(None, lines)):
            word, _, text = line.partition(" ")
            if word == Message.PROGRESS.value:
                self.fraction = float(text)
            elif word == Message.UNSTORED.value:
                self.unstored = text
            elif word == Message.DONE.value:
                self.done = True
            elif word in (Message.FAILED.value, Message.REFUSED.value):
                self.failure, self.refused = text, word == Message.REFUSED.value
            else:  # the last line of a traceback names the exception
                verbose.say(line)
                self.failure = f"the patcher failed ({line}); {verbose.report_request()}"
        self._ended = not data
        return not (self._ended or self.done)

    def close(self) -> None:
        """Ends the worker and its pool. The caller takes over `patch`."""
        if not self._ended:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        with suppress(ChildProcessError):  # a launcher reaps all of our children
            os.waitpid(self.pid, 0)
        os.close(self.pipe)
