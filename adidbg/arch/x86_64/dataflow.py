"""What x86-64's instructions do to the values that `arch.dataflow` follows."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import islice
from typing import ClassVar

from iced_x86 import (
    Decoder,
    FlowControl,
    Instruction,
    InstructionInfoFactory,
    Mnemonic,
    OpAccess,
    OpKind,
    Register,
    RegisterExt,
)

from adidbg.arch import dataflow
from adidbg.arch.dataflow import (
    Call,
    Origin,
    RegisterNames,
    State,
    Values,
    arguments_in,
    one,
    stack_place,
    sum_of,
)
from adidbg.arch.x86_64 import registers
from adidbg.arch.x86_64.access import displacement_of
from adidbg.arch.x86_64.registers import ARGUMENTS, FP, REGISTERS, SP, WORD_SIZE
from adidbg.arch.x86_64.registers import RETURN_VALUE as RESULT

_NAMES = {
    part: REGISTERS[RegisterExt.number(RegisterExt.full_register(part))]
    for name, part in vars(Register).items()
    if name.isupper() and RegisterExt.is_gpr(part)
}
_MOVES = (Mnemonic.MOV, Mnemonic.MOVSXD, Mnemonic.MOVZX, Mnemonic.MOVSX)
_CONDITIONAL_MOVES = {each for name, each in vars(Mnemonic).items() if name.startswith("CMOV")}
_ADDITIONS = {Mnemonic.ADD: 1, Mnemonic.SUB: -1}
_READING = (OpAccess.READ, OpAccess.COND_READ, OpAccess.READ_WRITE, OpAccess.READ_COND_WRITE)
_NOT_WRITING = (OpAccess.READ, OpAccess.COND_READ, OpAccess.NONE, OpAccess.NO_MEM_ACCESS)
_FACTORY = InstructionInfoFactory()
_LOOKAHEAD = 16  # instructions


def _call(instruction: Instruction, state: State, *, is_tail: bool) -> Call:
    target = instruction.near_branch_target or None
    slot = instruction.ip_rel_memory_address if instruction.is_ip_rel_memory_operand else None
    return Call(instruction.next_ip, target, slot, is_tail, dict(state), ARGUMENTS)


class Dataflow(dataflow.Dataflow[Instruction]):
    registers: ClassVar[RegisterNames] = registers
    cfa_at_entry = WORD_SIZE

    @staticmethod
    def uses_result(read: Callable[[int], bytes], address: int) -> bool | None:
        for _ in range(_LOOKAHEAD):
            for instruction in islice(Decoder(64, read(address), ip=address), _LOOKAHEAD):
                for used in _FACTORY.info(instruction).used_registers():
                    if _NAMES.get(used.register) == RESULT:
                        return used.access in _READING
                if instruction.flow_control == FlowControl.RETURN:
                    return None
                if instruction.flow_control == FlowControl.UNCONDITIONAL_BRANCH:
                    address = instruction.near_branch_target
                    break
                if instruction.flow_control not in (
                    FlowControl.NEXT,
                    FlowControl.CONDITIONAL_BRANCH,
                ):
                    return False
            else:
                break
        return False

    @staticmethod
    def import_slot(code: bytes, address: int) -> int | None:
        for instruction in Decoder(64, code, ip=address):
            if instruction.mnemonic != Mnemonic.ENDBR64:
                jumps = instruction.is_jmp_near_indirect and instruction.is_ip_rel_memory_operand
                return instruction.ip_rel_memory_address if jumps else None
        return None

    def _decode(self, code: bytes, start: int) -> Mapping[int, Instruction]:
        return {each.ip: each for each in Decoder(64, code, ip=start)}

    def _step(self, address: int, state: State) -> list[int]:
        instruction = self._code[address]
        flow, following = instruction.flow_control, [instruction.next_ip]
        if flow == FlowControl.NEXT:
            self._compute(instruction, state)
        elif flow in (FlowControl.CALL, FlowControl.INDIRECT_CALL):
            self._note_call(_call(instruction, state, is_tail=False), state)
        elif flow == FlowControl.RETURN:
            self.returned |= state[RESULT]
            return []
        elif flow in (FlowControl.EXCEPTION, FlowControl.INTERRUPT):
            return []
        else:
            following *= flow == FlowControl.CONDITIONAL_BRANCH
            following.append(instruction.near_branch_target)
            if following[-1] not in self._code:
                self._note_tail_call(_call(instruction, state, is_tail=True))
        return following

    def _compute(self, instruction: Instruction, state: State) -> None:
        mnemonic, info = instruction.mnemonic, _FACTORY.info(instruction)
        unknown = one(Origin.OTHER, instruction.ip)
        if mnemonic == Mnemonic.CDQE:
            return
        if mnemonic != Mnemonic.LEA and instruction.memory_base in _NAMES:
            self.not_sizes |= arguments_in(state[_NAMES[instruction.memory_base]])
        value = self._value(instruction, state) or unknown
        destination = self._place(instruction, 0, state) if instruction.op_count else None
        top = stack_place(state[FP if mnemonic == Mnemonic.LEAVE else SP])
        for used in info.used_registers():
            if name := _NAMES.get(used.register):
                if used.access in _READING and mnemonic != Mnemonic.PUSH:
                    self.read |= arguments_in(state[name])
                if used.access not in _NOT_WRITING:
                    state[name] = unknown
        step = WORD_SIZE if mnemonic == Mnemonic.LEAVE else instruction.stack_pointer_increment
        if step and top is not None:
            state[SP] = one(Origin.STACK, top + step)
        if mnemonic == Mnemonic.MUL:
            state[RESULT] = value
        elif instruction.op_count and info.op0_access not in _NOT_WRITING:
            if destination is not None:
                state[destination] = value
            elif mnemonic == Mnemonic.MOV:
                self.not_sizes |= arguments_in(value)

    def _value(self, instruction: Instruction, state: State) -> Values | None:
        """What the instruction gives its destination, if that can be followed."""
        mnemonic = instruction.mnemonic

        def operand(index: int) -> Values:
            with suppress(ValueError):
                signed = (instruction.immediate(index) + (1 << 63)) % (1 << 64) - (1 << 63)
                return one(Origin.CONSTANT, signed)
            place = self._place(instruction, index, state)
            unknown = one(Origin.OTHER, instruction.ip)
            return unknown if place is None else state.get(place, unknown)

        if mnemonic in _MOVES:
            return operand(1)
        if mnemonic in _CONDITIONAL_MOVES:
            return operand(0) | operand(1)
        if mnemonic == Mnemonic.XOR and instruction.op0_register == instruction.op1_register:
            return one(Origin.CONSTANT, 0) if instruction.op0_register else None
        if mnemonic == Mnemonic.LEA and instruction.memory_base in _NAMES:
            added = one(Origin.CONSTANT, displacement_of(instruction))
            if instruction.memory_index in _NAMES:
                added = state[_NAMES[instruction.memory_index]]
            return sum_of(state[_NAMES[instruction.memory_base]], added, 1)
        if mnemonic in _ADDITIONS:
            return sum_of(operand(0), operand(1), _ADDITIONS[mnemonic])
        if mnemonic == Mnemonic.MUL or (mnemonic == Mnemonic.IMUL and instruction.op_count == 2):
            left = arguments_in(operand(0))
            right = arguments_in(state[RESULT] if mnemonic == Mnemonic.MUL else operand(1))
            return one(Origin.ARGUMENT, left | right) if left and right else None
        return None

    @staticmethod
    def _place(instruction: Instruction, index: int, state: State) -> str | int | None:
        kind = instruction.op_kind(index)
        if kind == OpKind.REGISTER:
            return _NAMES.get(instruction.op_register(index))
        base = _NAMES.get(instruction.memory_base)
        if kind != OpKind.MEMORY or not base or instruction.memory_index != Register.NONE:
            return None
        place = stack_place(state[base])
        return None if place is None else place + displacement_of(instruction)
