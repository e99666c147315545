"""What AArch64's instructions do to the values that `arch.dataflow` follows."""

from collections.abc import Callable, Mapping
from typing import ClassVar

from adidbg.arch import dataflow
from adidbg.arch.aarch64 import patterns, registers
from adidbg.arch.aarch64.patterns import signed, word_at
from adidbg.arch.aarch64.registers import ARGUMENTS, REGISTERS, RETURN_VALUE, SP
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

_ZERO = 31  # the stack pointer, as a base or beside an immediate
_LOOKAHEAD = 64  # instructions


def is_return(word: int) -> bool:
    return word & 0xFFFF_F000 == 0xD65F_0000  # ret, retaa, retab


def is_call(word: int) -> bool:
    return word >> 26 == 0b100101 or word & 0xFEFF_F000 == 0xD63F_0000  # bl, blr


def _is_stop(word: int) -> bool:
    return word >> 16 == 0 or word >> 21 == 0xD420_0000 >> 21  # udf, brk


def jump_of(word: int, address: int) -> tuple[int | None, bool] | None:
    """A jump's target if it is direct, and whether it is conditional."""
    if word >> 26 == 0b000101:  # b
        return address + 4 * signed(word, 0, 26), False
    if word >> 24 == 0x54 or word >> 25 & 0x3F == 0b011010:  # b.cond, cbz, cbnz
        return address + 4 * signed(word, 5, 19), True
    if word >> 25 & 0x3F == 0b011011:  # tbz, tbnz
        return address + 4 * signed(word, 5, 14), True
    return (None, False) if word & 0xFEFF_F000 == 0xD61F_0000 else None  # br


def is_access(word: int) -> bool:
    return word & 0x0A00_0000 == 0x0800_0000


def _is_pair(word: int) -> bool:
    return word & 0x3A00_0000 == 0x2800_0000


def operands(word: int) -> tuple[list[int], list[int]]:
    """The general registers that it reads, and those that it writes, but for a base."""
    rd, rn, ra, rm = (word >> shift & 31 for shift in (0, 5, 10, 16))
    if is_access(word):
        is_literal = word & 0x3B00_0000 == 0x1800_0000
        data = [] if word >> 26 & 1 else [rd, ra] if _is_pair(word) else [rd]
        is_indexed = word & 0x3B20_0C00 == 0x3820_0800
        address = [] if is_literal else [rn, rm] if is_indexed else [rn]
        loads = is_literal or word >> 22 & (1 if _is_pair(word) else 3)
        return (address, data) if loads else (address + data, [])
    if word & 0x1C00_0000 == 0x1000_0000:  # with an immediate
        kind = word >> 23 & 7
        return [] if kind in (0, 1, 5) else [rn], [rd]  # adr, adrp and movz read nothing
    if word & 0x0E00_0000 == 0x0A00_0000:  # with registers
        if word & 0x1FE0_0000 == 0x1A40_0000:  # ccmp
            return [rn] if word >> 11 & 1 else [rn, rm], []
        has_one = word & 0x5FE0_0000 == 0x5AC0_0000
        return [rn] if has_one else [rn, rm, ra] if word >> 24 & 31 == 0x1B else [rn, rm], [rd]
    if word >> 26 & 0x1F == 0b01101:  # cbz, tbz
        return [rd], []
    if word & 0x5F20_FC00 == 0x1E20_0000:  # between general and floating-point registers
        return ([rn], []) if word >> 16 & 7 in (2, 3, 7) else ([], [rd])
    is_umov, is_mrs = word & 0xBFE0_EC00 == 0x0E00_2C00, word >> 20 == 0xD53
    return [], [rd] * (is_umov or is_mrs)


def transfer(word: int) -> tuple[int, int, int] | None:
    """Of a plain load or store: each register's size, the offset, and what the base gains."""
    if _is_pair(word):
        size = 4 << (word >> 30 if word >> 26 & 1 else word >> 31)
        offset, mode = signed(word, 15, 7) * size, word >> 23 & 3
    elif word & 0x3B00_0000 == 0x3900_0000:
        size = 1 << (word >> 30)
        return size, (word >> 10 & 0xFFF) * size, 0
    elif word & 0x3B20_0000 == 0x3800_0000:
        size, offset, mode = 1 << (word >> 30), signed(word, 12, 9), word >> 10 & 3
    else:
        return None
    return size, offset * (mode != 1), offset * (mode & 1)


