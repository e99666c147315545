"""A thread's registers, as a core keeps them."""

import ctypes
import re
from contextlib import suppress

import lldb

from adidbg import arch
from adidbg.elf.notes import ElfNote, Signal, notes_of_thread
from adidbg.errors import MissingMemory
from adidbg.target import Target, read_word

_FAULT = re.compile(r"fault address: (0x[0-9a-f]+)")
_DESCRIPTION_SIZE = 256


def _control_block(target: Target, tid: int) -> int:
    """lldb 14 lacks the thread pointer, by which debuggers find a core's thread-locals."""
    head, size = ctypes.c_ulong(), ctypes.c_ulong()
    ctypes.CDLL(None).syscall(
        arch.linux.SYS_GET_ROBUST_LIST, tid, ctypes.byref(head), ctypes.byref(size)
    )
    block = head.value - arch.linux.ROBUST_LIST_OFFSET
    with suppress(MissingMemory):
        if block > 0 and read_word(target, block) == block:
            return block
    return 0


def _signal(thread: lldb.SBThread) -> Signal | None:
    if thread.GetStopReason() != lldb.eStopReasonSignal:
        return None
    fault = _FAULT.search(thread.GetStopDescription(_DESCRIPTION_SIZE) or "")
    address = int(fault[1], 16) if fault else 0
    return Signal(thread.GetStopReasonDataAtIndex(0), bool(fault), address)


def thread_notes(target: Target, thread: lldb.SBThread) -> list[ElfNote]:
    frame, tid = thread.GetFrameAtIndex(0), thread.GetThreadID()
    registers = {
        name: frame.FindRegister(arch.LLDB_NAMES.get(name, name)).GetValueAsUnsigned(0)
        for name in arch.KERNEL_REGISTERS
    }
    registers[arch.THREAD_POINTER] = registers[arch.THREAD_POINTER] or _control_block(target, tid)
    data = (frame.FindRegister(name).GetData() for name in arch.VECTOR_REGISTERS)
    vectors = b"".join(each.ReadRawData(lldb.SBError(), 0, 16) or bytes(16) for each in data)
    return notes_of_thread(tid, registers, vectors, _signal(thread))
