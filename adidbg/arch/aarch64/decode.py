"""Tells where an AArch64 instruction leads, and which addresses it computes from the pc.

Every instruction is one word, so masks suffice, and its top byte gives its class. A table for
`bytes.translate` then finds the members of a class among millions at the speed of C.
"""

import struct
from collections.abc import Callable
from typing import Final, NamedTuple

from adidbg.arch.aarch64.encode import BL, RET, B

SIZE: Final = 4
# Valgrind's four rotations of x12, and `orr x10, x10, x10`.
CLIENT_REQUEST: Final = struct.pack(
    "<5I", 0x93CC_0D8C, 0x93CC_358C, 0x93CC_CD8C, 0x93CC_F58C, 0xAA0A_014A
)
RSEQ_SIGNATURE: Final = 0xD428_BC00  # brk #0x45e0, before a restartable sequence's abort handler
MOV_X8_SIGRETURN: Final = 0xD280_1168  # mov x8, #139


def top_bytes(*tests: Callable[[int], bool]) -> bytes:
    """1 for each top byte that passes any of these tests, which must look at no other."""
    return bytes(any(test(top << 24) for test in tests) for top in range(256))


def signed(field: int, bits: int) -> int:
    field &= (1 << bits) - 1
    return field - (field >> bits - 1 << bits)


def destination(word: int) -> int:
    return word & 31


def first_operand(word: int) -> int:
    """For a load or a store, its base."""
    return word >> 5 & 31


def names_register(word: int, register: int) -> bool:
    """Whether it is in any of the fields where an instruction may have a register."""
    return register in (word & 31, word >> 5 & 31, word >> 10 & 31, word >> 16 & 31)


def _is_load_or_store(word: int) -> bool:
    return word & 0x0A00_0000 == 0x0800_0000


def _is_with_immediate(word: int) -> bool:
    return word & 0x1C00_0000 == 0x1000_0000


def _is_with_registers(word: int) -> bool:
    return word & 0x0E00_0000 == 0x0A00_0000


def _loads_integer(word: int) -> bool:
    """For a load or store of one register or of a pair."""
    is_single, is_pair = word & 0x3E00_0000 == 0x3800_0000, word & 0x3E00_0000 == 0x2800_0000
    is_prefetch = is_single and word & 0xC0C0_0000 == 0xC080_0000
    return bool(word >> 22 & (3 if is_single else is_pair)) and not is_prefetch


def overwrites(word: int, register: int) -> bool:
    """True only if it surely does, which common integer instructions show."""
    if _loads_integer(word) and word & 0x3F20_0C00 != 0x3820_0000:  # which is atomic
        return register in (word & 31, word >> (0 if word >> 28 & 1 else 10) & 31)
    keeps_part = word & 0x7F80_0000 in (0x7280_0000, 0x3300_0000)  # movk, bfm
    sets_only_flags = word & 0x1FE0_0000 in (0x1A40_0000, 0x1A00_0000)  # ccmp, and among adc
    is_integer = _is_with_immediate(word) or _is_with_registers(word)
    return is_integer and not (keeps_part or sets_only_flags) and word & 31 == register


def sources(word: int) -> tuple[int, ...]:
    """The general registers that it may read, and perhaps others. A call's arguments are not."""
    first, second, third, fourth = word & 31, word >> 5 & 31, word >> 10 & 31, word >> 16 & 31
    if _is_with_immediate(word):
        has_none = word & 0x1F00_0000 == 0x1000_0000 or word & 0x1F80_0000 == 0x1280_0000
        return () if has_none else (second,)  # adr, movz
    if _is_with_registers(word):
        return (second, fourth, third) if word >> 24 & 31 == 0x1B else (second, fourth)  # madd
    if word & 0x3B00_0000 == 0x3900_0000:
        return (second,) if _loads_integer(word) or word >> 26 & 1 else (first, second)
    if _is_load_or_store(word):
        return (second, fourth) if _loads_integer(word) else (first, second, third, fourth)
    return () if is_branch(word) or word >> 22 == 0x354 else (second,)  # hints and barriers


