"""Finds the stores that always follow a load and write what it has loaded, whatever the values."""

from collections.abc import Iterable
from typing import NamedTuple

from iced_x86 import InstructionInfoFactory, OpAccess

from adidbg.abi.uninit import MOST_TRANSFERS, LoadTransfer
from adidbg.arch.x86_64.emulator import vector
from adidbg.arch.x86_64.emulator.instruction import (
    IMMEDIATE,
    MEMORY,
    NONE,
    PARTS,
    REGISTER,
    Instruction,
    Operand,
)
from adidbg.arch.x86_64.emulator.lanes import mask_of
from adidbg.arch.x86_64.registers import RBP, RSP, WORD_SIZE

MOST_INSTRUCTIONS = 24
_MOVES = {"mov", "movzx", "movsx", "movsxd", "movss", "movsd", *vector.MOVES}
# Each leaves an unwritten bit unwritten, whatever the other operand is.
_SUMS = {"add", "sub", "inc", "dec", "neg", "not", "addss", "addsd", "subss", "subsd"}
_FACTORY = InstructionInfoFactory()
_READS = (OpAccess.READ, OpAccess.COND_READ)


class _Loaded(NamedTuple):
    """The low bytes of a register or a stack slot are the load's first."""

    size: int
    kept: int = -1  # the bits that are still unwritten
    changed: bool = False


class Flow(NamedTuple):
    transfers: list[LoadTransfer]
    is_only_copied: bool  # nothing else reads the value, so there is no use to look for


class _Follower:
    def __init__(self) -> None:
        self.transfers: list[LoadTransfer] = []
        self.escapes = False
        self.registers: dict[int, _Loaded] = {}
        self.slots: dict[tuple[int, int], _Loaded] = {}
        self._end = 0  # of the instruction, from the load

    def follow(self, instruction: Instruction) -> None:
        is_load = not self._end
        self._end += instruction.length
        values = [self._value(instruction, each, is_load) for each in instruction.operands]
        result = None if instruction.decoded.has_lock_prefix else self._result(instruction, values)
        is_move = instruction.name in _MOVES and result is not None
        self._forget(instruction, is_move)
        self.escapes |= is_load and not is_move
        if result is not None:
            self._put(instruction, result._replace(size=min(result.size, _width(instruction))))

    def _value(self, instruction: Instruction, operand: Operand, is_load: bool) -> _Loaded | None:
        if operand.kind == REGISTER:
            return None if operand.shift else self.registers.get(operand.number)
        if operand.kind != MEMORY:
            return None
        if instruction.name == "lea":
            return self.registers.get(instruction.base) if instruction.index == NONE else None
        return _Loaded(operand.size) if is_load else self.slots.get(_slot(instruction))

    def _result(self, instruction: Instruction, values: list[_Loaded | None]) -> _Loaded | None:
        name, operands = instruction.name, instruction.operands
        tracked = [value for value in values if value]
        if not tracked or instruction.is_string or operands[0].shift or len(operands) > 2:
            return None
        if name in _MOVES:
            return values[1]
        if name == "lea":
            return values[1] and values[1]._replace(changed=True)
        if len(tracked) > 1:
            return None
        if name in _SUMS:
            return tracked[0]._replace(changed=True)
        if name not in ("and", "or", "xor") or operands[1].kind != IMMEDIATE:
            return None
        kept = {"and": operands[1].number, "or": ~operands[1].number, "xor": -1}[name]
        return _Loaded(tracked[0].size, tracked[0].kept & kept, True)

    def _forget(self, instruction: Instruction, is_move: bool) -> None:
        info = _FACTORY.info(instruction.decoded)
        self.escapes |= instruction.base in self.registers or instruction.index in self.registers
        written = []
        for used in info.used_registers():
            if part := PARTS.get(used.register):
                is_replaced = used.access == OpAccess.WRITE and part.size >= 4
                self.escapes |= part.number in self.registers and not (is_move or is_replaced)
                written += [part.number] * (used.access not in _READS)
        for number in written:
            self.registers.pop(number, None)
        stores = any(used.access not in _READS for used in info.used_memory())
        base, start = _slot(instruction)
        size = max((each.size for each in instruction.operands), default=0)
        for slot, value in list(self.slots.items()):
            overlaps = slot[0] == base and -size < start - slot[1] < value.size
            if slot[0] in written or (stores and overlaps):
                del self.slots[slot]

    def _put(self, instruction: Instruction, value: _Loaded) -> None:
        target = instruction.operands[0]
        if target.kind == REGISTER:
            self.registers[target.number] = value
            return
        if _slot(instruction)[0] != NONE:
            self.slots[_slot(instruction)] = value
        is_static = instruction.is_relative or instruction.in_thread or instruction.base == RSP
        # Then the look-ahead must find where the value goes, since it gets no marks there.
        self.escapes |= is_static or instruction.base == RBP
        if not is_static and len(self.transfers) < MOST_TRANSFERS:
            kept = value.kept & mask_of(WORD_SIZE)
            self.transfers.append(LoadTransfer(self._end, 0, 0, value.size, value.changed, 0, kept))


def _slot(instruction: Instruction) -> tuple[int, int]:
    on_stack = instruction.base in (RSP, RBP) and instruction.index == NONE
    return (instruction.base, instruction.displacement) if on_stack else (NONE, 0)


def _width(instruction: Instruction) -> int:
    """How many of a source's bytes can reach the result."""
    name = instruction.name
    if name in ("movd", "movq") or (instruction.is_vector and name[-2:] in ("ss", "sd")):
        return 4 if name == "movd" or name.endswith("ss") else 8
    return min(each.size for each in instruction.operands if each.size)


def follow_load(instructions: Iterable[Instruction]) -> Flow:
    """The instructions are those that lie from the load on."""
    follower = _Follower()
    for _, instruction in zip(range(MOST_INSTRUCTIONS), instructions, strict=False):
        if not instruction.goes_on:
            break
        follower.follow(instruction)
        if not (follower.registers or follower.slots):
            return Flow(follower.transfers, not follower.escapes)
    return Flow(follower.transfers, False)
