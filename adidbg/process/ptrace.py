"""ptrace: stops threads, and reads and writes registers and memory. Every wait has a timeout."""

import contextlib
import ctypes
import errno
import os
import signal
import time
from collections.abc import Iterable, Mapping
from enum import Enum, IntEnum, auto

from adidbg import arch
from adidbg.arch import linux
from adidbg.elf.notes import NoteType, register_set
from adidbg.errors import AdidbgError
from adidbg.process import procfs
from adidbg.target import read_process

_WORD = 1 << 64
_ERRNO_LIMIT = 4096
_MARK_SYSCALLS, _TRACE_EXEC = 0x1, 0x10
_EVENT_EXEC, _EVENT_STOP = 4, 128
_SYSCALL_TRAP = signal.SIGTRAP | 0x80
_ALL_CHILDREN = 0x4000_0000
_PR_SET_PTRACER = 0x5961_6D61
_LARGEST_REGISTER_SET = 1 << 16
_TIMEOUT_SECONDS = 10

ERESTARTSYS, ERESTARTNOINTR, ERESTARTNOHAND, ERESTART_RESTARTBLOCK = 512, 513, 514, 516


class PtraceRequest(IntEnum):
    PEEKUSER = 3
    POKEUSER = 6
    CONT = 7
    SETREGS = 13
    DETACH = 17
    SYSCALL = 24
    GETSIGINFO = 0x4202
    GETREGSET = 0x4204
    SEIZE = 0x4206
    INTERRUPT = 0x4207
    GETSIGMASK = 0x420A
    SETSIGMASK = 0x420B


class Stop(Enum):
    INTERRUPTED = auto()
    SUSPENDED = auto()  # by job control
    SYSCALL = auto()
    EXEC = auto()
    GONE = auto()


_libc = ctypes.CDLL(None, use_errno=True)
_libc.ptrace.argtypes = (ctypes.c_long, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p)
_libc.ptrace.restype = ctypes.c_long


def ptrace(request: PtraceRequest, tid: int, address: int = 0, data: object = 0) -> int:
    ctypes.set_errno(0)
    result: int = _libc.ptrace(request, tid, address, data)
    if result == -1 and (number := ctypes.get_errno()):
        raise OSError(number, os.strerror(number))
    return result


def allow_tracer(pid: int) -> None:
    """Yama would let only our ancestors trace us. This lets `pid` and its descendants."""
    _libc.prctl(*map(ctypes.c_ulong, (_PR_SET_PTRACER, pid, 0, 0, 0)))


def syscall_error(registers: Mapping[str, int]) -> int:
    """The errno of the system call that a stopped thread is in, or 0."""
    in_call = registers[linux.CURRENT_SYSCALL] <= _WORD - _ERRNO_LIMIT
    error = _WORD - registers[arch.RETURN_VALUE]
    return error if in_call and error < _ERRNO_LIMIT else 0


