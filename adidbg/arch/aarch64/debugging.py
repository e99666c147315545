"""What AArch64 decides for a debugger: debug registers, and a few more instructions."""

from collections.abc import Callable

from adidbg.arch.aarch64.patterns import signed, word_at
from adidbg.arch.aarch64.registers import FP, LINK_REGISTER, WORD_SIZE

WORD_MASK = (1 << 8 * WORD_SIZE) - 1
DEBUG_REGISTERS = 4  # as most processors have
WIDEST_WATCH = 8  # a debug register covers bytes of one aligned word
LLDB_NAMES = {FP: "fp", LINK_REGISTER: "lr"}  # where they are not gdb's

SYSCALL = (0xD400_0001).to_bytes(4, "little")  # svc #0
JUMP_SIZE = 4


def jump_target(code: bytes, pc: int) -> int | None:
    """None unless `code`, which is at `pc`, starts with a direct unconditional jump."""
    word = int.from_bytes(code[:JUMP_SIZE], "little")
    return pc + 4 * signed(word, 0, 26) if word >> 26 == 0b000101 else None  # b


def follows_raise(read: Callable[[int, int], bytes], pc: int) -> bool:
    """Whether the instruction before `pc` is one by which a program gives itself a SIGTRAP.

    A `brk` leaves the pc at itself.
    """
    return word_at(read, pc - len(SYSCALL)) == int.from_bytes(SYSCALL, "little")
