"""Recognises the ways into intercepted functions: their thunks, and libc's IFUNC resolvers."""

from collections.abc import Callable

from adidbg.abi.memory_map import CHECK_TABLE_AT, DISPATCH_AT
from adidbg.abi.patch import Interceptor
from adidbg.arch.x86_64.emulator.instruction import IMMEDIATE, TARGET, Instruction
from adidbg.arch.x86_64.emulator.machine import WORD
from adidbg.arch.x86_64.patterns import LONGEST_INSTRUCTION
from adidbg.arch.x86_64.registers import R9, R11, WORD_SIZE
from adidbg.errors import MissingMemory
from adidbg.target import Target

_LONGEST_WAY = 8  # instructions, from an entry to the end of its thunk
_LONGEST_RESOLVER = 256


def interception_at(target: Target, pc: int) -> tuple[Interceptor, int] | None:
    """The interceptor, and what stands for the original function."""
    original = None
    for _ in range(_LONGEST_WAY):
        try:
            instruction = Instruction(target.read(pc, LONGEST_INSTRUCTION))
        except MissingMemory:
            return None
        name, operand = instruction.name, next(iter(instruction.operands), None)
        if operand is None:
            if name != "endbr64":
                return None
        elif name == "jmp" and operand.kind == TARGET:
            pc = pc + operand.number & WORD
            continue
        elif name == "lea" and instruction.is_relative and operand.number == R9:
            original = pc + instruction.displacement & WORD
        elif original and name == "push" and operand.kind == IMMEDIATE:
            return _numbered(operand.number, original)
        elif original and name == "jmp" and instruction.base == R11:
            offset = instruction.displacement + CHECK_TABLE_AT - DISPATCH_AT & WORD
            return _numbered(offset // WORD_SIZE, original)
        elif (name, operand.number) not in (("push", R9), ("mov", R11)):
            return None
        pc += instruction.length
    return None


def _numbered(number: int, original: int) -> tuple[Interceptor, int] | None:
    return (Interceptor(number), original) if number in list(Interceptor) else None


def choices_of_resolver(start: int, fetch: Callable[[int], Instruction]) -> set[int]:
    """The addresses that it takes."""
    found, seen, pending = set(), set[int](), [start]
    while pending and len(seen) < _LONGEST_RESOLVER:
        pc = pending.pop()
        if pc in seen:
            continue
        seen.add(pc)
        instruction = fetch(pc)
        if instruction.name == "lea" and instruction.is_relative:
            found.add(pc + instruction.displacement & WORD)
        if instruction.name.startswith("j") and instruction.operands[0].kind == TARGET:
            pending.append(pc + instruction.operands[0].number & WORD)
        if instruction.name not in ("jmp", "ret"):
            pending.append(pc + instruction.length)
    return found
