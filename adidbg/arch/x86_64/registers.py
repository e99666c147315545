"""The registers of x86-64: their names, roles and numbers, and the kernel's orders for them."""

from adidbg.lean import Callable, Final

WORD_SIZE: Final = 8

# The general registers in the order of the instruction encoding, which is how patches number them.
REGISTERS = (
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi",
    "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15",
)  # fmt: skip
RAX: Final = 0
RCX: Final = 1
RDX: Final = 2
RBX: Final = 3
RSP: Final = 4
RBP: Final = 5
RSI: Final = 6
RDI: Final = 7
R8: Final = 8
R9: Final = 9
R10: Final = 10
R11: Final = 11
R12: Final = 12
R13: Final = 13
R14: Final = 14
R15: Final = 15
VECTOR_REGISTERS = tuple(f"xmm{number}" for number in range(16))

PC, SP, FP = "rip", "rsp", "rbp"
LINK_REGISTER: str | None = None  # a call leaves its return address on the stack
THREAD_POINTER = "fs_base"
FLAGS_REGISTER = "eflags"
SINGLE_STEP_FLAG = 0x100

ARGUMENTS = ("rdi", "rsi", "rdx", "rcx", "r8", "r9")
RETURN_VALUE = "rax"
CALLEE_SAVED = ("rsp", "rbp", "rbx", "r12", "r13", "r14", "r15")
ORIGINAL_FUNCTION = "r9"  # how an interceptor is told which function it stands in for

DWARF_NAMES = dict(
    enumerate(("rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "rsp", *REGISTERS[R8:], PC))
) | {49: FLAGS_REGISTER}
DWARF_NUMBERS = {name: number for number, name in DWARF_NAMES.items()}
DWARF_RBP, DWARF_RSP, DWARF_RIP = DWARF_NUMBERS[FP], DWARF_NUMBERS[SP], DWARF_NUMBERS[PC]

# As in user_regs_struct, which ptrace and cores use.
KERNEL_REGISTERS = (
    "r15", "r14", "r13", "r12", "rbp", "rbx", "r11", "r10", "r9", "r8", "rax", "rcx", "rdx", "rsi",
    "rdi", "orig_rax", "rip", "cs", "eflags", "rsp", "ss", "fs_base", "gs_base", "ds", "es", "fs",
    "gs",
)  # fmt: skip
# As in ucontext_t, up to the pc.
CONTEXT_REGISTERS = (
    *REGISTERS[R8:],
    "rdi",
    "rsi",
    "rbp",
    "rbx",
    "rdx",
    "rax",
    "rcx",
    SP,
    PC,
)

# The patcher keeps a set of registers and flags as a mask.
FLAGS_SHIFT: Final = 16
FLAGS: Final = 0x3F << FLAGS_SHIFT  # the six arithmetic flags
GENERAL: Final = 0xFFFF
EVERYTHING: Final = GENERAL | FLAGS

# Unwinders restore the other registers from rules that know nothing of a stub's spills.
# Those that compilers use least come first.
CALLER_SAVED: Final = (R11, R10, R9, R8, RDI, RSI, RDX, RCX, RAX)


def mask_of(*registers: int) -> int:
    """Numbers that name no register, such as NO_REGISTER, add nothing."""
    mask = 0
    for register in registers:
        mask |= 1 << register
    return mask & GENERAL


def return_address(register: Callable[[str], int], read_word: Callable[[int], int]) -> int:
    """Of a thread that is at a function's first instruction, or at its return."""
    return read_word(register(SP))


def after_return(register: Callable[[str], int], read_word: Callable[[int], int]) -> dict[str, int]:
    """The pc and the stack pointer that such a thread has once the function has returned."""
    return {PC: return_address(register, read_word), SP: register(SP) + WORD_SIZE}
