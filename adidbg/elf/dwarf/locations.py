"""Evaluates the location of a variable at one instruction, if it has one of the plain forms."""

import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from adidbg import arch
from adidbg.elf.dwarf.codes import At, DwOp, Form
from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, Cursor, fixed, sleb, uleb
from adidbg.elf.dwarf.units import Entry, Unit

_END, _BASE_X, _X_X, _X_LENGTH, _OFFSETS, _DEFAULT, _BASE, _START_END, _START_LENGTH = range(9)
_PAIR = struct.Struct("<QQ")


class LocationPiece(NamedTuple):
    """A variable, or the part of it from `offset` on, in a register or else in memory."""

    offset: int
    size: int | None  # None for the whole
    register: str | None
    address: int


class FrameContext(NamedTuple):
    """What locations are computed from. An unknown register is absent."""

    pc: int  # as linked
    registers: Mapping[str, int]
    cfa: int | None
    frame_base: int | None = None


def static_address(variable: Entry) -> int | None:
    """As linked."""
    code = _inline(variable, At.LOCATION)
    if code and code[0] == DwOp.ADDR and len(code) == 1 + ADDRESS_SIZE:
        return fixed(code, 1, ADDRESS_SIZE)
    if code and code[0] in (DwOp.ADDRX, DwOp.GNU_ADDR_INDEX):
        return variable.unit.indexed_address(uleb(code, 1)[0])
    return None


def frame_base(function: Entry, machine: FrameContext) -> int | None:
    for piece in pieces(function, machine, At.FRAME_BASE):
        return machine.registers.get(piece.register) if piece.register else piece.address
    return None


def pieces(
    variable: Entry, machine: FrameContext, attribute: int = At.LOCATION
) -> Iterator[LocationPiece]:
    """Up to the first that is a computed value, or takes more than one operation to find."""
    code = _expression(variable, attribute, machine.pc)
    at = offset = 0
    while at < len(code):
        register, base, distance = None, None, 0
        operation = code[at]
        at += operation != DwOp.PIECE
        if DwOp.REG0 <= operation < DwOp.REG0 + len(arch.REGISTERS):
            register = arch.DWARF_NAMES[operation - DwOp.REG0]
        elif DwOp.BREG0 <= operation < DwOp.BREG0 + len(arch.REGISTERS):
            base = machine.registers.get(arch.DWARF_NAMES[operation - DwOp.BREG0])
            distance, at = sleb(code, at)
        elif operation == DwOp.FBREG:
            base = machine.frame_base
            distance, at = sleb(code, at)
        elif operation == DwOp.CALL_FRAME_CFA:
            base = machine.cfa
        elif operation != DwOp.PIECE:
            return
        size = None
        if at < len(code):
            if code[at] != DwOp.PIECE:
                return
            size, at = uleb(code, at + 1)
        if register or base is not None:
            yield LocationPiece(offset, size, register, (base or 0) + distance)
        offset += size or 0


def _inline(entry: Entry, attribute: int) -> bytes | None:
    form, at = entry.values.get(attribute, (0, 0))
    if form not in (Form.EXPRLOC, Form.BLOCK1):
        return None
    # The entry keeps where the bytes start, and their count is just before that. An expression
    # of 128 bytes or more is misread as a shorter one, which is never a plain location.
    return entry.unit.data[at : at + entry.unit.data[at - 1]]


def _expression(entry: Entry, attribute: int, pc: int) -> bytes:
    form, at = entry.values.get(attribute, (0, 0))
    if form not in (Form.SEC_OFFSET, Form.LOCLISTX, Form.DATA4, Form.DATA8):
        return _inline(entry, attribute) or b""
    unit = entry.unit
    base = unit.linked.root.address(At.LOW_PC) or 0
    if form == Form.LOCLISTX:
        size = unit.offset_size
        table = unit.root.number(At.LOCLISTS_BASE) or 2 * size + 4
        at = table + fixed(unit.info.section("loclists"), table + at * size, size)
    if unit.version < 5 and unit is not unit.linked:
        return b""  # a format of GNU's own
    listed = _list(unit, at, base) if unit.version == 5 else _old_list(unit, at, base)
    return next((code for start, end, code in listed if start <= pc < end), b"")


def _old_list(unit: Unit, at: int, base: int) -> Iterator[tuple[int, int, bytes]]:
    data = unit.info.section("loc")
    while any(pair := _PAIR.unpack_from(data, at)):
        at += _PAIR.size
        if pair[0] == (1 << 64) - 1:
            base = pair[1]
            continue
        size = fixed(data, at, 2)
        at += 2 + size
        yield base + pair[0], base + pair[1], data[at - size : at]


def _list(unit: Unit, at: int, base: int) -> Iterator[tuple[int, int, bytes]]:
    cursor = Cursor(unit.info.section("loclists"), at)
    number = cursor.uleb

    def address(indexed: bool) -> int:
        return unit.indexed_address(number()) if indexed else cursor.fixed(ADDRESS_SIZE)

    while (kind := number()) != _END:
        if kind in (_BASE, _BASE_X):
            base = address(kind == _BASE_X)
            continue
        if kind == _OFFSETS:
            start, end = base + number(), base + number()
        elif kind in (_START_LENGTH, _X_LENGTH):
            start = address(kind == _X_LENGTH)
            end = start + number()
        elif kind in (_START_END, _X_X):
            start, end = address(kind == _X_X), address(kind == _X_X)
        elif kind == _DEFAULT:
            start, end = 0, 1 << 64
        else:
            return
        yield start, end, cursor.block()
