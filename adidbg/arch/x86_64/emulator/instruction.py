"""An instruction as the emulator needs it, apart from the address at which it runs."""

from typing import Any, NamedTuple

from iced_x86 import (
    Decoder,
    EncodingKind,
    FlowControl,
    MemorySizeExt,
    Mnemonic,
    OpKind,
    Register,
    RegisterExt,
)

from adidbg.arch.x86_64.registers import REGISTERS

FIRST_VECTOR = len(REGISTERS)  # vector registers are numbered after the general ones
VECTORS = 16
NONE = -1
REGISTER, MEMORY, IMMEDIATE, TARGET, IMPLIED = range(5)

_NAMES = {value: name.lower() for name, value in vars(Mnemonic).items() if name.isupper()}
_HIGH_BYTES = (Register.AH, Register.CH, Register.DH, Register.BH)
_STRING_KINDS = (OpKind.MEMORY_SEG_RSI, OpKind.MEMORY_ESRDI)
_IMMEDIATES = {value for name, value in vars(OpKind).items() if name.startswith("IMMEDIATE")}
_WORD = (1 << 64) - 1


class Operand(NamedTuple):
    kind: int
    size: int
    number: int = NONE  # of a register; or an immediate, or a target's distance from the start
    shift: int = 0


def _register(register: Any) -> Operand | None:
    number, size = RegisterExt.number, RegisterExt.size(register)
    if RegisterExt.is_gpr(register):
        full = RegisterExt.full_register(register)
        return Operand(REGISTER, size, number(full), 8 * (register in _HIGH_BYTES))
    if (RegisterExt.is_xmm(register) or RegisterExt.is_ymm(register)) and number(
        register
    ) < VECTORS:
        return Operand(REGISTER, size, FIRST_VECTOR + number(register))
    return None


PARTS = {
    register: part
    for name, register in vars(Register).items()
    if name.isupper() and (part := _register(register))
}


class Instruction:
    """Its `name` is the mnemonic, less a VEX form's `v`; or empty, if its operands are unknown."""

    def __init__(self, code: bytes) -> None:
        self.decoded = decoded = Decoder(64, code).decode()
        self.length = len(decoded)
        self.is_vex = decoded.encoding == EncodingKind.VEX
        self.is_string = decoded.is_string_instruction
        self.goes_on = decoded.flow_control == FlowControl.NEXT
        self.condition = decoded.condition_code - 1  # as encoded, or NONE
        self.name = _NAMES[decoded.mnemonic].removeprefix("v" * self.is_vex)
        self.is_relative = decoded.memory_base == Register.RIP
        self.in_thread = decoded.segment_prefix == Register.FS
        self.base = NONE if self.is_relative else self._address_part(decoded.memory_base)
        self.index = self._address_part(decoded.memory_index)
        self.scale = decoded.memory_index_scale
        self.displacement = decoded.memory_displacement  # if relative, from the start
        self.operands = [self._operand(at) for at in range(decoded.op_count)]
        self.is_vector = any(o.kind == REGISTER and o.number >= FIRST_VECTOR for o in self.operands)
        if decoded.segment_prefix == Register.GS or decoded.encoding == EncodingKind.EVEX:
            self.name = ""

    def _address_part(self, register: Any) -> int:
        if register == Register.NONE:
            return NONE
        if not RegisterExt.is_gpr64(register):
            self.name = ""
            return NONE
        return PARTS[register].number

    def _operand(self, at: int) -> Operand:
        decoded = self.decoded
        kind, size = decoded.op_kind(at), MemorySizeExt.size(decoded.memory_size)
        if kind == OpKind.REGISTER and (part := PARTS.get(decoded.op_register(at))):
            return part
        if kind == OpKind.MEMORY:
            return Operand(MEMORY, size)
        if kind in _IMMEDIATES:
            return Operand(IMMEDIATE, 8, decoded.immediate(at) & _WORD)
        if kind == OpKind.NEAR_BRANCH64:
            return Operand(TARGET, 8, decoded.near_branch_target)
        if kind not in _STRING_KINDS:
            self.name = ""
        return Operand(IMPLIED, size)
