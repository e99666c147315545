"""Encodes the instructions that stubs are made of. Operands are in Intel order."""

import struct
from functools import cache
from typing import Final

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64.registers import RBP, RSP

REL32: Final = struct.Struct("<i")
REL32_SIZE: Final = 4
JUMP_SIZE: Final = 5
SHORT_JUMP_SIZE: Final = 2

# Less their rel32, which the caller appends.
JMP: Final = bytes((0xE9,))
JMP_THROUGH_RIP: Final = bytes((0xFF, 0x25))
WIDE_CALL_THROUGH_RIP: Final = bytes((0x48, 0xFF, 0x15))  # the prefix only makes it longer

_JCC: Final = 0x80
_ESCAPE: Final = 0x0F
_LEA: Final = 0x8D

GS: Final = bytes((0x65,))  # these two are prefixes
ADDRESS_32: Final = bytes((0x67,))
INT3: Final = bytes((0xCC,))
PUSH_RAX: Final = bytes((0x50,))
PUSH_R9: Final = bytes((0x41, 0x51))
POP_RAX: Final = bytes((0x58,))
NOT_CL: Final = bytes((0xF6, 0xD1))
LONG_NOP_START: Final = bytes((0x0F, 0x1F, 0x84))  # any five bytes complete it
NOT_EQUAL: Final = 5

_REX: Final = 0x40
_REX_W: Final = 0x48
_NO_INDEX: Final = RSP  # how a SIB byte says so
_REGISTER_MODE: Final = 0xC0
_BYTES: Final = [bytes((value,)) for value in range(256)]


class Memory:
    def __init__(
        self,
        base: int = NO_REGISTER,
        displacement: int = 0,
        index: int = NO_REGISTER,
        scale: int = 1,
    ) -> None:
        self.base: Final = base
        self.displacement: Final = displacement
        self.index: Final = index
        self.scale: Final = scale


def byte(value: int) -> bytes:
    return _BYTES[value & 0xFF]


def write_rel32(code: bytearray, at: int, value: int) -> None:
    """Raises `struct.error` if it does not fit."""
    if not -(1 << 31) <= value < 1 << 31:
        raise struct.error("a distance does not fit in 32 bits")
    code[at] = value & 0xFF
    code[at + 1] = value >> 8 & 0xFF
    code[at + 2] = value >> 16 & 0xFF
    code[at + 3] = value >> 24 & 0xFF


def add_to_word32(code: bytearray, at: int, addend: int) -> None:
    """It wraps round."""
    value = addend + code[at] + (code[at + 1] << 8) + (code[at + 2] << 16) + (code[at + 3] << 24)
    write_rel32(code, at, (value + (1 << 31) & 0xFFFF_FFFF) - (1 << 31))


def _operand(register: int, memory: Memory) -> tuple[int, bytes]:
    """The R, X and B bits for the prefix, and ModRM with what follows it."""
    base, displacement, index, scale = memory.base, memory.displacement, memory.index, memory.scale
    needs_sib = index != NO_REGISTER or base == NO_REGISTER or base & 7 == RSP
    if index == NO_REGISTER:
        index = _NO_INDEX
    if base == NO_REGISTER:
        base, mode, tail = RBP, 0, REL32.pack(displacement)
    elif displacement == 0 and base & 7 != RBP:
        mode, tail = 0, b""
    elif -128 <= displacement < 128:
        mode, tail = 1, byte(displacement)
    else:
        mode, tail = 2, REL32.pack(displacement)
    if needs_sib:
        tail = byte(scale.bit_length() - 1 << 6 | (index & 7) << 3 | base & 7) + tail
    modrm = mode << 6 | (register & 7) << 3 | (RSP if needs_sib else base & 7)
    return register >> 3 << 2 | index >> 3 << 1 | base >> 3, byte(modrm) + tail


def _with_memory(rex: int, opcode: int, register: int, memory: Memory) -> bytes:
    """An opcode above 0xFF has two bytes."""
    extensions, operand = _operand(register, memory)
    code = (byte(opcode >> 8) if opcode > 0xFF else b"") + byte(opcode) + operand
    return code if rex | extensions == _REX else byte(rex | extensions) + code


def _with_register(opcode: int, register: int, other: int, rex: int = _REX_W) -> bytes:
    code = byte(opcode) + byte(_REGISTER_MODE | (register & 7) << 3 | other & 7)
    rex |= register >> 3 << 2 | other >> 3
    return code if rex == _REX else byte(rex) + code


def _with_rip(opcode: int, register: int) -> bytes:
    return bytes((_REX_W | register >> 3 << 2, opcode, (register & 7) << 3 | RBP))


def lea(register: int, memory: Memory) -> bytes:
    return _with_memory(_REX_W, _LEA, register, memory)


def lea32(register: int, memory: Memory) -> bytes:
    return _with_memory(_REX, _LEA, register, memory)


def lea_rip(register: int) -> bytes:
    """`lea register, [rip + ...]`, less its rel32. So are the next two."""
    return _with_rip(_LEA, register)


def load_rip(register: int) -> bytes:
    return _with_rip(0x8B, register)


def add_rip(register: int) -> bytes:
    return _with_rip(0x03, register)


@cache
def move_rsp(distance: int) -> bytes:
    """`lea rsp, [rsp + distance]`, which keeps the flags."""
    return lea(RSP, Memory(RSP, distance))


