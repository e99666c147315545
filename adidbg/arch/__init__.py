"""What the architecture decides, under names that do not depend on it.

Registers are named as gdb names them. Importing this loads no instruction decoder.
"""

from adidbg.arch.x86_64 import linux, patterns
from adidbg.arch.x86_64.debugging import (
    DEBUG_REGISTERS,
    JUMP_SIZE,
    LLDB_NAMES,
    NARROWEST_VECTOR,
    REP_DESTINATION,
    REP_SOURCE,
    SLOW_PATH_RETURN,
    SYSCALL,
    WIDEST_WATCH,
    WORD_MASK,
    follows_raise,
    jump_target,
    operand_address,
)
from adidbg.arch.x86_64.patterns import (
    BREAKPOINT,
    LONGEST_INSTRUCTION,
    RETURN,
    follows_call,
    is_direct_call,
)
from adidbg.arch.x86_64.registers import (
    ARGUMENTS,
    CALLEE_SAVED,
    CONTEXT_REGISTERS,
    DWARF_NAMES,
    DWARF_NUMBERS,
    FLAGS_REGISTER,
    FP,
    KERNEL_REGISTERS,
    ORIGINAL_FUNCTION,
    PC,
    REGISTERS,
    RETURN_VALUE,
    SINGLE_STEP_FLAG,
    SP,
    THREAD_POINTER,
    VECTOR_REGISTERS,
    WORD_SIZE,
    after_return,
    return_address,
)
