"""Encodes the tests and stores of the marks that `adidbg.abi.uninit` defines.

With gs at the marks and an address of 32 bits, the program's own operand reaches its marks. So
clearing them takes no register and keeps the flags, and testing them takes no register.
"""

from functools import lru_cache
from typing import Final

from iced_x86 import Decoder, InstructionInfoFactory, OpAccess, OpKind

from adidbg.abi.patch import ARMED_AT
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.encode import JUMP_SIZE, SHORT_JUMP_SIZE, Memory
from adidbg.arch.x86_64.registers import RCX, WORD_SIZE

_MARKS: Final = encode.GS + encode.ADDRESS_32
_FACTORY: Final = InstructionInfoFactory()
_UPDATES: Final = (OpAccess.READ_WRITE, OpAccess.READ_COND_WRITE)
_BEFORE_REL32: Final = encode.jcc(encode.NOT_EQUAL)


@lru_cache(maxsize=1 << 14)
def store_sources(code: bytes) -> tuple[bool, bool]:
    """Whether a store also reads its target, and whether it writes more than a constant."""
    instruction = Decoder(64, code).decode()
    info = _FACTORY.info(instruction)
    updates = has_register = False
    for operand in range(instruction.op_count):
        if instruction.op_kind(operand) == OpKind.REGISTER:
            has_register = True
        elif info.op_access(operand) in _UPDATES:
            updates = True
    return updates, updates or has_register


def _pieces(access: MemoryAccess) -> tuple[int, list[Memory]]:
    """A size, and operands of that size that cover the access. The last two may overlap."""
    size = min(WORD_SIZE, 1 << access.size.bit_length() - 1)
    starts = [*range(0, access.size - size, size), access.size - size]
    wrapped = [(access.displacement + at + (1 << 31)) % (1 << 32) - (1 << 31) for at in starts]
    return size, [Memory(access.base, each, access.index, access.scale) for each in wrapped]


def clear(access: MemoryAccess) -> bytes:
    size, pieces = _pieces(access)
    return b"".join([_MARKS + encode.store_zero(piece, size) for piece in pieces])


def test(access: MemoryAccess, reload: bytes | None) -> bytes:
    """Ends with a jump, less its rel32, that is taken if any byte is marked.

    With `reload`, which gives rcx the program's value again, it overwrites rcx and not the flags.
    """
    size, pieces = _pieces(access)
    if reload is None:
        return _any_set([_MARKS + encode.cmp_zero(piece, size) for piece in pieces], False)
    loads = [_MARKS + encode.load_extended(RCX, piece, size) for piece in pieces]
    again = reload if access.registers >> RCX & 1 else b""
    return _any_set([loads[0], *[again + load for load in loads[1:]]], True)


def test_armed(keep_flags: bool) -> bytes:
    """Likewise, if any thread expects a store."""
    armed = Memory(displacement=ARMED_AT)
    code = encode.movzx_byte(RCX, armed) if keep_flags else encode.cmp_zero(armed, 1)
    return _any_set([encode.GS + code], keep_flags)


def _any_set(tests: list[bytes], in_rcx: bool) -> bytes:
    code = tests[-1] + (encode.jrcxz(JUMP_SIZE) if in_rcx else b"")
    distance = len(code)
    for each in reversed(tests[:-1]):
        if in_rcx:
            onward = encode.jrcxz(SHORT_JUMP_SIZE) + encode.jmp_short(distance)
        else:
            onward = encode.jcc_short(encode.NOT_EQUAL, distance)
        code = each + onward + code
        # Beyond its reach, a short jump goes to the next one.
        distance = len(code) if len(code) < 128 else len(each + onward) - SHORT_JUMP_SIZE
    return code + (encode.JMP if in_rcx else _BEFORE_REL32)
