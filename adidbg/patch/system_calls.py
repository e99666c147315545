"""Finds the functions that make system calls, without decoding the others."""

import re
from typing import Final

from adidbg.arch.x86_64.decode import SYSCALL_BYTES, starts_instruction
from adidbg.patch.text import Text

# No system call is followed by `add r/m8, r8` or by an invalid opcode, but many a rel32 is so.
_SYSCALL: Final = re.compile(re.escape(SYSCALL_BYTES) + rb"(?!\x00|\xff\xff)")


def with_system_calls(text: Text) -> set[int]:
    """By index."""
    found: set[int] = set()
    for code in text.code_bounds():
        offset = text.image.offset_of(code.start)
        for match in _SYSCALL.finditer(text.image.data, offset, offset + len(code)):
            address = code.start + match.start() - offset
            index = text.function_at(address)
            if index is None or index in found:
                continue
            if starts_instruction(text.code_of(index), address - text.starts[index]):
                found.add(index)
    return found