class Dataflow(dataflow.Dataflow[int]):
    registers: ClassVar[RegisterNames] = registers
    cfa_at_entry = 0

    @staticmethod
    def uses_result(read: Callable[[int], bytes], address: int) -> bool | None:
        for _ in range(_LOOKAHEAD):
            word = word_at(lambda at, size: read(at)[:size], address)
            reads, writes = operands(word)
            target, is_conditional = jump_of(word, address) or (address + 4, False)
            if is_return(word):
                return None
            if 0 in reads or is_call(word) or target is None:  # a call has it as an argument
                return True
            if 0 in writes or _is_stop(word):
                return False
            address = address + 4 if is_conditional else target
        return False

    @staticmethod
    def import_slot(code: bytes, address: int) -> int | None:
        return patterns.import_slot(lambda at, size: code[at - address :][:size], address)

    def _decode(self, code: bytes, start: int) -> Mapping[int, int]:
        words = memoryview(code[: len(code) & -4]).cast("I")
        return dict(zip(range(start, start + len(code), 4), words, strict=False))

    def _step(self, address: int, state: State) -> list[int]:
        word, end = self._code[address], address + 4
        if is_return(word):
            self.returned |= state[RETURN_VALUE]
            return []
        if is_call(word):
            called = address + 4 * signed(word, 0, 26) if word >> 26 == 0b100101 else None
            self._note_call(Call(end, called, None, False, dict(state), ARGUMENTS), state)
            return [end]
        self._compute(word, address, state)
        if jump := jump_of(word, address):
            target, is_conditional = jump
            if target not in self._code:
                self._note_tail_call(Call(end, target, None, True, dict(state), ARGUMENTS))
            return [end] * is_conditional + [target or 0]
        return [] if _is_stop(word) else [end]

    def _compute(self, word: int, address: int, state: State) -> None:
        reads, writes = operands(word)
        unknown = one(Origin.OTHER, address)
        for number in set(reads) - {_ZERO}:
            self.read |= arguments_in(state[REGISTERS[number]])
        if is_access(word):
            self._access(word, reads, writes, state, unknown)
            return
        value = _value(word, state) or unknown
        for number in writes:
            if number != _ZERO or word & 0x3F80_0000 == 0x1100_0000:  # add or sub, of sp
                state[REGISTERS[number]] = value

    def _access(
        self, word: int, reads: list[int], writes: list[int], state: State, unknown: Values
    ) -> None:
        base, moved = REGISTERS[word >> 5 & 31], transfer(word)
        size, offset, gain = moved or (0, 0, 0)
        place = stack_place(state[base]) if moved else None
        if reads:
            self.not_sizes |= arguments_in(state[base])
        if gain:
            state[base] = sum_of(state[base], one(Origin.CONSTANT, gain), 1) or unknown
        for index, number in enumerate(writes):
            if number != _ZERO:
                slot = None if place is None else state.get(place + offset + index * size)
                state[REGISTERS[number]] = slot or unknown
        for index, number in enumerate(reads[1:] if moved else ()):
            if place is None:
                self.not_sizes |= arguments_in(_operand(state, number))
            else:
                state[place + offset + index * size] = _operand(state, number)


def _operand(state: State, number: int) -> Values:
    return one(Origin.CONSTANT, 0) if number == _ZERO else state[REGISTERS[number]]


def _value(word: int, state: State) -> Values | None:
    """What an instruction gives its destination, if that can be followed."""
    rn, ra, rm = (word >> shift & 31 for shift in (5, 10, 16))
    left, right, sign = _operand(state, rn), _operand(state, rm), -1 if word >> 30 & 1 else 1
    if word & 0x7FE0_FFE0 == 0x2A00_03E0:  # mov
        return right
    if word & 0x7F80_0000 == 0x5280_0000:  # movz
        return one(Origin.CONSTANT, (word >> 5 & 0xFFFF) << 16 * (word >> 21 & 3))
    if word & 0x1FBF_0000 == 0x1300_0000:  # sxtw, and other extensions
        return left
    if word & 0x1F80_0000 == 0x1100_0000:  # add, sub
        added = (word >> 10 & 0xFFF) << 12 * (word >> 22 & 1)
        left = state[SP] if rn == _ZERO else left
        return sum_of(left, one(Origin.CONSTANT, added), sign) if added else left
    if word & 0x1F00_0000 == 0x0B00_0000:  # add, sub
        return sum_of(left, right, sign)
    if word & 0x7FE0_0C00 == 0x1A80_0000:  # csel
        return left | right
    if word & 0x7FE0_0C00 == 0x1A80_0400 and rm == _ZERO:  # csinc, as in `size ? size : 1`
        return left | one(Origin.CONSTANT, 1)
    if word & 0x7F40_8000 == 0x1B00_0000 and ra == _ZERO:  # mul, umull, smull
        factors = arguments_in(left), arguments_in(right)
        return one(Origin.ARGUMENT, factors[0] | factors[1]) if all(factors) else None
    return None
