"""What the architecture decides, under names that do not depend on it.

They describe the process that is being read, which is of this machine's architecture until `select`
says otherwise. So use `arch.PC` where it is needed, and keep no copy. What concerns one file or one
record goes by its own machine instead.

Registers are named as gdb names them. Importing this loads no instruction decoder.
"""

from importlib import import_module as _import_module

from adidbg import paths as _paths
from adidbg.arch.x86_64 import linux, patterns
from adidbg.arch.x86_64.debugging import (
    DEBUG_REGISTERS,
    JUMP_SIZE,
    LLDB_NAMES,
    SYSCALL,
    WIDEST_WATCH,
    WORD_MASK,
    follows_raise,
    jump_target,
)
from adidbg.arch.x86_64.linux import ADDRESS_MASK, MACHINE, RED_ZONE, STATE_ADDRESSES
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
    LINK_REGISTER,
    ORIGINAL_FUNCTION,
    PC,
    REGISTERS,
    RETURN_VALUE,
    SP,
    THREAD_POINTER,
    VECTOR_REGISTERS,
    WORD_SIZE,
    after_return,
    return_address,
)

# Every architecture defines these, in modules of the same names.
_NAMES = [name for name in globals() if not name.startswith("_") and name != "x86_64"]
_MODULES = ("debugging", "linux", "patterns", "registers")

X86_64, AARCH64 = 62, 183  # as ELF numbers them
_PACKAGES = {X86_64: "x86_64", AARCH64: "aarch64"}
HOST = AARCH64 if _paths.IS_ARM_HOST else X86_64


def select(machine: int) -> None:
    if machine == MACHINE:
        return
    modules = {name: _import_module(f"{__name__}.{_PACKAGES[machine]}.{name}") for name in _MODULES}
    defined = {name: value for each in modules.values() for name, value in vars(each).items()}
    globals().update({name: (modules if name in modules else defined)[name] for name in _NAMES})


def relocation_types(machine: int) -> tuple[int, int, int, int]:
    """GLOB_DAT, JUMP_SLOT, RELATIVE and IRELATIVE."""
    return (6, 7, 8, 37) if machine == X86_64 else (1025, 1026, 1027, 1032)


def syscall_name(machine: int, number: int) -> str:
    package = _PACKAGES.get(machine)
    names = _import_module(f"{__name__}.{package}.syscalls").NAMES if package else {}
    return str(names.get(number, f"number {number}"))


select(HOST)
