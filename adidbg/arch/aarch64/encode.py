"""Encodes the AArch64 instructions that stubs are made of. Registers are 64-bit unless said."""

from typing import Final

SP: Final = 31  # as a base, and as an operand of an addition
ZERO: Final = 31  # elsewhere
LR: Final = 30

NOP: Final = 0xD503_201F
RET: Final = 0xD65F_03C0
BTI_C: Final = 0xD503_245F
BTI_JC: Final = 0xD503_24DF
PACIASP: Final = 0xD503_233F
PACIBSP: Final = 0xD503_237F
AUTIASP: Final = 0xD503_23BF
AUTIBSP: Final = 0xD503_23FF
B: Final = 0x1400_0000
BL: Final = 0x9400_0000
BRANCH_FIELD: Final = 0x03FF_FFFF
EQUAL: Final = 0  # a condition
UXTX: Final = 3  # an extension that changes nothing


class OutOfReach(ValueError):
    pass


def _field(value: int, bits: int) -> int:
    if not -(1 << bits - 1) <= value < 1 << bits - 1:
        raise OutOfReach(value)
    return value & (1 << bits) - 1


def b(distance: int, opcode: int = B) -> int:
    return opcode | _field(distance >> 2, 26)


def b_if(condition: int, distance: int) -> int:
    return 0x5400_0000 | _field(distance >> 2, 19) << 5 | condition


def cbz(register: int, distance: int) -> int:
    return 0xB400_0000 | _field(distance >> 2, 19) << 5 | register


def cbnz(register: int, distance: int) -> int:
    return cbz(register, distance) | 1 << 24


def with_distance(conditional: int, distance: int) -> int:
    """The same `b.cond`, `cbz` or `tbz`, leading elsewhere."""
    bits = 14 if conditional & 0x7E00_0000 == 0x3600_0000 else 19
    return conditional & ~((1 << bits) - 1 << 5) | _field(distance >> 2, bits) << 5


def br(register: int) -> int:
    return 0xD61F_0000 | register << 5


def adr(to: int, distance: int) -> int:
    field = _field(distance, 21)
    return 0x1000_0000 | (field & 3) << 29 | field >> 2 << 5 | to


def adrp(to: int, address: int, target: int) -> int:
    """For an instruction at `address`."""
    return adr(to, (target >> 12) - (address >> 12)) | 1 << 31


def add(to: int, base: int, number: int) -> int:
    """Or `sub`. The number's magnitude is below 4096, or is 4096 times such a number."""
    opcode, number = (0xD100_0000, -number) if number < 0 else (0x9100_0000, number)
    if number >> 12:
        assert not number & 0xFFF and not number >> 24
        opcode, number = opcode | 1 << 22, number >> 12
    return opcode | number << 10 | base << 5 | to


def add_extended(to: int, base: int, index: int, extension: int, shift: int) -> int:
    return 0x8B20_0000 | index << 16 | extension << 13 | shift << 10 | base << 5 | to


def add_shifted(to: int, first: int, second: int, shift: int = 0) -> int:
    """A negative shift is to the right."""
    kind = 1 << 22 if shift < 0 else 0
    return 0x8B00_0000 | kind | second << 16 | abs(shift) << 10 | first << 5 | to


def subtract(to: int, first: int, second: int) -> int:
    return 0xCB00_0000 | second << 16 | first << 5 | to


def cmp(first: int, second: int) -> int:
    return subtract(ZERO, first, second) | 1 << 29


def addvl(to: int, base: int, vectors: int) -> int:
    return 0x0420_5000 | base << 16 | _field(vectors, 6) << 5 | to


def rdvl(to: int) -> int:
    return 0x04BF_5020 | to


def narrow(word: int) -> int:
    """The same addition or subtraction, of 32-bit registers."""
    return word & ~(1 << 31)


def orr(to: int, first: int, second: int) -> int:
    return 0xAA00_0000 | second << 16 | first << 5 | to


def mov(to: int, source: int) -> int:
    return orr(to, ZERO, source)


def and_(to: int, first: int, second: int) -> int:
    return 0x8A00_0000 | second << 16 | first << 5 | to


def keep_bits(to: int, source: int, lowest: int, count: int) -> int:
    """An `and` with so many ones, which may wrap round from bit 63 to bit 0."""
    return 0x9240_0000 | -lowest % 64 << 16 | count - 1 << 10 | source << 5 | to


def ubfx(to: int, source: int, lowest: int, count: int) -> int:
    return 0xD340_0000 | lowest << 16 | lowest + count - 1 << 10 | source << 5 | to


def lsr(to: int, source: int, shift: int) -> int:
    return ubfx(to, source, shift, 64 - shift)


def lslv(to: int, source: int, count: int) -> int:
    return 0x9AC0_2000 | count << 16 | source << 5 | to


def movz(to: int, half_word: int, shift: int = 0) -> int:
    return 0xD280_0000 | shift // 16 << 21 | half_word << 5 | to


def movk(to: int, half_word: int, shift: int) -> int:
    return movz(to, half_word, shift) | 1 << 29


def constant(to: int, number: int) -> list[int]:
    """Of up to 48 bits."""
    halves = [(number >> shift & 0xFFFF, shift) for shift in (16, 32)]
    return [movz(to, number & 0xFFFF), *(movk(to, *half) for half in halves)]


def read_dczid(to: int) -> int:
    return 0xD53B_00E0 | to


def ldr(to: int, base: int, offset: int = 0) -> int:
    return 0xF940_0000 | offset // 8 << 10 | base << 5 | to


def ldr_word(to: int, base: int, offset: int) -> int:
    return 0xB940_0000 | offset // 4 << 10 | base << 5 | to


def ldrh_indexed(to: int, base: int, index: int) -> int:
    return 0x7860_6800 | index << 16 | base << 5 | to


def store(source: int, base: int, offset: int) -> int:
    return ldr(source, base, offset) & ~(1 << 22)


def stp(first: int, second: int, base: int, offset: int = 0) -> int:
    return 0xA900_0000 | _field(offset // 8, 7) << 15 | second << 10 | base << 5 | first


def ldp(first: int, second: int, base: int, offset: int = 0) -> int:
    return stp(first, second, base, offset) | 1 << 22


def post_indexed(pair: int) -> int:
    """The same `ldp` or `stp`, which adds its offset to the base afterwards."""
    return pair ^ 3 << 23
