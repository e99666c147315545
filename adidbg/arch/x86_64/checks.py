"""Encodes an inline check, its cold entry, and the jump to an interceptor.

`adidbg.abi.patch` says what a check works out. There are two sequences. The short one needs BMI2,
and the table's address in gs. The portable one reads that address from the stubs' Links, and has
only instructions that every processor runs and that gdb can record.
"""

from array import array
from functools import cache
from typing import Final

from adidbg.abi.layout import offset_of
from adidbg.abi.memory_map import (
    CHECK_TABLE_AT,
    DISPATCH_AT,
    LINE,
    MARKS_AT,
    SECOND_CHECK_TABLE_AT,
    VERSION_SHIFT,
)
from adidbg.abi.patch import (
    COLD_RETURN,
    COLD_SITE,
    LINE_OFFSETS_AT,
    LINKS_BEFORE,
    NO_REGISTER,
    RED_ZONE,
    Interceptor,
    Links,
)
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, REL32_SIZE, Memory
from adidbg.arch.x86_64.registers import R11, RAX, RCX

_LINE_BITS: Final = LINE.bit_length() - 1
# Turning a pointer right by this, and then its low half left by _LINE_BITS, brings the version to
# the second byte and the offset in the line to the first.
_TURN: Final = VERSION_SHIFT - 8 + _LINE_BITS
_BLANK: Final = bytes(REL32_SIZE)

# A verdict that fails is 0xFF. Only then is a branch taken, into a nop that ends with the jump.
_UNLESS_PASSED: Final = (
    encode.NOT_CL + encode.jrcxz(len(encode.LONG_NOP_START)) + encode.LONG_NOP_START + encode.JMP
)

# Stub offsets of the words of Links.
CHECK_TABLE_LINK: Final = offset_of(Links, "check_table") - LINKS_BEFORE
SLOW_PATH_LINK: Final = offset_of(Links, "slow_path") - LINKS_BEFORE
KEEP_REGISTERS_LINK: Final = offset_of(Links, "keep_registers") - LINKS_BEFORE

# lea rsp, [rsp - RED_ZONE]; call [rip + slow_path]; jmp ...
LAZY_STUB: Final = encode.move_rsp(-RED_ZONE) + encode.WIDE_CALL_THROUGH_RIP + _BLANK
COLD_HEAD: Final = LAZY_STUB + encode.JMP
COLD_GAP: Final = encode.INT3 * (COLD_SITE - COLD_RETURN - JUMP_SIZE)


class Linked:
    """Code that reads the check table's address from the Links."""

    def __init__(self) -> None:
        self.code = b""
        self.links: list[int] = []  # the offsets of blank rel32 fields for CHECK_TABLE_LINK

    def add_with_link(self, start: bytes) -> None:
        self.links.append(len(self.code) + len(start))
        self.code += start + _BLANK


def fixed_scratch(gs: bool, keep_flags: bool) -> list[int]:
    """The registers that a check must have. It takes any one more, or two if there are none."""
    if not keep_flags:
        return []
    return [RCX] if gs else [RCX, RAX]


def check(
    address: Memory,
    size: int,
    tag: int,
    entry: int,
    gs: bool,
    keep_flags: bool,
    marks: bool = False,
) -> tuple[bytes, Linked]:
    """The code that works out the address, if that is needed, and the rest of a check.

    That lacks the rel32 of its last instruction, which jumps to the cold entry. The two
    overwrite `tag` and `entry`. With `keep_flags`, `tag` is rcx. Only `tag` and the other
    `fixed_scratch` registers may be part of the address.
    """
    if gs and address.index == NO_REGISTER and not address.displacement:
        return b"", _lookup(address.base, size, tag, entry, gs, keep_flags, marks)
    return encode.lea(tag, address), _lookup(tag, size, tag, entry, gs, keep_flags, marks)


@cache
def recheck(size: int, tag: int, entry: int) -> bytes:
    """The end of the short check, for registers that still hold what an earlier one looked up.

    A signal handler may send a thread here with anything in them. Hence the address of 32 bits.
    """
    test = encode.GS + encode.ADDRESS_32 + encode.test32(Memory(tag, size - 1, entry), tag)
    return test + encode.jcc(encode.NOT_EQUAL)


