"""Finds the program's own state in a site's stub and in the slow path. See abi/aarch64.py."""

import struct
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from adidbg.abi.aarch64 import SITE_STUB_SIZE, STUB_FRAME, STUB_INSTRUCTION, STUB_OPENING
from adidbg.arch.aarch64.patterns import signed
from adidbg.arch.aarch64.registers import FLAGS_REGISTER, PC, REGISTERS, SP
from adidbg.errors import MissingMemory

_STUB = struct.Struct("<I20xII")
_NOP = 0xD503_201F
_SVC = 0xD400_0001
_BOTH, _ALL = {16: 0, 17: 8}, {16: 0, 17: 8, 30: 16}
_SAVED: tuple[dict[int, int], ...] = (
    {},
    _BOTH,
    _ALL,
    _ALL,
    _ALL,
    _BOTH,
    {},
    {},
)  # before each word
# The runtime's `struct saved_registers`, which ends where the program's stack pointer was: the
# registers, the flags, a way back, the stub's three, and the address after the site.
_SLOW_PATH_FRAME = struct.Struct(f"<{len(REGISTERS)}QQ32xQ")
CONDITION_FLAGS = 0xF << 28


class InStub(NamedTuple):
    site: int
    start: int  # of the site's first stub
    is_done: bool  # the site's instruction has been executed
    sp_offset: int
    saved: dict[int, int]  # by register number, where it is above sp
    is_system_call: bool


def in_site_stub(read: Callable[[int, int], bytes], pc: int) -> InStub | None:
    start, within = pc - pc % SITE_STUB_SIZE, pc % SITE_STUB_SIZE
    opening, instruction, back = _STUB.unpack(read(start, SITE_STUB_SIZE))
    if opening != STUB_OPENING:
        return None
    site, saved = start + STUB_INSTRUCTION + 4 * signed(back, 0, 26), _SAVED[within // 4]
    is_second = instruction == _NOP
    return InStub(
        site=site,
        start=start - SITE_STUB_SIZE * is_second,
        is_done=is_second or within > STUB_INSTRUCTION,
        sp_offset=STUB_FRAME * bool(saved),
        saved=saved,
        is_system_call=is_second or instruction == _SVC,
    )


def saved_by_slow_path(
    read: Callable[[int, int], bytes], return_address: int, sp: int
) -> dict[str, int] | None:
    """The registers at a site, if the frame of this `sp` is in the slow path and not in a call.

    Of the flags, it has only CONDITION_FLAGS.
    """
    with suppress(MissingMemory):
        size = _SLOW_PATH_FRAME.size
        *values, flags, after_site = _SLOW_PATH_FRAME.unpack(read(sp - size, size))
        registers = dict(zip(REGISTERS, values, strict=True))
        if (registers[SP], after_site) == (sp, return_address):
            return registers | {PC: after_site - 4, FLAGS_REGISTER: flags}
    return None


def has_scalable_vectors(code: bytes) -> bool:
    """Whether any of these instructions is SVE's."""
    return any(top >> 1 & 15 == 0b0010 for top in code[3::4])