class ProcessMemory:
    """Stays with one program: after an exec or the process's end, nothing can be read."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        try:
            self._fd = os.open(f"/proc/{pid}/mem", os.O_RDWR)
        except PermissionError:
            raise procfs.refusal(pid) from None
        except OSError:
            raise procfs.gone(pid) from None

    def read(self, address: int, size: int) -> bytes:
        return read_process(self._fd, address, size)

    def write(self, address: int, data: bytes) -> None:
        with contextlib.suppress(OSError):
            if os.pwrite(self._fd, data, address) == len(data):
                return
        raise AdidbgError(
            f"the memory of process {self._pid} cannot be written at {address:#x}",
            "see that it is still there, and that the kernel lets debuggers set breakpoints",
        )

    def close(self) -> None:
        os.close(self._fd)


class Tracee:
    """A traced thread. The system lets go of it when we end, whatever state it is in."""

    def __init__(self, tid: int) -> None:
        self.tid = tid
        ptrace(PtraceRequest.SEIZE, tid, 0, _MARK_SYSCALLS | _TRACE_EXEC)

    def interrupt(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            ptrace(PtraceRequest.INTERRUPT, self.tid)

    def resume(self) -> None:
        ptrace(PtraceRequest.CONT, self.tid)

    def detach(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            ptrace(PtraceRequest.DETACH, self.tid)

    def run_to_syscall(self) -> Stop:
        """To the next entry or exit. For a tracer of one thread, whose id an exec may change."""
        ptrace(PtraceRequest.SYSCALL, self.tid)
        return self.wait(PtraceRequest.SYSCALL, any_thread=True)

    def wait(
        self, resume_with: PtraceRequest = PtraceRequest.CONT, *, any_thread: bool = False
    ) -> Stop:
        """Signals that come first are delivered."""
        deadline, pause = time.monotonic() + _TIMEOUT_SECONDS, 1e-5
        while time.monotonic() < deadline:
            try:
                tid, status = os.waitpid(-1 if any_thread else self.tid, os.WNOHANG | _ALL_CHILDREN)
            except ChildProcessError:
                return Stop.GONE
            if not tid:
                time.sleep(pause := min(pause * 1.5, 0.01))
                continue
            number, event = os.WSTOPSIG(status), status >> 16
            if event == _EVENT_EXEC:
                self.tid = tid
                return Stop.EXEC
            if tid != self.tid:
                continue
            if not os.WIFSTOPPED(status):
                return Stop.GONE
            if event == _EVENT_STOP:
                return Stop.INTERRUPTED if number == signal.SIGTRAP else Stop.SUSPENDED
            if number == _SYSCALL_TRAP:
                return Stop.SYSCALL
            with contextlib.suppress(ProcessLookupError):
                # Any stop uses up an interrupt.
                if resume_with is PtraceRequest.CONT:
                    self.interrupt()
                ptrace(resume_with, tid, 0, number)
        raise AdidbgError(
            f"thread {self.tid} did not stop within {_TIMEOUT_SECONDS} seconds",
            "try again when it is not waiting for a disk, or for a child of vfork",
        )

    def registers(self) -> dict[str, int]:
        values = register_set().unpack(self.register_set(NoteType.PRSTATUS))
        return dict(zip(arch.KERNEL_REGISTERS, values, strict=True))

    def register_set(self, note_type: int) -> bytes:
        """As a core's note of this type has it."""
        buffer = ctypes.create_string_buffer(_LARGEST_REGISTER_SET)
        vector = (ctypes.c_ulong * 2)(ctypes.addressof(buffer), len(buffer))
        ptrace(PtraceRequest.GETREGSET, self.tid, note_type, vector)
        return buffer.raw[: vector[1]]

    def set_registers(self, values: Mapping[str, int]) -> None:
        data = register_set().pack(*(values[name] % _WORD for name in arch.KERNEL_REGISTERS))
        ptrace(PtraceRequest.SETREGS, self.tid, 0, data)

    def signal_mask(self) -> int:
        mask = ctypes.c_uint64()
        ptrace(PtraceRequest.GETSIGMASK, self.tid, 8, ctypes.byref(mask))
        return mask.value

    def block_signals(self) -> None:
        ptrace(PtraceRequest.SETSIGMASK, self.tid, 8, ctypes.byref(ctypes.c_uint64(_WORD - 1)))

    def hide_interruption(self) -> None:
        """epoll_wait and a few others fail when a thread merely stops. This has them start again,
        unless a signal handler runs first."""
        if arch.MACHINE == arch.AARCH64:
            return  # the result has replaced the first argument, and ptrace does not give that
        values = self.registers()
        is_close = values[linux.CURRENT_SYSCALL] == linux.SYS_CLOSE
        if syscall_error(values) == errno.EINTR and not is_close:
            self.set_registers(values | {arch.RETURN_VALUE: -ERESTARTNOHAND})


class Tracees:
    """All the threads of a process, the main one first."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._threads: dict[int, Tracee] = {}

    def all(self) -> list[Tracee]:
        return list(self._threads.values())

    def stop(self, running: Iterable[Tracee] = ()) -> None:
        """Stops `running`, and any thread that is not traced yet."""
        pending = list(running)
        # A listing is whole only if no thread was running while it was made.
        while pending := pending + self._seize_new():
            for thread in pending:
                thread.interrupt()
                self._await(thread)
            pending = []

    def close(self) -> None:
        while self._threads:
            self._threads.popitem()[1].detach()

    def _await(self, thread: Tracee) -> None:
        stop = thread.wait()
        if stop is Stop.INTERRUPTED:
            thread.hide_interruption()
        elif stop is Stop.SUSPENDED:
            raise AdidbgError(
                f"process {self._pid} is suspended", f"resume it with `kill -CONT {self._pid}`"
            )
        elif stop is Stop.EXEC:
            raise AdidbgError(f"process {self._pid} has just executed a program", "try again")
        elif thread.tid == self._pid:
            raise procfs.gone(self._pid)
        else:
            del self._threads[thread.tid]

    def _seize_new(self) -> list[Tracee]:
        try:
            tids = [int(name) for name in os.listdir(f"/proc/{self._pid}/task")]
        except OSError:
            raise procfs.gone(self._pid) from None
        seized = []
        for tid in (tid for tid in tids if tid not in self._threads):
            try:
                self._threads[tid] = Tracee(tid)
            except OSError:
                if tid == self._pid or not _is_ending(tid):
                    raise procfs.refusal(tid) from None
            else:
                seized.append(self._threads[tid])
        return seized


def _is_ending(tid: int) -> bool:
    try:
        return procfs.status(tid)["State"].startswith(("Z", "X"))
    except AdidbgError:
        return True
