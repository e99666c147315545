"""What x86-64 decides for a debugger: debug registers, operands, and a few more instructions."""

from collections.abc import Callable
from typing import Protocol

from adidbg.abi.patch import NO_REGISTER, RED_ZONE
from adidbg.arch.x86_64.patterns import BREAKPOINT
from adidbg.arch.x86_64.registers import FLAGS_REGISTER, REGISTERS, WORD_SIZE

WORD_MASK = (1 << 8 * WORD_SIZE) - 1
DEBUG_REGISTERS = 4
WIDEST_WATCH = 8  # a debug register covers 1, 2, 4 or 8 aligned bytes
NARROWEST_VECTOR = 16
REP_DESTINATION, REP_SOURCE = "rdi", "rsi"
LLDB_NAMES = {FLAGS_REGISTER: "rflags"}  # where they are not gdb's

SLOW_PATH_RETURN = b"\xc2" + RED_ZONE.to_bytes(2, "little")  # ret $RED_ZONE
SYSCALL = b"\x0f\x05"  # syscall
JUMP_SIZE = 5

_JUMP_SIZES = {0xE9: JUMP_SIZE, 0xEB: 2}  # jmp rel32, jmp rel8
_RAISING = (BREAKPOINT, SYSCALL)
_LOOK_BACK = 64


class MemoryOperand(Protocol):
    @property
    def base(self) -> int: ...
    @property
    def index(self) -> int: ...
    @property
    def scale(self) -> int: ...
    @property
    def displacement(self) -> int: ...


def operand_address(operand: MemoryOperand, register: Callable[[str], int]) -> int:
    address = operand.displacement
    for number, scale in ((operand.base, 1), (operand.index, operand.scale)):
        if number != NO_REGISTER:
            address += register(REGISTERS[number]) * scale
    return address & WORD_MASK


def jump_target(code: bytes, pc: int) -> int | None:
    """None unless `code`, which is at `pc`, starts with a direct unconditional jump."""
    size = _JUMP_SIZES.get(code[0])
    return pc + size + int.from_bytes(code[1:size], "little", signed=True) if size else None


def follows_raise(read: Callable[[int, int], bytes], pc: int) -> bool:
    """Whether the instruction before `pc` is one by which a program gives itself a SIGTRAP."""
    from adidbg.arch.x86_64.single import last_before

    code = read(pc - _LOOK_BACK, _LOOK_BACK)
    last = last_before(code, pc) if code.endswith(_RAISING) else None
    return last is not None and code[last.address - pc :] in _RAISING
