"""Follows the stack and frame pointers through instructions, and writes that as unwind rules."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from iced_x86 import Code, Decoder, Instruction, Mnemonic, OpKind, Register

from adidbg.arch.x86_64.access import displacement_of
from adidbg.arch.x86_64.decode import Op
from adidbg.arch.x86_64.flow import NEXT
from adidbg.arch.x86_64.registers import DWARF_RBP, DWARF_RIP, DWARF_RSP, RBP, RSP, mask_of

_WORD = 8
_POINTERS = mask_of(RSP, RBP)
_ADDS = (Code.ADD_RM64_IMM8, Code.ADD_RM64_IMM32)
_SUBTRACTS = (Code.SUB_RM64_IMM8, Code.SUB_RM64_IMM32)
_ADVANCE_4, _UNDEFINED, _SAME_VALUE, _DEF_CFA, _OFFSET = 0x04, 0x07, 0x08, 0x0C, 0x80
_MINUS_WORD = 0x78  # as a signed LEB
# The end of a CIE: its two scales, the return address's column, and the rules at a call's target.
COMMON_RULES = bytes(
    (1, _MINUS_WORD, DWARF_RIP, _DEF_CFA, DWARF_RSP, _WORD, _OFFSET | DWARF_RIP, 1)
)


class FrameLayout(NamedTuple):
    """Distances below the caller's stack pointer. None is unknown."""

    sp: int | None = _WORD
    bp: int | None = None  # known only while rbp points into the frame
    saved_bp: int = 0  # or 0 while the caller's is still in the register


UNKNOWN_FRAME = FrameLayout(None)


def changes_frame(op: Op) -> bool:
    return bool(op.writes & _POINTERS) and op.flow is NEXT


@lru_cache(maxsize=1 << 14)
def frame_after(frame: FrameLayout, code: bytes, writes: int) -> FrameLayout:
    """`code` is one instruction that `changes_frame`, and `writes` are its Op's."""
    instruction = Decoder(64, code).decode()
    sp, bp, saved = frame
    if instruction.mnemonic == Mnemonic.LEAVE:
        return FrameLayout(None if bp is None else bp - _WORD, None, 0 if bp == saved else saved)
    if step := instruction.stack_pointer_increment:
        below = None if sp is None else sp - step
        if instruction.op0_register != Register.RBP:
            return FrameLayout(below, bp, saved)
        if step < 0:
            return FrameLayout(below, bp, saved or below or 0)
        return FrameLayout(below, None, 0 if sp == saved else saved)
    value = _new_distance(frame, instruction)
    if writes & _POINTERS == _POINTERS:
        return UNKNOWN_FRAME
    return FrameLayout(value, bp, saved) if writes & mask_of(RSP) else FrameLayout(sp, value, saved)


def _new_distance(frame: FrameLayout, instruction: Instruction) -> int | None:
    if instruction.op0_register not in (Register.RSP, Register.RBP):
        return None
    if instruction.code in _ADDS + _SUBTRACTS:
        amount = (instruction.immediate(1) + (1 << 63)) % (1 << 64) - (1 << 63)
        source, added = instruction.op0_register, amount if instruction.code in _ADDS else -amount
    elif instruction.mnemonic == Mnemonic.MOV and instruction.op1_kind == OpKind.REGISTER:
        source, added = instruction.op1_register, 0
    elif instruction.mnemonic == Mnemonic.LEA and instruction.memory_index == Register.NONE:
        source, added = instruction.memory_base, displacement_of(instruction)
    else:
        return None
    distance = {Register.RSP: frame.sp, Register.RBP: frame.bp}.get(source)
    return None if distance is None else distance - added


def uses_return_address(code: bytes) -> bool:
    """Whether a function starts by taking its return address, as it would to find data there."""
    for instruction in Decoder(64, code):
        if instruction.mnemonic != Mnemonic.ENDBR64:
            at_top = instruction.memory_base == Register.RSP and not displacement_of(instruction)
            return instruction.mnemonic == Mnemonic.POP or at_top
    return False


def call_frame_instructions(frames: Iterable[tuple[int, FrameLayout]]) -> bytes:
    """What follows COMMON_RULES, given each offset in a function at which the frame changes."""
    program = b""
    position, last = 0, _rules(FrameLayout())
    for offset, frame in frames:
        if (rules := _rules(frame)) != last:
            if offset > position:
                program += bytes((_ADVANCE_4,)) + (offset - position).to_bytes(4, "little")
            program += rules
            position, last = offset, rules
    return program


@lru_cache(maxsize=1 << 10)
def _rules(frame: FrameLayout) -> bytes:
    base, distance = (DWARF_RSP, frame.sp) if frame.bp is None else (DWARF_RBP, frame.bp)
    if distance is None or distance < _WORD or frame.saved_bp < 0 or frame.saved_bp % _WORD:
        return bytes((_UNDEFINED, DWARF_RIP, _DEF_CFA, DWARF_RSP, _WORD))
    rules = bytes((_DEF_CFA, base)) + _uleb(distance) + bytes((_OFFSET | DWARF_RIP, 1))
    if frame.saved_bp:
        return rules + bytes((_OFFSET | DWARF_RBP,)) + _uleb(frame.saved_bp // _WORD)
    return rules + bytes((_SAME_VALUE, DWARF_RBP))


def _uleb(number: int) -> bytes:
    if number < 0x80:
        return bytes((number,))
    return bytes((number & 0x7F | 0x80,)) + _uleb(number >> 7)
