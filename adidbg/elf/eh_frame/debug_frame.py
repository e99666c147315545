"""Reads .debug_frame, the call-frame information that is kept for debuggers and never loaded.

pyelftools is not used, for the reasons in `sections.py`.
"""

from collections.abc import Iterator
from contextlib import suppress

from adidbg.elf.dwarf.encoding import fixed, sleb, uleb
from adidbg.elf.eh_frame.rules import RIP, FrameRules
from adidbg.elf.eh_frame.tables import FrameProgram
from adidbg.elf.sections import DAMAGE

_LONG_FORM = 0xFFFF_FFFF
_ADDRESS_SIZE = 8
_SHORTEST_FDE = 8 + 2 * _ADDRESS_SIZE


def frame_programs(section: bytes) -> Iterator[FrameProgram]:
    """Leaves out the records that are damaged, or that the runtime could not follow."""
    at = 0
    while at + _SHORTEST_FDE <= len(section):
        width, body, end = _record(section, at)
        cie = fixed(section, body, width)
        if body < end <= len(section) and cie != (1 << 8 * width) - 1:
            with suppress(*DAMAGE):
                yield _program(section, cie, section[body + width : end])
        at = end


def _record(section: bytes, at: int) -> tuple[int, int, int]:
    """The width of its offsets, and where its content starts and ends."""
    length = fixed(section, at, 4)
    if length == _LONG_FORM:
        return 8, at + 12, at + 12 + fixed(section, at + 4, 8)
    return 4, at + 4, at + 4 + length


def _program(section: bytes, cie: int, fde: bytes) -> FrameProgram:
    width, body, end = _record(section, cie)
    version, augmentation = section[body + width], section[body + width + 1]
    at = body + width + (4 if version >= 4 else 2)  # which has the sizes of addresses too
    code_scale, after = uleb(section, at)
    data_scale, after = sleb(section, after)
    if augmentation or section[after] != RIP:
        raise ValueError("unknown kind of CIE")
    start, size = fixed(fde, 0, _ADDRESS_SIZE), fixed(fde, _ADDRESS_SIZE, _ADDRESS_SIZE)
    own = fde[2 * _ADDRESS_SIZE :]
    FrameRules(section[after + 1 : end], own, (code_scale, data_scale), size)  # raises at nonsense
    return FrameProgram(start, start + size, section[at:end], own)
