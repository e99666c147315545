"""Recognises and writes a few instructions by their bytes, without loading the decoder."""

import re
import struct
from collections.abc import Callable, Iterator

from adidbg.errors import MissingMemory

BREAKPOINT = b"\xcc"  # int3
RETURN = b"\xc3"  # ret
LONGEST_INSTRUCTION = 15

_CALL, _CALL_SIZE = 0xE8, 5  # call rel32
_INDIRECT, _INDIRECT_CALL = 0xFF, 2  # call r/m64: its opcode, and the reg field of its ModRM
_LONGEST_CALL = 7  # without prefixes
_CALL_OR_JUMP = rb"[\xe8\xe9]"  # call rel32, jmp rel32
_REL32 = struct.Struct("<i")
_ENDBR64 = b"\xf3\x0f\x1e\xfa"
_MOVABS_RAX, _JMP_RAX = b"\x48\xb8", b"\xff\xe0"
# int3, or a nop of any length
_PADDING = rb"\xcc|[\x66\x2e]*(?:\x90|\x0f\x1f(?:\0|[\x40\x44]\0{1,2}|[\x80\x84]\0+))"
_EMPTY_FUNCTION = b"(?:%s)?%s(?:%s)+" % (_ENDBR64, RETURN, _PADDING)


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


def far_jump(target: int) -> bytes:
    """It spoils a scratch register that holds no argument."""
    return _MOVABS_RAX + target.to_bytes(8, "little") + _JMP_RAX


def room_in_empty_function(code: bytes, jump: bytes) -> int | None:
    """The offset of the second instruction, if `jump` is there already or can be put there.

    `code` is a function that should do nothing, and its padding.
    """
    first = _ENDBR64 if code.startswith(_ENDBR64[1:], 1) else RETURN
    if code.startswith(BREAKPOINT):  # lldb does not hide its own
        code = first[:1] + code[1:]
    fits = len(first + jump) <= len(code) and re.fullmatch(_EMPTY_FUNCTION, code)
    return len(first) if fits or code.startswith(first + jump) else None


def retargeted_branches(code: bytes, old: int, new: int) -> Iterator[tuple[int, bytes]]:
    """The edits that make each direct call or jump to `old` lead to `new`. All are offsets."""
    for branch in re.finditer(_CALL_OR_JUMP, code):
        end = branch.end() + _REL32.size
        if code.startswith(_REL32.pack(old - end), branch.end()):
            yield branch.end(), _REL32.pack(new - end)
