"""Has a process carry out an order, by diverting its threads into the runtime with ptrace.

Each step leaves the process able to run on by itself, so adidbg may be killed between any two.
"""

import contextlib
import errno
import struct
import time
from collections.abc import Sequence

from adidbg import arch
from adidbg.abi.inject import Interruption, Task
from adidbg.abi.patch import RED_ZONE
from adidbg.errors import AdidbgError
from adidbg.process import procfs, ptrace
from adidbg.process.ptrace import ProcessMemory, Stop, Tracee, Tracees, error_in
from adidbg.process.runtime_image import AttachInfo, Injector, runtime_address, runtime_span

_SYSCALL_LENGTH = 2
_SYS_RESTART = 219
_RESTARTS = {
    ptrace.ERESTARTSYS: Interruption.UNLESS_RESTARTING,
    ptrace.ERESTARTNOINTR: Interruption.HARMLESS,
    ptrace.ERESTARTNOHAND: Interruption.ENDS_CALL,
    ptrace.ERESTART_RESTARTBLOCK: Interruption.ENDS_CALL,
}
# A diverted thread's stack pointer points at its signal mask and then these; the red zone is next.
_FRAME = (*arch.CONTEXT_REGISTERS[:-2], "eflags", "rip")
# glibc lets no program block this signal; the runtime does while it holds a lock.
_LOCK_HOLDERS_BLOCK = 1 << 33 - 1
_SETTLE_SECONDS = 10
_STEP_SECONDS = 0.002


class _DivertedThread:
    """A stopped thread, and the state that it is to go back to."""

    def __init__(self, thread: Tracee, memory: ProcessMemory) -> None:
        self.thread = thread
        self.registers = values = thread.registers()
        self.interruption = Interruption.HARMLESS
        reason = 0 if error_in(values["orig_rax"]) else error_in(values["rax"])
        if reason in _RESTARTS:  # as the kernel would do next
            self.interruption = _RESTARTS[reason]
            resumed = reason == ptrace.ERESTART_RESTARTBLOCK
            values["rax"] = _SYS_RESTART if resumed else values["orig_rax"]
            values["resumed_call"] = values["orig_rax"] if resumed else 0
            values["rip"] -= _SYSCALL_LENGTH
        saved = (thread.signal_mask(), *(values[name] for name in _FRAME))
        frame = struct.pack(f"<{len(saved)}Q", *saved)
        self._frame = values["rsp"] - RED_ZONE - len(frame)
        memory.write(self._frame, frame)

    def divert(self, pc: int, **arguments: int) -> None:
        place = {"rip": pc, "rsp": self._frame, "orig_rax": -1}
        self.thread.set_registers(self.registers | arguments | place)
        self.thread.block_signals()


def _map_runtime(pid: int, injector: Injector, guest: _DivertedThread) -> None:
    shift = injector.place_bootstrap()
    guest.divert(runtime_address("adi_foothold") + shift, **injector.mmap_arguments())
    result = -errno.ENOSYS % (1 << 64)  # what the kernel shows at a call's entry
    for _ in ("entry", "exit"):
        while (stop := guest.thread.run_to_syscall()) in (Stop.INTERRUPTED, Stop.SUSPENDED):
            pass
        if stop is not Stop.SYSCALL:
            raise procfs.gone(pid)
        result = guest.thread.registers()["rax"]
    injector.require_mapped(result)


def divert(
    pid: int,
    memory: ProcessMemory,
    injector: Injector,
    threads: Sequence[Tracee],
    task: Task,
    start: AttachInfo | None = None,
) -> None:
    """The order is carried out once the threads are let go."""
    guests = [_DivertedThread(thread, memory) for thread in threads]
    if not injector.is_mapped:
        _map_runtime(pid, injector, guests[0])
    if not injector.request:
        injector.load()
    if task is Task.ATTACH:
        injector.hook_loader()
    round_ = injector.write_request(task, [guest.registers for guest in guests], start)
    entry = runtime_address("adi_guest_entry")
    for index, guest in enumerate(guests):
        guest.divert(entry, rdi=round_, rsi=index, rdx=guest.interruption)
    injector.release(round_)


def _may_hold_lock(thread: Tracee) -> bool:
    in_runtime = thread.registers()["rip"] in runtime_span()
    return in_runtime and bool(thread.signal_mask() & _LOCK_HOLDERS_BLOCK)


def _settle(pid: int, threads: Tracees, memory: ProcessMemory) -> Injector:
    """Lets threads run on until an order is safe."""
    deadline = time.monotonic() + _SETTLE_SECONDS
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


def send_request(pid: int, task: Task, start: AttachInfo | None = None) -> ProcessMemory:
    """Returns when no thread is traced any more. The outcome is then still to come."""
    with contextlib.closing(Tracees(pid)) as threads:
        try:
            threads.stop()
            memory = ProcessMemory(pid)
            injector = _settle(pid, threads, memory)
            divert(pid, memory, injector, threads.all(), task, start)
        except ProcessLookupError:
            raise procfs.gone(pid) from None
    return memory
