"""General registers by their number in the encoding, and sets of registers and flags as masks."""

RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15 = range(16)
DWARF_RBP = 6

FLAGS_SHIFT = 16
FLAGS = 0x3F << FLAGS_SHIFT  # the six arithmetic flags
GENERAL = 0xFFFF
EVERYTHING = GENERAL | FLAGS

# Unwinders restore the other registers from rules that know nothing of a stub's spills.
# Those that compilers use least come first.
CALLER_SAVED = (R11, R10, R9, R8, RDI, RSI, RDX, RCX, RAX)


def mask_of(*registers: int) -> int:
    """Numbers that name no register, such as NO_REGISTER, add nothing."""
    mask = 0
    for register in registers:
        mask |= 1 << register
    return mask & GENERAL
