"""The registers of AArch64: their names, roles and numbers, and the kernel's orders for them."""

from adidbg.lean import Callable, Final

WORD_SIZE: Final = 8

PC, SP, FP = "pc", "sp", "x29"
LINK_REGISTER = "x30"
THREAD_POINTER = "tpidr"
FLAGS_REGISTER = "cpsr"

# As instructions number their base registers, and as DWARF does.
REGISTERS = (*(f"x{number}" for number in range(31)), SP)
VECTOR_REGISTERS = tuple(f"v{number}" for number in range(32))

ARGUMENTS = REGISTERS[:8]
RETURN_VALUE = "x0"
CALLEE_SAVED = (SP, *REGISTERS[19:30])
ORIGINAL_FUNCTION = "x5"  # how an interceptor is told which function it stands in for

DWARF_NAMES = dict(enumerate((*REGISTERS, PC)))
DWARF_NUMBERS = {name: number for number, name in DWARF_NAMES.items()}

# As in ucontext_t, up to the pc.
CONTEXT_REGISTERS = (*REGISTERS, PC)
# As in user_regs_struct, which ptrace and cores use.
KERNEL_REGISTERS = (*CONTEXT_REGISTERS, FLAGS_REGISTER)


def return_address(register: Callable[[str], int], read_word: Callable[[int], int]) -> int:
    """Of a thread that is at a function's first instruction, or at its return."""
    return register(LINK_REGISTER)


def after_return(register: Callable[[str], int], read_word: Callable[[int], int]) -> dict[str, int]:
    """The pc and the stack pointer that such a thread has once the function has returned."""
    return {PC: return_address(register, read_word), SP: register(SP)}
