"""Linux on x86-64: addresses, system calls in progress, saved registers, and control blocks."""

import struct

from adidbg.abi import memory_map, patch
from adidbg.errors import MissingMemory
from adidbg.lean import Callable, Iterator, Sequence, suppress

MACHINE = memory_map.MACHINE
RED_ZONE = patch.RED_ZONE
STATE_ADDRESSES = memory_map.STATE_ADDRESSES
ADDRESS_MASK = -1  # the processor ignores no bit
ADDRESS_WIDTHS = (64,)  # nor is a return address signed

SPARE_SEGMENT = "gs_base"  # which programs seldom use
CURRENT_SYSCALL = "orig_rax"  # the number of the call that a stopped thread is in, or -1
SYSCALL_NUMBER = "rax"  # of the one that it is about to make
SYSCALL_SIZE = 2
SYS_CLOSE, SYS_EXECVE, SYS_RESTART_SYSCALL, SYS_EXECVEAT = 3, 59, 219, 322
SYS_GET_ROBUST_LIST = 274
SYS_FUTEX = 202

# glibc's control block of a thread lies above its thread-locals, at the top of its stack.
ROBUST_LIST_OFFSET = 0x2E0
TID_OFFSET = 0x2D0
CONTROL_BLOCK_WITHIN = 8192  # of that top
_CONTROL_BLOCK_ALIGN = 64
_FIRST_MODULE = 16  # in the vector of modules' thread-locals
_MOST_LOCALS = 1 << 18
_PAGE = 4096

# Where a signal frame's ucontext_t has the flags, and the address of the vector registers.
CONTEXT_FLAGS_OFFSET, CONTEXT_VECTORS_OFFSET = 176, 224
MORE_REGISTER_SETS = (0x202,)  # than the general and floating-point ones: NT_X86_XSTATE

_FXSAVE_SIZE = 512
_FXSAVE_HEAD = struct.pack("<H22xI132x", 0x37F, 0x1F80)  # the x87 and SSE control words at reset
_FXSAVE_UNUSED = 416  # from here to its end, the kernel describes the rest of the saved state


def vector_note(vectors: bytes) -> bytes:
    """An NT_FPREGSET note's data, given the bytes of the vector registers."""
    return (_FXSAVE_HEAD + vectors).ljust(_FXSAVE_SIZE, b"\0")


def with_saved_vectors(note: bytes, saved: bytes) -> bytes:
    """The data of a note of vector registers, with the values that a signal frame has."""
    return saved[:_FXSAVE_UNUSED] + note[_FXSAVE_UNUSED:_FXSAVE_SIZE] + saved[_FXSAVE_SIZE:]


def signal_frame(
    read: Callable[[int, int], bytes], pc: int, sp: int
) -> tuple[dict[str, int], int] | None:
    """The code that returns from a handler has unwind rules, so it need not be recognised."""
    return None


def control_blocks(words: Sequence[int], address: int) -> Iterator[int]:
    """Their indices among words that start at `address`. Each starts with its own address."""
    starts = range(0, len(words) - 2, _CONTROL_BLOCK_ALIGN // 8)
    return (at for at in starts if words[at] == words[at + 2] == address + at * 8)


def thread_local_offset(read: Callable[[int, int], bytes], address: int, size: int) -> int | None:
    """How far an address is into the `size` bytes of the program's own thread-locals, if it is.

    They lie just below a control block, whose second word leads to each module's.
    """
    with suppress(MissingMemory):
        for page in range(address & -_PAGE, address + min(size, _MOST_LOCALS) + _PAGE, _PAGE):
            words = memoryview(read(page, _PAGE)).cast("Q").tolist()
            for at in control_blocks(words, page):
                offset = address - int.from_bytes(read(words[at + 1] + _FIRST_MODULE, 8), "little")
                if 0 <= offset < size:
                    return offset
    return None
