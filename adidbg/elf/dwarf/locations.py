"""Evaluates the location of a variable at one instruction, if it has one of the plain forms."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from adidbg import arch
from adidbg.elf.dwarf.codes import At, DwOp, Form
from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, fixed, sleb, uleb
from adidbg.elf.dwarf.ranges import read_list
from adidbg.elf.dwarf.units import Entry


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
    names: Mapping[int, str] | None = None  # of DWARF's registers, if not those of `arch`


def static_address(variable: Entry) -> int | None:
    """As linked."""
    code = _inline(variable, At.LOCATION)
    if code and code[0] == DwOp.ADDR and len(code) == 1 + ADDRESS_SIZE:
        return fixed(code, 1, ADDRESS_SIZE)
    if code and code[0] in (DwOp.ADDRX, DwOp.GNU_ADDR_INDEX):
        return variable.unit.indexed_address(uleb(code, 1)[0])
    return None


def constant_value(variable: Entry, pc: int) -> int | None:
    """For a variable that the compiler has replaced by a number, which is not negative."""
    if At.CONST_VALUE in variable.values:
        return variable.number(At.CONST_VALUE)
    code = _expression(variable, At.LOCATION, pc)
    if code[-1:] != bytes([DwOp.STACK_VALUE]):
        return None
    if len(code) == 2 and DwOp.LIT0 <= code[0] < DwOp.REG0:
        return code[0] - DwOp.LIT0
    if code[0] in (DwOp.CONSTU, DwOp.CONSTS):
        return uleb(code, 1)[0]
    plain = code[0] in (DwOp.CONST1U, DwOp.CONST2U, DwOp.CONST4U)
    return int.from_bytes(code[1:-1], "little") if plain else None


def is_thread_local(variable: Entry) -> bool:
    code = _inline(variable, At.LOCATION)
    last = code[-1] if code and code[0] != DwOp.ADDR else None
    return last in (DwOp.FORM_TLS_ADDRESS, DwOp.GNU_PUSH_TLS_ADDRESS)


def frame_base(function: Entry, machine: FrameContext) -> int | None:
    for piece in pieces(function, machine, At.FRAME_BASE):
        return machine.registers.get(piece.register) if piece.register else piece.address
    return None


def pieces(
    variable: Entry, machine: FrameContext, attribute: int = At.LOCATION
) -> Iterator[LocationPiece]:
    """Up to the first that is a computed value, or takes more than one operation to find."""
    code = _expression(variable, attribute, machine.pc)
    names = machine.names or arch.DWARF_NAMES
    at = offset = 0
    while at < len(code):
        register, base, distance = None, None, 0
        operation = code[at]
        at += operation != DwOp.PIECE
        if DwOp.REG0 <= operation < DwOp.REG0 + 32 and operation - DwOp.REG0 in names:
            register = names[operation - DwOp.REG0]
        elif DwOp.BREG0 <= operation < DwOp.BREG0 + 32 and operation - DwOp.BREG0 in names:
            base = machine.registers.get(names[operation - DwOp.BREG0])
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
    if entry.unit.version < 5 and entry.unit is not entry.unit.linked:
        return b""  # a format of GNU's own
    listed = read_list(entry.unit, form, at, locations=True)
    return next((code for start, end, code in listed if start <= pc < end), b"")
