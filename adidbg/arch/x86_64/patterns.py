"""Recognises and writes a few instructions by their bytes, without loading the decoder."""

from collections.abc import Callable

from adidbg.errors import MissingMemory

BREAKPOINT = b"\xcc"  # int3
LONGEST_INSTRUCTION = 15

_CALL, _CALL_SIZE = 0xE8, 5  # call rel32
_INDIRECT, _INDIRECT_CALL = 0xFF, 2  # call r/m64: its opcode, and the reg field of its ModRM
_LONGEST_CALL = 7  # without prefixes


def is_direct_call(read: Callable[[int, int], bytes], pc: int) -> bool:
    return read(pc, 1)[0] == _CALL


def follows_call(read: Callable[[int, int], bytes], pc: int) -> bool:
    """Whether the bytes before `pc` can be read as a call, as before any return address."""
    try:
        code = read(pc - _LONGEST_CALL, _LONGEST_CALL)
    except MissingMemory:
        return False
    sizes = range(2, _LONGEST_CALL + 1)
    return code[-_CALL_SIZE] == _CALL or any(_is_indirect_call(code[-size:]) for size in sizes)


def _is_indirect_call(code: bytes) -> bool:
    """Whether `code` is exactly one."""
    mod, reg, base = code[1] >> 6, code[1] >> 3 & 7, code[1] & 7
    has_sib = mod != 3 and base == 4
    if has_sib and len(code) > 2:
        base = code[2] & 7
    displacement = (4 if base == 5 else 0, 1, 4, 0)[mod]
    size = 2 + has_sib + displacement
    return code[0] == _INDIRECT and reg == _INDIRECT_CALL and len(code) == size