@cache
def _lookup(
    source: int, size: int, tag: int, entry: int, gs: bool, keep_flags: bool, marks: bool
) -> Linked:
    lookup = Linked()
    if gs:
        _index_by_gs(lookup, source, tag, entry, keep_flags, marks)
        size += (SECOND_CHECK_TABLE_AT - MARKS_AT) * marks
    elif keep_flags:
        _index_keeping_flags(lookup, entry)
    else:
        _index(lookup, tag, entry)
    segment = encode.GS if gs else b""
    if keep_flags:
        lookup.code += segment + encode.movzx_byte(RCX, Memory(tag, size, entry))
        lookup.code += _UNLESS_PASSED if gs else encode.jrcxz(JUMP_SIZE) + encode.JMP
    else:
        # Unlike a comparison with zero, this fuses with its jump. Only the second byte decides: a
        # heap pointer has bits there, and a byte that passes follows another that does.
        lookup.code += segment + encode.test32(Memory(tag, size - 1, entry), tag)
        lookup.code += encode.jcc(encode.NOT_EQUAL)
    return lookup


def _index_by_gs(
    lookup: Linked, source: int, tag: int, entry: int, keep_flags: bool, marks: bool
) -> None:
    lookup.code += encode.rorx(entry, source, _LINE_BITS)
    if marks:
        lookup.code += _entry_below_marks(entry, keep_flags)
    else:
        operand = Memory(entry, 0, entry)
        lookup.code += encode.GS + encode.ADDRESS_32 + encode.movzx_word(entry, operand)
    if keep_flags:
        lookup.code += encode.rorx(tag, source, _TURN) + encode.rorx32(tag, tag, 32 - _LINE_BITS)
    else:
        turn = encode.ror(tag, _TURN) if source == tag else encode.rorx(tag, source, _TURN)
        lookup.code += turn + encode.rol32(tag, _LINE_BITS)


def _entry_below_marks(entry: int, keep_flags: bool) -> bytes:
    """The entries end just below the base of gs, so the line's number is made negative."""
    lowest, gap = -(1 << 31), MARKS_AT - CHECK_TABLE_AT - (1 << 32)
    if not keep_flags:
        load = encode.movzx_word(entry, Memory(entry, -gap, entry))
        return encode.or_constant(entry, lowest) + encode.GS + load
    code = encode.lea32(entry, Memory(entry, 0, entry)) + encode.lea(entry, Memory(entry, lowest))
    code += encode.lea(entry, Memory(entry, lowest))
    return code + encode.GS + encode.movzx_word(entry, Memory(entry, -gap))


def _index(lookup: Linked, tag: int, entry: int) -> None:
    lookup.code += encode.mov(entry, tag) + encode.shr(entry, _LINE_BITS)
    lookup.code += encode.lea32(entry, Memory(entry, 0, entry))
    lookup.add_with_link(encode.add_rip(entry))
    lookup.code += encode.movzx_word(entry, Memory(entry))
    lookup.add_with_link(encode.add_rip(entry))
    lookup.code += encode.ror(tag, _TURN) + encode.rol32(tag, _LINE_BITS)


def _index_keeping_flags(lookup: Linked, entry: int) -> None:
    """For the address in rcx. Shifts change the flags, and gdb cannot record `lahf`."""

    def times(factor: int) -> bytes:
        return encode.lea(entry, Memory(index=entry, scale=factor))

    # Two bits left and eight right: with the bytes reversed, a shift to the left goes right.
    lookup.code += encode.lea(entry, Memory(index=RCX, scale=4)) + encode.bswap(entry)
    lookup.code += times(8) + times(8) + times(4) + encode.bswap(entry)
    lookup.code += encode.lea32(entry, Memory(entry, 0, entry))
    lookup.add_with_link(encode.load_rip(RAX))
    lookup.code += encode.movzx_word(entry, Memory(RAX, 0, entry))
    lookup.code += encode.lea(entry, Memory(RAX, 0, entry))
    # The table lies on a multiple of 256, so this indexes it by the pointer's first byte.
    lookup.code += encode.mov_byte(RAX, RCX) + encode.movzx_byte(RAX, Memory(RAX, LINE_OFFSETS_AT))
    lookup.code += encode.bswap(RCX) + encode.bswap32(RCX) + encode.mov_byte(RCX, RAX)


def jump_to_interceptor(routine: Interceptor) -> Linked:
    """It overwrites r11, as the way through a PLT may."""
    jump = Linked()
    jump.add_with_link(encode.load_rip(R11))
    jump.code += encode.jmp_through(Memory(R11, DISPATCH_AT - CHECK_TABLE_AT + 8 * routine))
    return jump


def link_slow_path(code: bytearray, stride: int, offset: int) -> None:
    """Completes a run of cold entries or lazy stubs, the first of which is at this stub offset."""
    first = SLOW_PATH_LINK - offset - COLD_RETURN
    count = len(code) // stride
    distances = array("i", range(first, first - count * stride, -stride)).tobytes()
    for byte in range(REL32_SIZE):
        code[COLD_RETURN - REL32_SIZE + byte :: stride] = distances[byte::REL32_SIZE]
