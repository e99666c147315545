"""Encodes an inline check, its cold entry, and the jump to an interceptor."""

from functools import cache
from typing import Final

from adidbg.abi.layout import offset_of, size_of
from adidbg.abi.memory_map import CHECK_TABLE, DISPATCH, SHADOW
from adidbg.abi.patch import (
    COLD_RETURN,
    COLD_SITE,
    LINE_MASK,
    NO_REGISTER,
    RED_ZONE,
    DispatchTable,
    Interceptor,
)
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, Memory
from adidbg.arch.x86_64.registers import RAX, RCX

_GATHER_TAG: Final = 0x4000_0001  # copies the offset in the line to just below the version's bits
_GATHERED_AT: Final = 30
_LINE_BITS: Final = (LINE_MASK & -LINE_MASK).bit_length() - 1
_OVERFLOWS_IF_ONE: Final = 0x7F


@cache
def _gate(field: str) -> Memory:
    return Memory(displacement=DISPATCH + offset_of(DispatchTable, field))


# lea rsp, [rsp - RED_ZONE]; call [gate.slow_path]; jmp ...
COLD_HEAD: Final = encode.move_rsp(-RED_ZONE) + encode.call_through(_gate("slow_path")) + encode.JMP
LAZY_STUB: Final = COLD_HEAD.removesuffix(encode.JMP)
COLD_GAP: Final = encode.INT3 * (COLD_SITE - COLD_RETURN - JUMP_SIZE)


def fixed_scratch(pext: bool, keep_flags: bool) -> list[int]:
    """The registers that a check must have. It takes any one more, or two if there are none."""
    if not keep_flags:
        return []
    return [RCX] if pext else [RCX, RAX]


def check(address: Memory, size: int, tag: int, entry: int, pext: bool, keep_flags: bool) -> bytes:
    """A check, less the rel32 of its last instruction, which jumps to the cold entry.

    It overwrites `tag` and `entry`. With `keep_flags`, `tag` is rcx. Only `tag` and the other
    `fixed_scratch` registers may be part of the address.
    """
    plain = address.index == NO_REGISTER and not address.displacement
    if pext and plain:
        return _lookup(address.base, size, tag, entry, pext, keep_flags)
    return encode.lea(tag, address) + _lookup(tag, size, tag, entry, pext, keep_flags)


@cache
def _lookup(source: int, size: int, tag: int, entry: int, pext: bool, keep_flags: bool) -> bytes:
    table = Memory(displacement=SHADOW, index=entry, scale=2)
    verdict = Memory(tag, CHECK_TABLE + size, entry)
    if pext:
        code = [
            encode.pext(entry, source, _gate("line_mask")),
            encode.movzx_word(entry, table),
            encode.pext(tag, source, _gate("tag_mask")),
        ]
    else:
        code = [
            encode.mov(entry, tag),
            encode.and_(entry, _gate("line_mask")),
            encode.shr(entry, _LINE_BITS),
            encode.movzx_word(entry, table),
            encode.and_(tag, _gate("plain_tag_mask")),
            encode.imul(tag, _GATHER_TAG),
            encode.shr(tag, _GATHERED_AT),
        ]
    if not keep_flags:
        return b"".join((*code, encode.cmp_byte(verdict, 0), encode.jcc(encode.NOT_EQUAL)))
    code.append(encode.movzx_byte(RCX, verdict))
    if not pext:
        # sahf restores all but the overflow flag, which the addition sets again.
        code = [encode.LAHF, encode.SETO_AL, *code, encode.add_al(_OVERFLOWS_IF_ONE), encode.SAHF]
    return b"".join((*code, encode.jrcxz(JUMP_SIZE), encode.JMP))


def jump_to_interceptor(routine: Interceptor) -> bytes:
    return encode.jmp_through(Memory(displacement=DISPATCH + size_of(DispatchTable) + 8 * routine))
