"""Follows the stack and frame pointers through instructions, for code without unwind rules."""

from functools import lru_cache
from typing import NamedTuple

from iced_x86 import Code, Decoder, Instruction, Mnemonic, OpKind, Register

from adidbg.arch.x86_64.access import displacement_of
from adidbg.arch.x86_64.decode import Op
from adidbg.arch.x86_64.flow import NEXT
from adidbg.arch.x86_64.registers import RBP, RSP, WORD_SIZE, mask_of

_POINTERS = mask_of(RSP, RBP)
_ADDS = (Code.ADD_RM64_IMM8, Code.ADD_RM64_IMM32)
_SUBTRACTS = (Code.SUB_RM64_IMM8, Code.SUB_RM64_IMM32)


class FrameLayout(NamedTuple):
    """Distances below the caller's stack pointer. None is unknown."""

    sp: int | None = WORD_SIZE
    bp: int | None = None  # known only while rbp points into the frame
    saved_bp: int = 0  # or 0 while the caller's is still in the register


UNKNOWN_FRAME = FrameLayout(None)


def changes_frame(op: Op) -> bool:
    return bool(op.writes & _POINTERS) and op.flow == NEXT


@lru_cache(maxsize=1 << 14)
def frame_after(frame: FrameLayout, code: bytes, writes: int) -> FrameLayout:
    """`code` is one instruction that `changes_frame`, and `writes` are its Op's."""
    instruction = Decoder(64, code).decode()
    sp, bp, saved = frame
    if instruction.mnemonic == Mnemonic.LEAVE:
        return FrameLayout(
            None if bp is None else bp - WORD_SIZE, None, 0 if bp == saved else saved
        )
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
