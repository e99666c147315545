"""Runs the program in the process that was launched, so that it has that process id.

adidbg goes on in a grandchild, which the program cannot take for a child of its own. The runtime
holds the program at its end until adidbg has written the report and chosen the exit status.
"""

import _thread
import marshal
import os
import resource
import select

from adidbg.abi.layout import offset_of, size_of
from adidbg.abi.spool import (
    HANDSHAKE_MIN_SPOOL,
    SPOOL_NAME,
    SPOOL_SIZE,
    Ending,
    Handshake,
    RunVerdict,
)
from adidbg.config import Config
from adidbg.errors import STATUS_FAILED, AdidbgError
from adidbg.lean import Mapping, NoReturn, Sequence, signal, suppress
from adidbg.outcome import Exit, Report
from adidbg.process.preflight import examine, find_program, is_static
from adidbg.run.launcher import SignalState, describe_failure, execute, failure_to_run, take_signals

_BEAT_MILLISECONDS = 50
_STATE, _PARENT, _START_TIME, _EXIT_CODE = 0, 1, 19, 49  # in /proc/PID/stat, after the name
_PIDFD_GET_INFO, _PIDFD_INFO_EXIT, _PIDFD_INFO_SIZE = 0xC040_FF0B, 8, 64


def _stat(pid: int) -> list[bytes]:
    """Empty if there is no such process."""
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()
    return []


def _has_mapped(pid: int, path: bytes) -> bool:
    with suppress(OSError), open(f"/proc/{pid}/maps", "rb") as file:
        return path in file.read()
    return False


def _can_hold(config: Config, name: str) -> bool:
    """Whether the runtime is sure to start in the program, and nothing needs to be its parent."""
    largest_file = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return not (
        config.only
        or config.emulator
        or config.needs_debugger
        or config.dump
        or config.on_error not in ("continue", "exit")
        or os.getpid() == 1  # every orphan is its child
        or not _stat(os.getpid())
        or 0 <= largest_file < SPOOL_SIZE
        or is_static(examine(find_program(name)))
    )


def _await_order(orders: int, failures: int, signals: SignalState) -> NoReturn:
    """In the launched process. An order is a program to execute, or else an exit status."""
    with suppress(EOFError), open(orders, "rb") as pipe:
        while isinstance(order := marshal.load(pipe), tuple):
            path, command, variables, address_space = order
            try:
                execute(path, command, variables, address_space, signals)
            except Exception as error:
                os.write(failures, os.fsencode(describe_failure(error)))
                os.close(failures)
        os._exit(order)
    os._exit(STATUS_FAILED)


