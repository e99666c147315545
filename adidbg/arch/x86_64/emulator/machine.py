"""The emulated registers, and the reading and writing of operands."""

import copy
from typing import NamedTuple

from adidbg.abi.uninit import Use
from adidbg.arch.x86_64.emulator.instruction import (
    FIRST_VECTOR,
    IMMEDIATE,
    MEMORY,
    NONE,
    REGISTER,
    Instruction,
    Operand,
)
from adidbg.arch.x86_64.emulator.lanes import Stop, Value, known, lift, low, mask_of
from adidbg.arch.x86_64.emulator.memory import Memory
from adidbg.arch.x86_64.registers import RSP, WORD_SIZE

WORD = mask_of(WORD_SIZE)
CF, PF, ZF, SF, DF, OF = 1, 4, 0x40, 0x80, 0x400, 0x800
_SSE_SIZE = 16


class Store(NamedTuple):
    """Of a value that varies."""

    after: int  # the next instruction
    earlier: int  # stores by this one, of any value
    address: int
    size: int
    value: tuple[int, ...]


class Comparison(NamedTuple):
    """One that no lane makes equal."""

    step: int
    value: tuple[int, ...]
    distance: int  # from its first lane to what it is compared with


class Machine:
    """`pc` is that of the instruction that is being executed."""

    def __init__(self, memory: Memory, pc: int, registers: list[Value], flags: Value) -> None:
        self.memory = memory
        self.pc = pc
        self.registers = registers
        self.flags = flags
        self.thread_pointer = 0
        self.steps = 0
        self.touched = 0  # the last step that read a value that varies
        self.compared = WORD_SIZE  # the size of the last such value that set the flags
        self.stores: list[Store] = []
        self.comparisons: list[Comparison] = []
        self.saved_vectors: dict[int, list[Value]] = {}  # by the address of the area
        # Reading one of these registers raises its exception.
        self.traps: dict[int, Exception] = {}
        self.has_picked_bits = False  # of a value that varies, as a mask or a shift does
        self.keeps_stores = True
        self._store_counts: dict[int, int] = {}
        self.is_trial = False  # it may not store

    def trial(self, pc: int) -> "Machine":
        other = copy.copy(self)
        other.pc, other.registers, other.traps = pc, self.registers.copy(), self.traps.copy()
        other.comparisons, other.is_trial = [], True
        return other

    def register(self, number: int) -> Value:
        if self.traps and number in self.traps:
            raise self.traps[number]
        value = self.registers[number]
        if type(value) is tuple:
            self.touched = self.steps
        return value

    def set_register(self, number: int, value: Value) -> None:
        self.registers[number] = value
        if self.traps:
            self.traps.pop(number, None)

    def load(self, address: int, size: int) -> Value:
        value = self.memory.load(address, size)
        if type(value) is tuple:
            self.touched = self.steps
        return value

    def store(self, address: int, size: int, value: Value) -> None:
        if self.is_trial:
            raise Stop("store")
        self.memory.store(address, size, value)

    def effective(self, instruction: Instruction) -> Value:
        offset = instruction.displacement
        if instruction.is_relative:
            offset += self.pc
        if instruction.in_thread:
            offset += self.thread_pointer
        base = 0 if instruction.base == NONE else self.register(instruction.base)
        index = 0 if instruction.index == NONE else self.register(instruction.index)
        if isinstance(base, int) and isinstance(index, int):
            return base + index * instruction.scale + offset & WORD
        return lift(lambda b, i: b + i * instruction.scale + offset & WORD, base, index)

    def address(self, instruction: Instruction) -> int:
        return known(self.effective(instruction), Use.ADDRESS, WORD_SIZE)

    def get(self, instruction: Instruction, operand: Operand) -> Value:
        kind, size, number, shift = operand
        if kind == REGISTER:
            value = self.register(number)
            if isinstance(value, int):
                return value >> shift & (1 << 8 * size) - 1
            return lift(lambda v: v >> shift & (1 << 8 * size) - 1, value)
        if kind == MEMORY:
            return self.load(self.address(instruction), size)
        return number if kind == IMMEDIATE else self.pc + number & WORD

    def put(self, instruction: Instruction, operand: Operand, value: Value) -> None:
        kind, size, number, shift = operand
        value = low(value, size)
        if kind == MEMORY:
            address = self.address(instruction)
            self.store(address, size, value)
            after = self.pc + instruction.length
            earlier = self._store_counts.get(after, 0)
            self._store_counts[after] = earlier + 1
            if isinstance(value, tuple) and self.keeps_stores:
                self.stores.append(Store(after, earlier, address, size, value))
            return
        is_legacy = number >= FIRST_VECTOR and size == _SSE_SIZE and not instruction.is_vex
        if size < 4 or is_legacy:
            others = ~(mask_of(size) << shift)
            value = lift(
                lambda old, new: old & others | new << shift, self.registers[number], value
            )
        self.set_register(number, value)

    @property
    def sp(self) -> int:
        return known(self.registers[RSP], Use.ADDRESS, WORD_SIZE)

    def push(self, value: Value) -> None:
        self.registers[RSP] = sp = self.sp - WORD_SIZE
        self.store(sp, WORD_SIZE, value)

    def pop(self) -> Value:
        value = self.load(self.sp, WORD_SIZE)
        self.registers[RSP] = self.sp + WORD_SIZE
        return value

    def holds(self, condition: int) -> Value:
        return lift(_CONDITIONS[condition], self.flags)


def _is_less(flags: int) -> bool:
    return bool(flags & SF) != bool(flags & OF)


_TESTS = (
    lambda f: f & OF,
    lambda f: f & CF,
    lambda f: f & ZF,
    lambda f: f & (CF | ZF),
    lambda f: f & SF,
    lambda f: f & PF,
    _is_less,
    lambda f: f & ZF or _is_less(f),
)
_CONDITIONS = [
    lambda flags, test=test, negated=negated: int(bool(test(flags)) != negated)
    for test in _TESTS
    for negated in (False, True)
]
