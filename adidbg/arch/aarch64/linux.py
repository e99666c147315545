"""Linux on AArch64: addresses, system calls, signal frames, and glibc's control blocks."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from adidbg.abi import aarch64 as abi
from adidbg.arch.aarch64.registers import KERNEL_REGISTERS, WORD_SIZE
from adidbg.errors import MissingMemory

MACHINE = abi.MACHINE
RED_ZONE = abi.RED_ZONE
STATE_ADDRESSES = (abi.STATE_ADDRESS,)
ADDRESS_MASK = (1 << abi.VERSION_SHIFT) - 1  # the processor ignores the top byte
# The kernel's configurations, widest first. A return address is signed in the bits above.
ADDRESS_WIDTHS = (48, 47, 42, 39, 36)

SYSCALL_NUMBER = "x8"  # of the call that a thread is about to make
SYSCALL_SIZE = 4
SYS_CLOSE, SYS_EXECVE, SYS_RESTART_SYSCALL, SYS_EXECVEAT = 57, 221, 128, 281
SYS_GET_ROBUST_LIST = 100
SYS_FUTEX = 98

# Than the general and floating-point ones: NT_ARM_TLS, _SVE, _PAC_MASK and _TAGGED_ADDR_CTRL.
MORE_REGISTER_SETS = (0x401, 0x405, 0x406, 0x409)

# glibc's control block of a thread lies below its thread-locals, at the top of its stack.
ROBUST_LIST_OFFSET = 0xE0
TID_OFFSET = 0xD0
CONTROL_BLOCK_WITHIN = 1 << 16  # of that top
_FIRST_MODULE = 16  # in the vector of modules' thread-locals
_HEADER_SIZE = 16  # at the thread pointer: the address of that vector, and a spare word
_MOST_LOCALS = 1 << 18
_WIDEST_ALIGNMENT = 4096

_SIGRETURN = struct.pack("<II", 0xD280_1168, 0xD400_0001)  # mov x8, #139; svc #0
_CONTEXT = struct.Struct(f"<{len(KERNEL_REGISTERS)}Q")
# From a signal frame's start, past its siginfo_t and the first fields of its ucontext_t.
_CONTEXT_AT, _VECTORS_AT = 128 + 184, 128 + 464
_VECTORS_SIZE, _VECTOR_NOTE_SIZE = 512, 528


def vector_note(vectors: bytes) -> bytes:
    """An NT_FPREGSET note's data, given the bytes of the vector registers."""
    return vectors.ljust(_VECTOR_NOTE_SIZE, b"\0")


def with_saved_vectors(note: bytes, saved: bytes) -> bytes:
    """The data of a note of vector registers, with the values that a signal frame has."""
    # The frame has a header, then fpsr and fpcr, then the vectors. The note starts with those.
    return vector_note(saved[16:][:_VECTORS_SIZE] + saved[8:16])


def signal_context(read: Callable[[int, int], bytes], sp: int) -> tuple[dict[str, int], int]:
    """The interrupted registers and the address of the vectors, in the signal frame at `sp`."""
    values = _CONTEXT.unpack(read(sp + _CONTEXT_AT, _CONTEXT.size))
    return dict(zip(KERNEL_REGISTERS, values, strict=True)), sp + _VECTORS_AT


def signal_frame(
    read: Callable[[int, int], bytes], pc: int, sp: int
) -> tuple[dict[str, int], int] | None:
    """As `signal_context`, if `pc` returns from a handler.

    That code has no unwind rules, and is known by its instructions.
    """
    with suppress(MissingMemory):
        if read(pc, len(_SIGRETURN)) == _SIGRETURN:
            return signal_context(read, sp)
    return None


def control_blocks(words: Sequence[int], address: int) -> Iterator[int]:
    """Their indices among words that start at `address`. An empty robust list points to itself."""
    head = ROBUST_LIST_OFFSET // WORD_SIZE
    for at in range(0, len(words) - head, 2):
        if words[at + head - 1] == words[at + head] == address + (at + head) * WORD_SIZE:
            yield at


def thread_local_offset(read: Callable[[int, int], bytes], address: int, size: int) -> int | None:
    """How far an address is into the `size` bytes of the program's own thread-locals, if it is.

    They lie just above the thread pointer, whose first word leads to each module's.
    """

    def word(place: int) -> int:
        return int.from_bytes(read(place & ADDRESS_MASK, WORD_SIZE), "little")

    lowest = address - min(size, _MOST_LOCALS) - _WIDEST_ALIGNMENT
    with suppress(MissingMemory):
        for pointer in range((address & -_HEADER_SIZE) - _HEADER_SIZE, lowest, -_HEADER_SIZE):
            vector = word(pointer)
            with suppress(MissingMemory):
                start = word(vector + _FIRST_MODULE) if vector else 0
                if 0 < start - pointer <= _WIDEST_ALIGNMENT and 0 <= address - start < size:
                    return address - start
    return None
