"""Starts a worker process, gives it patches to make, and follows it without ever waiting for it."""

import _socket as socket
import marshal
import os
import select
import struct
import sys
import time

from adidbg.lean import Enum, NamedTuple, Sequence, signal, suppress
from adidbg.verbose import verbose

# In the worker. Its stdout and stderr are that socket too, so that a traceback comes as messages.
SOCKET_FD = 1
QUEUE_FD = 3
_MESSAGE_LIMIT = 1 << 16
_MOST_FILES = 2
_FD = struct.Struct("i")
_FLUSH_MILLISECONDS = 500  # for an idle worker to store what it has, and end
# Those who check a Python set these for it. The first alone slows the patcher by a quarter.
_SLOW_PYTHON = ("PYTHONMALLOC", "PYTHONDEVMODE", "PYTHONTRACEMALLOC")
# With this a traceback starts with an empty write, which on the socket would read as its end.
_WITHHELD = (*_SLOW_PYTHON, "PYTHONUNBUFFERED")


class WorkerSetup(NamedTuple):
    """Every field can be written as a literal."""

    variant: tuple[bool, bool, str, bool, bool, bool, bool]
    cache_root: str | None
    version: str | None
    number: int | None  # in the queue, if it makes lazy patches


class PatchJob(NamedTuple):
    """It comes with a descriptor of the ELF file."""

    path: str
    key: str  # the name under which a whole patch is wanted in the cache
    skip: str | None  # why that is to have no checks
    identity: str | None  # the file's, if a lazy patch will do


class Message(Enum):
    """Those to the worker are marshalled, and those from it are this word and a text."""

    JOB = "job"  # a PatchJob
    KEEP = "keep"  # a file's identity and path; it comes with the file and its lazy patch
    PROGRESS = "progress"
    VERBOSE = "verbose"
    UNSTORED = "unstored"
    REFUSED = "refused"  # the file is at fault
    FAILED = "failed"
    DONE = "done"  # it comes with the patch
    STOPPED = "stopped"  # a lazy patch cannot be extended: the module's path, a NUL, and the reason


def send(connection: socket.socket, message: bytes, files: Sequence[int] = ()) -> None:
    rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, b"".join(map(_FD.pack, files)))]
    connection.sendmsg([message], rights if files else [], socket.MSG_NOSIGNAL)


def receive(
    connection: socket.socket, flags: int = 0, limit: int = _MESSAGE_LIMIT
) -> tuple[bytes, list[int]]:
    """The message is empty at the end. The caller must close the descriptors."""
    room = socket.CMSG_SPACE(_MOST_FILES * _FD.size)
    message, attached, _, _ = connection.recvmsg(limit, room, flags | socket.MSG_CMSG_CLOEXEC)
    rights = (data for _, kind, data in attached if kind == socket.SCM_RIGHTS)
    return message, [fd for data in rights for (fd,) in _FD.iter_unpack(data)]


def _environment() -> dict[str, str]:
    environment = {name: text for name, text in os.environ.items() if name not in _WITHHELD}
    # With huge pages, a large library is read into memory in a quarter of the time.
    tunables = filter(None, (environment.get("GLIBC_TUNABLES"), "glibc.malloc.hugetlb=1"))
    return environment | {"GLIBC_TUNABLES": ":".join(tunables)}


def _spawn(setup: WorkerSetup, descriptors: dict[int, int]) -> int:
    import fcntl

    # With -m, a file in the current directory could stand in for one of the modules.
    start = f"import sys; sys.path[:] = {sys.path!a}"
    work = f"from adidbg.patch.delivery.worker import WorkerSetup, main; main({setup!a})"
    command = [sys.executable, "-S", "-c", f"{start}; {work}"]
    # Copies above the targets, so that no dup2 overwrites the source of a later one.
    high = {to: fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 10) for to, fd in descriptors.items()}
    try:
        return os.posix_spawn(
            command[0],
            command,
            _environment(),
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
    """Call `read` whenever `fileno` is readable. The worker does one job at a time."""

    def __init__(self, setup: WorkerSetup, queue: int | None) -> None:
        self.number = setup.number
        self.is_ready = False  # it has loaded the patcher, and said which
        self.job: PatchJob | None = None
        self.started = 0.0
        self.fraction = 0.0
        self.last_words = "the patcher was killed"
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        try:
            descriptors = {SOCKET_FD: theirs.fileno(), 2: theirs.fileno()}
            self.pid = _spawn(setup, descriptors | ({} if queue is None else {QUEUE_FD: queue}))
        except OSError:
            self._socket.close()
            raise
        finally:
            theirs.close()

    def fileno(self) -> int:
        return self._socket.fileno()

    def start(self, job: PatchJob, file: int) -> None:
        self.job, self.started, self.fraction = job, time.monotonic(), 0.0
        self.tell(Message.JOB, tuple(job), [file])

    def tell(self, kind: Message, values: tuple[str | None, ...], files: Sequence[int]) -> None:
        with suppress(OSError):  # `read` will find that it has ended
            send(self._socket, marshal.dumps((kind.value, *values)), files)

    def read(self) -> tuple[Message, str, list[int]] | None:
        """None once it has ended."""
        try:
            message, files = receive(self._socket)
        except ConnectionResetError:  # it left a job unread; its last messages come after this
            return Message.PROGRESS, "", []
        except ConnectionError:
            return None
        if not message:
            return None
        word, _, text = os.fsdecode(message).partition(" ")
        if word == Message.PROGRESS.value:
            self.fraction = float(text)
        elif word == Message.VERBOSE.value:
            self.is_ready = True
            verbose.say(text)
        elif word in {kind.value for kind in Message}:
            return Message(word), text, files
        else:  # the last line of a traceback names the exception
            for line in filter(str.strip, os.fsdecode(message).splitlines()):
                verbose.say(line)
                self.last_words = f"the patcher failed ({line}); {verbose.report_request()}"
        return Message.PROGRESS, "", files

    def dismiss(self) -> None:
        """An idle worker then stores what it has, and ends."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        """Ends the worker and its pool."""
        if not self.job and (self.is_ready or not self.number):
            self.dismiss()
            with suppress(OSError):
                poll = select.poll()
                poll.register(self._socket, select.POLLRDHUP)
                poll.poll(_FLUSH_MILLISECONDS)
        with suppress(ChildProcessError, ProcessLookupError):  # a launcher reaps all our children
            os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            os.killpg(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)
        self._socket.close()