class LaunchedProgram:
    """Has the attributes of a `Program`, once it is started.

    `code` is set when the process is about to end, and is then waiting for `release`.
    """

    def __init__(self, pid: int, handle: int, orders: int, failures: int) -> None:
        self.pid = pid
        self.code: int | None = None
        self._leaving: Ending | None = None
        self.ended, self._ended_writer = os.pipe()
        self._handle, self._orders, self._failures = handle, orders, failures
        self._start_time = int((_stat(pid) or _stat(os.getpid()))[_START_TIME])
        self._spool = self._handshake = -1
        self._spool_path = b""
        self._is_held = self._is_started = self._is_cut_short = self._is_code_lost = False
        self._lock = _thread.allocate_lock()

    @classmethod
    def split(cls, config: Config, name: str) -> "LaunchedProgram | None":
        """Returns in the grandchild; or None, in this process, if the program must be a child."""
        pid = os.getpid()
        try:
            if not _can_hold(config, name):
                return None
            handle = os.pidfd_open(pid)
        except (AdidbgError, OSError, AttributeError):
            return None
        (orders, order_writer), (failures, failure_writer) = os.pipe(), os.pipe()
        signals = take_signals()
        if middle := os.fork():
            os.close(order_writer)
            os.waitpid(middle, 0)
            signal.sigtimedwait({signal.SIGCHLD}, 0)  # the program must not find it pending
            _await_order(orders, failure_writer, signals)
        if os.fork():
            os._exit(0)
        os.close(orders)
        os.close(failure_writer)
        return cls(pid, handle, order_writer, failures)

    def start(
        self,
        path: str,
        command: Sequence[str],
        variables: Mapping[str, str],
        address_space: tuple[int, int],
        directory: str,
    ) -> "LaunchedProgram":
        self._spool_path = os.fsencode(f"/{os.path.basename(directory)}/{SPOOL_NAME}")
        self._spool = os.open(f"{directory}/{SPOOL_NAME}", os.O_RDWR)
        size = os.fstat(self._spool).st_size
        if size < HANDSHAKE_MIN_SPOOL:
            raise AdidbgError(f"there is no room in {directory}", "make room, or set TMPDIR")
        self._handshake = size - size_of(Handshake)
        self._order((path, list(command), dict(variables), address_space))
        with open(self._failures, "rb") as pipe:
            if problem := os.fsdecode(pipe.read()):
                raise failure_to_run(path, problem)
        self._is_started = True
        _thread.start_new_thread(self._watch, ())
        return self

    def poll(self) -> Ending | None:
        """Learns whether the process is ending. Returns how it waits to leave, if it does."""
        with self._lock:
            at = self._handshake + offset_of(Handshake, "ending")
            ending = int.from_bytes(os.pread(self._spool, 4, at), "little")
            if not ending or self.code is not None:
                return self._leaving
            self._store("ending", 0)
            kind, value = Ending(ending & ~0xFF), ending & 0xFF
            if kind in (Ending.EXIT, Ending.SIGNAL):
                self._end(value if kind is Ending.EXIT else -value)
            else:
                self._leaving = kind
            return self._leaving

    def cannot_check(self, execs: Mapping[int, str]) -> bool:
        """Of the program that it is about to execute. One that cannot be run is no matter."""
        try:
            examine(execs.get(self.pid, ""))
        except AdidbgError as error:
            return error.status == STATUS_FAILED
        return False

    def cut_short(self) -> None:
        self._is_cut_short = True
        self._end(STATUS_FAILED)

    def let_leave(self) -> None:
        self._leaving = None
        self._store("verdict", RunVerdict.GO_ON)

    def amended(self, report: Report) -> Report:
        """With what became of the launched process, if it did not simply end."""
        if self._is_cut_short:
            warning = "the run was ended before a program that is not checked could set its status"
        elif not self._is_held and (report.unique or report.failure):
            warning = "the exit status does not show the errors: the program's end was not seen"
        else:
            warning = None
        return report._replace(
            exit=None if self._is_code_lost else report.exit,
            warnings=(*report.warnings, *filter(None, [warning])),
        )

    def release(self, status: int) -> None:
        """Ends the process. If this is the status of the signal that it has, it dies of that."""
        if not self._is_started:
            self._order(status)
        elif self.code and self.code < 0 and status == Exit(None, -self.code).status:
            self._store("verdict", RunVerdict.GO_ON)
        else:
            self._store("verdict", RunVerdict.EXIT | status)

    def survivors(self) -> set[int]:
        """The program's children that still run, and checked processes that have left it."""
        found = set()
        for pid in map(int, filter(str.isdecimal, os.listdir("/proc"))):
            stat = _stat(pid) if pid != self.pid else []
            if not stat or stat[_STATE] == b"Z" or int(stat[_START_TIME]) < self._start_time:
                continue
            if int(stat[_PARENT]) == self.pid or _has_mapped(pid, self._spool_path):
                found.add(pid)
        return found

    def _end(self, code: int, *, is_held: bool = True) -> None:
        self._is_held, self._leaving = is_held, None
        self.code = code
        os.write(self._ended_writer, b"\0")

    def _order(self, order: object) -> None:
        with suppress(OSError), open(self._orders, "wb", closefd=False) as pipe:
            pipe.write(marshal.dumps(order))  # type: ignore[arg-type]

    def _store(self, field: str, value: int) -> None:
        at = self._handshake + offset_of(Handshake, field)
        with suppress(OSError):
            os.pwrite(self._spool, value.to_bytes(4, "little"), at)

    def _watch(self) -> None:
        poll, beats = select.poll(), 0
        poll.register(self._handle, select.POLLIN)
        while not poll.poll(_BEAT_MILLISECONDS):
            beats += 1
            self._store("alive", beats % (1 << 32))
            with suppress(OSError, ValueError):  # a wild write can reach the spool
                self.poll()
        with self._lock:
            if self.code is None:
                status = self._wait_status()
                self._is_code_lost = status is None
                code = STATUS_FAILED if status is None else os.waitstatus_to_exitcode(status)
                self._end(code, is_held=False)

    def _wait_status(self) -> int | None:
        """/proc has it until the parent has taken it, and since Linux 6.15 the pidfd afterwards."""
        import fcntl

        stat = _stat(self.pid)
        if stat and stat[_STATE] == b"Z" and int(stat[_START_TIME]) == self._start_time:
            return int(stat[_EXIT_CODE])
        info = bytearray(_PIDFD_INFO_EXIT.to_bytes(_PIDFD_INFO_SIZE, "little"))
        with suppress(OSError):
            fcntl.ioctl(self._handle, _PIDFD_GET_INFO, info)
            return int.from_bytes(info[-4:], "little") if info[0] & _PIDFD_INFO_EXIT else None
        return None