def moved_register(word: int) -> int | None:
    """The source of a 64-bit `mov`."""
    return word >> 16 & 31 if word & 0xFFE0_FFE0 == 0xAA00_03E0 else None


def is_shift(word: int) -> bool:
    """By a constant, and filling with zeros."""
    return word & 0x7F80_0000 == 0x5300_0000


def is_jump(word: int) -> bool:
    return word & 0xFC00_0000 == B


def is_direct_call(word: int) -> bool:
    return word & 0xFC00_0000 == BL


def is_conditional(word: int) -> bool:
    """`b.cond`, `cbz`, `tbz` and their opposites."""
    return word & 0xFF00_0000 == 0x5400_0000 or word & 0x7C00_0000 == 0x3400_0000


def _tests_bit(word: int) -> bool:
    return word & 0x7E00_0000 == 0x3600_0000


def is_register_branch(word: int) -> bool:
    return word & 0xFE00_0000 == 0xD600_0000


def is_indirect_jump(word: int) -> bool:
    return word & 0xFEE0_0000 == 0xD600_0000


def is_call(word: int) -> bool:
    return is_direct_call(word) or word & 0xFEE0_0000 == 0xD620_0000


def is_return(word: int) -> bool:
    return word & 0xFFE0_0000 == RET & 0xFFE0_0000


def is_branch(word: int) -> bool:
    return word & 0x7C00_0000 == B or is_conditional(word) or is_register_branch(word)


def ends_flow(word: int) -> bool:
    """Whether the next word is not executed after it."""
    is_trap = word & 0xFFE0_001F == 0xD420_0000  # brk
    return is_jump(word) or is_indirect_jump(word) or is_return(word) or is_trap


def branch_distance(word: int) -> int | None:
    """In instructions, for a direct branch or call."""
    if word & 0x7C00_0000 == B:
        return signed(word, 26)
    if _tests_bit(word):
        return signed(word >> 5, 14)
    return signed(word >> 5, 19) if is_conditional(word) else None


class BranchKind(NamedTuple):
    top_bytes: bytes
    shift: int  # of the distance
    bits: int


CALLS: Final = BranchKind(top_bytes(is_direct_call), 0, 26)
JUMPS: Final = BranchKind(top_bytes(is_jump), 0, 26)
CONDITIONALS: Final = (
    BranchKind(top_bytes(_tests_bit), 5, 14),
    BranchKind(top_bytes(lambda word: is_conditional(word) and not _tests_bit(word)), 5, 19),
)


def is_unallocated(word: int) -> bool:
    """By its top byte alone, which tells one in six words of random data. `udf` is among them."""
    return word & 0x9E00_0000 == 0 or word & 0x1A00_0000 == 0x0200_0000


def is_system_call(word: int) -> bool:
    return word & 0xFFE0_001F == 0xD400_0001


def is_clear_exclusive(word: int) -> bool:
    return word & 0xFFFF_F0FF == 0xD503_305F


def is_literal_load(word: int) -> bool:
    return word & 0x3B00_0000 == 0x1800_0000 and word >> 24 != 0xD8  # which is a prefetch


def literal(word: int, address: int) -> range:
    """The bytes that a literal load reads."""
    start = address + SIZE * signed(word >> 5, 19)
    is_vector, kind = word >> 26 & 1, word >> 30
    return range(start, start + (4 << kind if is_vector else 8 if kind == 1 else 4))


def is_adr(word: int) -> bool:
    return word & 0x9F00_0000 == 0x1000_0000


def is_adrp(word: int) -> bool:
    return word & 0x9F00_0000 == 0x9000_0000


def computed_address(word: int, address: int) -> int:
    """Of an `adr` or an `adrp`."""
    distance = signed(word >> 3 & ~3 | word >> 29 & 3, 21)
    return (address >> 12) + distance << 12 if word >> 31 else address + distance


def added_number(word: int) -> int | None:
    """Of an `add` such as completes the address of an `adrp`."""
    return word >> 10 & 0xFFF if word & 0xFFC0_0000 == 0x9100_0000 else None
