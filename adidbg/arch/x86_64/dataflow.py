"""Follows a function's arguments and its calls' results through registers and stack slots.

A place has every value that some path may leave there. The answers choose what reports show, and
never what a program does.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from itertools import islice
from typing import NamedTuple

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

from adidbg.arch.x86_64.access import displacement_of
from adidbg.arch.x86_64.registers import ARGUMENTS, CALLEE_SAVED, FP, REGISTERS, SP, WORD_SIZE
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
_MOST_STEPS = 20_000
_LOOKAHEAD = 16  # instructions


class Origin(Enum):
    ARGUMENT = 0  # `number` has a bit for each; there are several in a product
    CONSTANT = 1
    STACK = 2  # the address that is `number` bytes above the stack pointer at entry
    RESULT = 3  # of the call that ends at `number`
    STORED = 4  # by that call, through its first argument
    OTHER = 5  # made by the instruction at `number`


class Value(NamedTuple):
    origin: Origin
    number: int
    shifted: bool = False  # something has been added to it


Values = frozenset[Value]
State = dict[str | int, Values]  # by a register's name, or a slot's place as in Origin.STACK


class Call(NamedTuple):
    end: int
    target: int | None  # of a direct one
    slot: int | None  # the fixed address that it goes through
    is_tail: bool
    state: State  # just before it

    def argument(self, index: int) -> Values:
        return self.state[ARGUMENTS[index]]


def _one(origin: Origin, number: int) -> Values:
    return frozenset({Value(origin, number)})


def _stack_place(values: Values) -> int | None:
    places = [each.number for each in values if each.origin is Origin.STACK]
    return places[0] if len(places) == 1 else None


def _arguments_in(values: Values) -> int:
    mask = 0
    for each in values:
        mask |= each.number if each.origin is Origin.ARGUMENT and not each.shifted else 0
    return mask


def _call(instruction: Instruction, state: State, *, is_tail: bool) -> Call:
    target = instruction.near_branch_target or None
    slot = instruction.ip_rel_memory_address if instruction.is_ip_rel_memory_operand else None
    return Call(instruction.next_ip, target, slot, is_tail, dict(state))


class Dataflow:
    """`returns_first` says whether a call gives back its first argument, as `memset` does."""

    def __init__(self, code: bytes, start: int, returns_first: Callable[[Call], bool]) -> None:
        self.calls: dict[int, Call] = {}  # by their ends
        self.returned: set[Value] = set()
        # These two have a bit for each argument.
        self.read = 0
        self.not_sizes = 0  # those that are dereferenced, or stored outside the stack
        self._returns_first = returns_first
        self._code = {each.ip: each for each in Decoder(64, code, ip=start)}
        entry: State = dict.fromkeys(REGISTERS, _one(Origin.OTHER, 0))
        entry |= {name: _one(Origin.ARGUMENT, 1 << n) for n, name in enumerate(ARGUMENTS)}
        entry[SP] = _one(Origin.STACK, 0)
        states, pending = {start: entry}, {start} & self._code.keys()
        for _ in range(_MOST_STEPS):
            if not pending:
                break
            pending.remove(address := min(pending))
            state = dict(states[address])
            for following in self._step(self._code[address], state):
                old = states.get(following, {})
                new = old | {
                    place: old.get(place, values) | values for place, values in state.items()
                }
                # Paths differ in this only after a call that never returns.
                new[SP] = old.get(SP, state[SP])
                if new != old:
                    states[following] = new
                    pending.add(following)

    def _step(self, instruction: Instruction, state: State) -> list[int]:
        """Changes the state, and gives the addresses that may come next."""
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
                after = dict(state)
                self._note_call(_call(instruction, state, is_tail=True), after)
                self.returned |= after[RESULT]
        return [address for address in following if address in self._code]

    def _note_call(self, call: Call, state: State) -> None:
        self.calls[call.end] = call
        first = call.argument(0)
        state |= {
            name: _one(Origin.OTHER, call.end) for name in REGISTERS if name not in CALLEE_SAVED
        }
        state[RESULT] = _one(Origin.RESULT, call.end)
        if self._returns_first(call):
            state[RESULT] |= first
        if (place := _stack_place(first)) is not None:
            state[place] = state.get(place, frozenset()) | _one(Origin.STORED, call.end)

    def _compute(self, instruction: Instruction, state: State) -> None:
        mnemonic, info = instruction.mnemonic, _FACTORY.info(instruction)
        unknown = _one(Origin.OTHER, instruction.ip)
        if mnemonic == Mnemonic.CDQE:
            return
        if mnemonic != Mnemonic.LEA and instruction.memory_base in _NAMES:
            self.not_sizes |= _arguments_in(state[_NAMES[instruction.memory_base]])
        value = self._value(instruction, state) or unknown
        destination = self._place(instruction, 0, state) if instruction.op_count else None
        top = _stack_place(state[FP if mnemonic == Mnemonic.LEAVE else SP])
        for used in info.used_registers():
            if name := _NAMES.get(used.register):
                if used.access in _READING and mnemonic != Mnemonic.PUSH:
                    self.read |= _arguments_in(state[name])
                if used.access not in _NOT_WRITING:
                    state[name] = unknown
        step = WORD_SIZE if mnemonic == Mnemonic.LEAVE else instruction.stack_pointer_increment
        if step and top is not None:
            state[SP] = _one(Origin.STACK, top + step)
        if mnemonic == Mnemonic.MUL:
            state[RESULT] = value
        elif instruction.op_count and info.op0_access not in _NOT_WRITING:
            if destination is not None:
                state[destination] = value
            elif mnemonic == Mnemonic.MOV:
                self.not_sizes |= _arguments_in(value)

    def _value(self, instruction: Instruction, state: State) -> Values | None:
        """What the instruction gives its destination, if that can be followed."""
        mnemonic = instruction.mnemonic

        def operand(index: int) -> Values:
            with suppress(ValueError):
                signed = (instruction.immediate(index) + (1 << 63)) % (1 << 64) - (1 << 63)
                return _one(Origin.CONSTANT, signed)
            place = self._place(instruction, index, state)
            unknown = _one(Origin.OTHER, instruction.ip)
            return unknown if place is None else state.get(place, unknown)

        if mnemonic in _MOVES:
            return operand(1)
        if mnemonic in _CONDITIONAL_MOVES:
            return operand(0) | operand(1)
        if mnemonic == Mnemonic.XOR and instruction.op0_register == instruction.op1_register:
            return _one(Origin.CONSTANT, 0) if instruction.op0_register else None
        if mnemonic == Mnemonic.LEA and instruction.memory_base in _NAMES:
            added = _one(Origin.CONSTANT, displacement_of(instruction))
            if instruction.memory_index in _NAMES:
                added = state[_NAMES[instruction.memory_index]]
            return _sum(state[_NAMES[instruction.memory_base]], added, 1)
        if mnemonic in _ADDITIONS:
            return _sum(operand(0), operand(1), _ADDITIONS[mnemonic])
        if mnemonic == Mnemonic.MUL or (mnemonic == Mnemonic.IMUL and instruction.op_count == 2):
            left = _arguments_in(operand(0))
            right = _arguments_in(state[RESULT] if mnemonic == Mnemonic.MUL else operand(1))
            return _one(Origin.ARGUMENT, left | right) if left and right else None
        return None

    @staticmethod
    def _place(instruction: Instruction, index: int, state: State) -> str | int | None:
        kind = instruction.op_kind(index)
        if kind == OpKind.REGISTER:
            return _NAMES.get(instruction.op_register(index))
        base = _NAMES.get(instruction.memory_base)
        if kind != OpKind.MEMORY or not base or instruction.memory_index != Register.NONE:
            return None
        place = _stack_place(state[base])
        return None if place is None else place + displacement_of(instruction)


def _sum(left: Values, right: Values, sign: int) -> Values:
    constants = [each.number for each in right if each.origin is Origin.CONSTANT]
    constant = sign * constants[0] if len(constants) == len(right) == 1 else None
    if (place := _stack_place(left)) is not None and constant is not None:
        return _one(Origin.STACK, place + constant)
    # A size may grow by a constant, and a pointer by anything.
    kept = (Origin.RESULT, Origin.STORED, *[Origin.ARGUMENT] * (constant is not None))
    return frozenset(each._replace(shifted=True) for each in left | right if each.origin in kept)


def uses_result(read: Callable[[int], bytes], address: int) -> bool | None:
    """Whether the code at a return address reads the call's result; None if it just returns."""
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
            if instruction.flow_control not in (FlowControl.NEXT, FlowControl.CONDITIONAL_BRANCH):
                return False
        else:
            break
    return False


def import_slot(code: bytes, address: int) -> int | None:
    """The slot that this code jumps through, if it is an entry of a PLT."""
    for instruction in Decoder(64, code, ip=address):
        if instruction.mnemonic != Mnemonic.ENDBR64:
            jumps = instruction.is_jmp_near_indirect and instruction.is_ip_rel_memory_operand
            return instruction.ip_rel_memory_address if jumps else None
    return None
