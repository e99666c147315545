"""Linux on x86-64: libraries, relocations, system calls in progress, and saved registers."""

import struct

MULTIARCH = "x86_64-linux-gnu"
LOADER = "ld-linux-x86-64.so.2"
R_GLOB_DAT, R_JUMP_SLOT, R_RELATIVE, R_IRELATIVE = 6, 7, 8, 37

SPARE_SEGMENT = "gs_base"  # which programs seldom use
CURRENT_SYSCALL = "orig_rax"  # the number of the call that a stopped thread is in, or -1
SYSCALL_NUMBER = "rax"  # of the one that it is about to make
SYSCALL_SIZE = 2
SYS_CLOSE, SYS_EXECVE, SYS_RESTART_SYSCALL, SYS_EXECVEAT = 3, 59, 219, 322
SYS_GET_ROBUST_LIST = 274
ROBUST_LIST_OFFSET = 0x2E0  # in glibc's control block of a thread

# Where a signal frame's ucontext_t has the flags, and the address of the vector registers.
CONTEXT_FLAGS_OFFSET, CONTEXT_VECTORS_OFFSET = 176, 224
NT_WIDE_VECTORS = 0x202  # NT_X86_XSTATE

_FXSAVE_SIZE = 512
_FXSAVE_HEAD = struct.pack("<H22xI132x", 0x37F, 0x1F80)  # the x87 and SSE control words at reset
_FXSAVE_UNUSED = 416  # from here to its end, the kernel describes the rest of the saved state


def vector_note(vectors: bytes) -> bytes:
    """An NT_FPREGSET note's data, given the bytes of the vector registers."""
    return (_FXSAVE_HEAD + vectors).ljust(_FXSAVE_SIZE, b"\0")


def with_saved_vectors(note: bytes, saved: bytes) -> bytes:
    """The data of a note of vector registers, with the values that a signal frame has."""
    return saved[:_FXSAVE_UNUSED] + note[_FXSAVE_UNUSED:_FXSAVE_SIZE] + saved[_FXSAVE_SIZE:]


SYS_FUTEX = 202
