"""Injects the runtime into a static program as it is executed, since no loader will.

The tracer is a process of its own, which lives only until the program's first instruction. If it
fails, the program runs unchecked, and the report says so.
"""

import contextlib
import errno
import os
from _socket import socket
from typing import NoReturn

from adidbg.abi.inject import Task
from adidbg.arch import linux
from adidbg.process.inject import divert
from adidbg.process.peer import peer_of
from adidbg.process.preflight import examine, is_static
from adidbg.process.ptrace import ProcessMemory, Stop, Tracee, allow_tracer, syscall_error
from adidbg.process.runtime_image import Injector

_EXEC_CALLS = (linux.SYS_EXECVE, linux.SYS_EXECVEAT)


def _reaches_exec(thread: Tracee) -> bool:
    while (stop := thread.run_to_syscall()) not in (Stop.EXEC, Stop.GONE):
        values = thread.registers()
        failed = syscall_error(values) not in (0, errno.ENOSYS)  # which shows at a call's entry
        if failed and values[linux.CURRENT_SYSCALL] in _EXEC_CALLS:
            return False
    return stop is Stop.EXEC and thread.run_to_syscall() is Stop.SYSCALL


def _trace(tid: int, waiting: int) -> NoReturn:
    """The thread goes on to its exec when `waiting` is closed."""
    try:
        thread = Tracee(tid)
        thread.interrupt()
        thread.wait()
        os.write(waiting, b"\0")
        os.closerange(0, os.sysconf("SC_OPEN_MAX"))
        if _reaches_exec(thread):
            pid = thread.tid
            examine(f"/proc/{pid}/exe")
            if is_static(f"/proc/{pid}/exe"):
                memory = ProcessMemory(pid)
                divert(pid, memory, Injector(pid, memory), [thread], Task.START)
        thread.detach()
    finally:
        os._exit(0)


def follow_client(connection: socket, tid: int) -> None:
    """Answers the runtime's Ask.FOLLOW."""
    pid = peer_of(connection)
    # In another pid namespace, the number would mean some other thread to us.
    if os.path.isdir(f"/proc/{pid}/task/{tid}") and os.fork() == 0:
        _trace(tid, connection.fileno())


def follow_self() -> None:
    """For a child of adidbg that is about to execute a static program."""
    pid = os.getpid()
    allow_tracer(os.getppid())
    ready, waiting = os.pipe()
    # The program must not find that it has a child.
    middle = os.fork()
    if middle == 0:
        try:
            if os.fork() == 0:
                _trace(pid, waiting)
        finally:
            os._exit(0)
    os.close(waiting)
    with contextlib.suppress(ChildProcessError):
        os.waitpid(middle, 0)
    os.read(ready, 1)
