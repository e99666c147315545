"""Recognises a few instructions by their bits, without loading the decoder."""

from collections.abc import Callable

from adidbg.arch.aarch64.registers import REGISTERS
from adidbg.errors import MissingMemory

BREAKPOINT = (0xD420_0000).to_bytes(4, "little")  # brk #0
RETURN = (0xD65F_03C0).to_bytes(4, "little")  # ret
LONGEST_INSTRUCTION = 4

_BTI_C = 0xD503_245F


def word_at(read: Callable[[int, int], bytes], pc: int) -> int:
    return int.from_bytes(read(pc, LONGEST_INSTRUCTION), "little")


def signed(word: int, first: int, width: int) -> int:
    """A field of an instruction."""
    field = word >> first & (1 << width) - 1
    return field - (field >> width - 1 << width)


def call_target(read: Callable[[int, int], bytes], pc: int) -> int | None:
    word = word_at(read, pc)
    return pc + 4 * signed(word, 0, 26) if word >> 26 == 0b100101 else None  # bl


def is_direct_call(read: Callable[[int, int], bytes], pc: int) -> bool:
    return call_target(read, pc) is not None


def import_slot(read: Callable[[int, int], bytes], pc: int) -> int | None:
    """The slot that this code jumps through, if it is an entry of a PLT."""
    pc += 4 * (word_at(read, pc) == _BTI_C)
    adrp, ldr = word_at(read, pc), word_at(read, pc + 4)
    if adrp & 0x9F00_001F != 0x9000_0010 or ldr & 0xFFC0_03FF != 0xF940_0211:  # to x16, to x17
        return None
    page = (pc >> 12) + (signed(adrp, 5, 19) << 2 | adrp >> 29 & 3)
    return (page << 12) + 8 * (ldr >> 10 & 0xFFF)


def address_registers(read: Callable[[int, int], bytes], pc: int) -> list[str]:
    """Of an instruction that accesses memory: its base, and its index if it has one."""
    word = word_at(read, pc)
    if word >> 19 == 0xD508_0000 >> 19:  # dc
        return [REGISTERS[word & 31]]
    is_indexed = word & 0x3B20_0C00 == 0x3820_0800 and word >> 16 & 31 != 31
    return [REGISTERS[word >> 5 & 31], *[REGISTERS[word >> 16 & 31]] * is_indexed]


def follows_call(read: Callable[[int, int], bytes], pc: int) -> bool:
    """Whether the instruction before `pc` is a call, as before any return address."""
    try:
        is_indirect = word_at(read, pc - 4) & 0xFEFF_F000 == 0xD63F_0000  # blr, or blraa and kin
        return is_indirect or is_direct_call(read, pc - 4)
    except MissingMemory:
        return False
