"""Runs one thread to a breakpoint at full speed, while gdb is single-stepping every thread.

gdb steps all threads or none. But its Python runs in the tracer's own thread, so while gdb asks
about a step, adidbg can continue that thread by ptrace. To gdb it looks like one long step.
"""

import contextlib
import ctypes
import os
import signal
import struct
from collections.abc import Collection

from adidbg import arch
from adidbg.process.ptrace import PtraceRequest, ptrace

_ANY_THREAD = 0x4000_0000  # __WALL
_PC = arch.WORD_SIZE * arch.KERNEL_REGISTERS.index(arch.PC)
_SIGINFO_SIZE = 128
_STEPPED = (signal.SIGTRAP, 2)  # TRAP_TRACE
_AT_BREAKPOINT = (signal.SIGTRAP, 0x80)  # SI_KERNEL


def run_to_breakpoint(pid: int, tid: int, exits: Collection[int]) -> bool:
    """Says whether the thread ran, which leaves gdb's copy of its registers stale.

    The code must not wait for another thread, since gdb serves none meanwhile.
    """
    # Another thread may end the process at any moment, and gdb is left to collect that event.
    with contextlib.suppress(ProcessLookupError, ChildProcessError, FileNotFoundError):
        if _stop_cause(tid) == _STEPPED and _can_run(tid, exits):
            cause = _continue(tid)
            if cause == _AT_BREAKPOINT:
                after = ptrace(PtraceRequest.PEEKUSER, tid, _PC)
                ptrace(PtraceRequest.POKEUSER, tid, _PC, after - len(arch.BREAKPOINT))
            else:
                _requeue(pid, tid, cause[0])
            return True
    return False


def _can_run(tid: int, exits: Collection[int]) -> bool:
    """gdb takes breakpoints out at times, and would step over one at the pc by a stale copy."""
    with open(f"/proc/{tid}/mem", "rb", buffering=0) as memory:
        places = (ptrace(PtraceRequest.PEEKUSER, tid, _PC), *exits)
        codes = (os.pread(memory.fileno(), len(arch.BREAKPOINT), pc) for pc in places)
        here, *there = (code == arch.BREAKPOINT for code in codes)
    return not here and all(there)


def _requeue(pid: int, tid: int, number: int) -> None:
    """Leaves a signal for gdb to find. The kernel queues again, intact, one that is now blocked."""
    mask = ctypes.c_uint64()
    ptrace(PtraceRequest.GETSIGMASK, tid, ctypes.sizeof(mask), ctypes.byref(mask))
    every = ctypes.c_uint64(-1)
    ptrace(PtraceRequest.SETSIGMASK, tid, ctypes.sizeof(every), ctypes.byref(every))
    ctypes.CDLL(None).tgkill(pid, tid, signal.SIGSTOP)
    if number != signal.SIGSTOP:
        _continue(tid, number)  # as far as that SIGSTOP, which gdb's next step discards
    ptrace(PtraceRequest.SETSIGMASK, tid, ctypes.sizeof(mask), ctypes.byref(mask))


def _continue(tid: int, number: int = 0) -> tuple[int, int]:
    ptrace(PtraceRequest.CONT, tid, 0, number)
    os.waitid(os.P_PID, tid, os.WSTOPPED | _ANY_THREAD)
    return _stop_cause(tid)


def _stop_cause(tid: int) -> tuple[int, int]:
    """The signal's number and code."""
    info = ctypes.create_string_buffer(_SIGINFO_SIZE)
    ptrace(PtraceRequest.GETSIGINFO, tid, 0, info)
    number, _, code = struct.unpack_from("<iii", info)
    return number, code