def mov(register: int, source: int) -> bytes:
    return _with_register(0x8B, register, source)


def mov_byte(register: int, source: int) -> bytes:
    """For the low bytes of rax, rcx, rdx and rbx."""
    return _with_register(0x8A, register, source, _REX)


def load(register: int, memory: Memory) -> bytes:
    return _with_memory(_REX_W, 0x8B, register, memory)


def store(memory: Memory, register: int) -> bytes:
    return _with_memory(_REX_W, 0x89, register, memory)


def mov_constant(register: int, value: int) -> bytes:
    """`value` is sign-extended from 32 bits, here and in the next two."""
    return _with_register(0xC7, 0, register) + REL32.pack(value)


def store_constant(memory: Memory, value: int) -> bytes:
    return _with_memory(_REX_W, 0xC7, 0, memory) + REL32.pack(value)


def store_zero(memory: Memory, size: int) -> bytes:
    """`size` is 1, 2, 4 or 8, here and in the next two."""
    return _sized(size, 0xC6 if size == 1 else 0xC7, 0, memory) + bytes(min(size, 4))


def cmp_zero(memory: Memory, size: int) -> bytes:
    return _sized(size, 0x80 if size == 1 else 0x83, 7, memory) + bytes(1)


def load_extended(register: int, memory: Memory, size: int) -> bytes:
    if size < 4:
        return movzx_byte(register, memory) if size == 1 else movzx_word(register, memory)
    return _sized(size, 0x8B, register, memory)


def _sized(size: int, opcode: int, register: int, memory: Memory) -> bytes:
    code = _with_memory(_REX_W if size == 8 else _REX, opcode, register, memory)
    return byte(0x66) + code if size == 2 else code


def cmp_constant(register: int, value: int) -> bytes:
    return _with_register(0x81, 7, register) + REL32.pack(value)


def or_constant(register: int, value: int) -> bytes:
    return _with_register(0x81, 1, register) + REL32.pack(value)


def cmp(register: int, other: int) -> bytes:
    return _with_register(0x3B, register, other)


def movzx_byte(register: int, memory: Memory) -> bytes:
    return _with_memory(_REX, _ESCAPE << 8 | 0xB6, register, memory)


def movzx_word(register: int, memory: Memory) -> bytes:
    return _with_memory(_REX, _ESCAPE << 8 | 0xB7, register, memory)


def shr(register: int, count: int) -> bytes:
    return _with_register(0xC1, 5, register) + byte(count)


def ror(register: int, count: int) -> bytes:
    return _with_register(0xC1, 1, register) + byte(count)


def rol32(register: int, count: int) -> bytes:
    return _with_register(0xC1, 0, register, _REX) + byte(count)


def rorx(register: int, source: int, count: int) -> bytes:
    return _rorx(register, source, count, wide=0x80)


def rorx32(register: int, source: int, count: int) -> bytes:
    return _rorx(register, source, count, wide=0)


def _rorx(register: int, source: int, count: int, wide: int) -> bytes:
    """VEX.LZ.F2.0F3A F0 /r ib"""
    vex3, map_0f3a, no_second_source, prefix_f2 = 0xC4, 3, 0x78, 3
    extensions = register >> 3 << 2 | source >> 3
    vex = vex3, (~extensions & 7) << 5 | map_0f3a, wide | no_second_source | prefix_f2
    return bytes((*vex, 0xF0, _REGISTER_MODE | (register & 7) << 3 | source & 7, count))


def bswap(register: int) -> bytes:
    return bytes((_REX_W | register >> 3, _ESCAPE, 0xC8 | register & 7))


def bswap32(register: int) -> bytes:
    return bytes((_REX | register >> 3, _ESCAPE, 0xC8 | register & 7))


def test32(memory: Memory, register: int) -> bytes:
    return _with_memory(_REX, 0x85, register, memory)


def jmp_through(memory: Memory) -> bytes:
    return _with_memory(_REX, 0xFF, 4, memory)


def jcc(condition: int) -> bytes:
    """Less its rel32."""
    return byte(_ESCAPE) + byte(_JCC | condition)


def jcc_short(condition: int, distance: int) -> bytes:
    return byte(0x70 | condition) + byte(distance)


def jmp_short(distance: int) -> bytes:
    return byte(0xEB) + byte(distance)


def jrcxz(distance: int) -> bytes:
    return byte(0xE3) + byte(distance)


@cache
def nops(size: int) -> bytes:
    """As few instructions as fill `size` bytes."""
    operand_size, nop = bytes((0x66,)), bytes((0x90,))

    def long_nop(memory: Memory) -> bytes:
        return _with_memory(_REX, _ESCAPE << 8 | 0x1F, 0, memory)

    five, eight = long_nop(Memory(0, 1, 0)), long_nop(Memory(0, 128, 0))
    forms = [b"", nop, operand_size + nop, long_nop(Memory(0)), long_nop(Memory(0, 1)), five]
    forms += operand_size + five, long_nop(Memory(0, 128))
    return eight * (size // 8) + forms[size % 8]


# push rbp; mov rbp, rsp, whose move has two encodings
FRAME_SETUPS: Final = tuple(
    bytes((PUSH_RAX[0] + RBP,)) + move for move in (_with_register(0x89, RSP, RBP), mov(RBP, RSP))
)


def push_small(value: int) -> bytes:
    return struct.pack("<Bb", 0x6A, value)
