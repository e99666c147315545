"""Reads .debug_frame, the call-frame information that is kept for debuggers and never loaded."""

from collections.abc import Iterator
from contextlib import suppress

from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, fixed, initial_length, sleb, uleb
from adidbg.elf.eh_frame.rules import CfiInterpreter
from adidbg.elf.eh_frame.tables import FrameProgram
from adidbg.elf.sections import DAMAGE

_RETURN_COLUMNS = (16, 30)  # of x86-64 and of AArch64
_SHORTEST_FDE = 8 + 2 * ADDRESS_SIZE


def frame_programs(section: bytes) -> Iterator[FrameProgram]:
    """Leaves out the records that are damaged, or that the runtime could not follow."""
    at = 0
    while at + _SHORTEST_FDE <= len(section):
        body, end, width = initial_length(section, at)
        cie = fixed(section, body, width)
        if body < end <= len(section) and cie != (1 << 8 * width) - 1:
            with suppress(*DAMAGE):
                yield _program(section, cie, section[body + width : end])
        at = end


def _program(section: bytes, cie: int, fde: bytes) -> FrameProgram:
    body, end, width = initial_length(section, cie)
    version, augmentation = section[body + width], section[body + width + 1]
    at = body + width + (4 if version >= 4 else 2)  # which has the sizes of addresses too
    code_scale, after = uleb(section, at)
    data_scale, after = sleb(section, after)
    if augmentation or section[after] not in _RETURN_COLUMNS:
        raise ValueError("unknown kind of CIE")
    start, size = fixed(fde, 0, ADDRESS_SIZE), fixed(fde, ADDRESS_SIZE, ADDRESS_SIZE)
    own = fde[2 * ADDRESS_SIZE :]
    interpreter = CfiInterpreter(section[after + 1 : end], code_scale, data_scale)
    interpreter.rules_at(own, size)  # raises at nonsense
    return FrameProgram(start, start + size, section[at:end], own)
