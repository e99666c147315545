"""Makes a process execute an InjectRequest, by diverting its threads into the runtime by ptrace.

Each step leaves the process able to run on by itself, so adidbg may be killed between any two.
"""

import contextlib
import errno
import struct
import time
from collections.abc import Sequence

from adidbg import arch
from adidbg.abi.inject import Interruption, Task
from adidbg.abi.memory_map import CHECK_TABLE_AT, STATE_ADDRESSES
from adidbg.abi.patch import RED_ZONE
from adidbg.arch import linux
from adidbg.errors import AdidbgError
from adidbg.process import procfs, ptrace
from adidbg.process.ptrace import ProcessMemory, Stop, Tracee, Tracees, syscall_error
from adidbg.process.runtime_image import AttachInfo, Injector, runtime_address, runtime_span

_RESTARTS = {
    ptrace.ERESTARTSYS: Interruption.UNLESS_RESTARTING,
    ptrace.ERESTARTNOINTR: Interruption.HARMLESS,
    ptrace.ERESTARTNOHAND: Interruption.ENDS_CALL,
    ptrace.ERESTART_RESTARTBLOCK: Interruption.ENDS_CALL,
}
# A diverted thread's stack pointer points at its signal mask and then these; the red zone is next.
_FRAME = (*arch.CONTEXT_REGISTERS[:-2], arch.FLAGS_REGISTER, arch.PC)
# glibc lets no program block this signal; the runtime does while it holds a lock.
_LOCK_HOLDERS_BLOCK = 1 << 33 - 1
_WAIT_SECONDS = 10
_STEP_SECONDS = 0.002


class _DivertedThread:
    """A stopped thread, and the state that it is to go back to."""

    def __init__(self, thread: Tracee, memory: ProcessMemory) -> None:
        self.thread = thread
        self.registers = values = thread.registers()
        self.interruption = Interruption.HARMLESS
        reason = syscall_error(values)
        if reason in _RESTARTS:  # as the kernel would do next
            self.interruption = _RESTARTS[reason]
            number = values[linux.CURRENT_SYSCALL]
            resumed = reason == ptrace.ERESTART_RESTARTBLOCK
            values[linux.SYSCALL_NUMBER] = linux.SYS_RESTART_SYSCALL if resumed else number
            values["resumed_call"] = number if resumed else 0
            values[arch.PC] -= linux.SYSCALL_SIZE
        saved = (thread.signal_mask(), *(values[name] for name in _FRAME))
        frame = struct.pack(f"<{len(saved)}Q", *saved)
        self._frame = values[arch.SP] - RED_ZONE - len(frame)
        memory.write(self._frame, frame)

    def divert(self, pc: int, *arguments: int) -> None:
        call = dict(zip(arch.ARGUMENTS, arguments, strict=False))
        place = {arch.PC: pc, arch.SP: self._frame, linux.CURRENT_SYSCALL: -1}
        self.thread.set_registers(self.registers | call | place)
        self.thread.block_signals()


def _map_runtime(pid: int, injector: Injector, held: _DivertedThread) -> None:
    shift = injector.place_bootstrap()
    held.divert(runtime_address("adi_foothold") + shift, *injector.mmap_arguments())
    result = -errno.ENOSYS % (1 << 64)  # what the kernel shows at a call's entry
    for _ in ("entry", "exit"):
        while (stop := held.thread.run_to_syscall()) in (Stop.INTERRUPTED, Stop.SUSPENDED):
            pass
        if stop is not Stop.SYSCALL:
            raise procfs.gone(pid)
        result = held.thread.registers()[arch.RETURN_VALUE]
    injector.require_mapped(result)


def divert(
    pid: int,
    memory: ProcessMemory,
    injector: Injector,
    threads: Sequence[Tracee],
    task: Task,
    start: AttachInfo | None = None,
) -> None:
    """The request is executed once the threads are resumed."""
    diverted = [_DivertedThread(thread, memory) for thread in threads]
    if not injector.is_mapped:
        _map_runtime(pid, injector, diverted[0])
    if not injector.request:
        injector.load()
    if task is Task.ATTACH:
        injector.hook_loader()
    round_ = injector.write_request(task, [held.registers for held in diverted], start)
    entry = runtime_address("adi_guest_entry")
    for index, held in enumerate(diverted):
        held.divert(entry, round_, index, held.interruption)
    injector.release(round_)


def _may_hold_lock(thread: Tracee) -> bool:
    in_runtime = thread.registers()[arch.PC] in runtime_span()
    return in_runtime and bool(thread.signal_mask() & _LOCK_HOLDERS_BLOCK)


def _wait_until_safe(pid: int, threads: Tracees, memory: ProcessMemory) -> Injector:
    """Lets threads run on until a request is safe."""
    deadline = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < deadline:
        injector = Injector(pid, memory)
        busy = threads.all() if injector.is_busy() else list(filter(_may_hold_lock, threads.all()))
        if not busy:
            return injector
        for thread in busy:
            thread.resume()
        time.sleep(_STEP_SECONDS)
        threads.stop(busy)
    raise AdidbgError(f"process {pid} is busy loading libraries, or forking", "try again")


def _require_unused_gs(pid: int, threads: Sequence[Tracee]) -> None:
    unused = {0, *(state + CHECK_TABLE_AT for state in STATE_ADDRESSES)}
    if any(thread.registers()[linux.SPARE_SEGMENT] not in unused for thread in threads):
        raise AdidbgError(f"process {pid} has set gs, which the checks use", "give --no-gs")


def send_request(pid: int, task: Task, start: AttachInfo | None = None) -> ProcessMemory:
    """Returns when no thread is traced any more. The outcome is then still to come."""
    with contextlib.closing(Tracees(pid)) as threads:
        try:
            threads.stop()
            memory = ProcessMemory(pid)
            injector = _wait_until_safe(pid, threads, memory)
            if start and start.needs_gs:
                _require_unused_gs(pid, threads.all())
            divert(pid, memory, injector, threads.all(), task, start)
        except ProcessLookupError:
            raise procfs.gone(pid) from None
    return memory
