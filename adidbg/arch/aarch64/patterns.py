"""Recognises a few instructions by their bits, without loading the decoder."""

from collections.abc import Callable

from adidbg.errors import MissingMemory

BREAKPOINT = (0xD420_0000).to_bytes(4, "little")  # brk #0
RETURN = (0xD65F_03C0).to_bytes(4, "little")  # ret
LONGEST_INSTRUCTION = 4


def word_at(read: Callable[[int, int], bytes], pc: int) -> int:
    return int.from_bytes(read(pc, LONGEST_INSTRUCTION), "little")


def is_direct_call(read: Callable[[int, int], bytes], pc: int) -> bool:
    return word_at(read, pc) >> 26 == 0b100101  # bl


def follows_call(read: Callable[[int, int], bytes], pc: int) -> bool:
    """Whether the instruction before `pc` is a call, as before any return address."""
    try:
        is_indirect = word_at(read, pc - 4) & 0xFEFF_F000 == 0xD63F_0000  # blr, or blraa and kin
        return is_indirect or is_direct_call(read, pc - 4)
    except MissingMemory:
        return False
