"""Warnings and errors that are worded alike in gdb and lldb."""

from adidbg import arch
from adidbg.errors import AdidbgError, MissingMemory
from adidbg.heap.state import layout_of
from adidbg.target import Target

CHECKPOINT = (
    "a checkpoint does not roll the tagged heap back, as its memory is shared with the"
    " copy; `run` again instead, which gives the same blocks and versions"
)


def about_watchpoint(target: Target, address: int) -> str | None:
    version = layout_of(target).version_of(address)
    if version is None:
        return None
    return (
        f"this watchpoint sees accesses through pointers of version {version} only, so"
        " a stale pointer gets past it; `adi protect` stops at a write through any version"
    )


def in_jump(number: int, address: int, instead: str) -> str:
    place = f"{address:#x}, inside the jump to the tagged heap"
    return f"breakpoint {number} is off at {place}; use {instead}"


def no_memory(address: int, size: int) -> MissingMemory:
    return MissingMemory(f"the process has no {size} bytes at {address:#x}", "check the address")


def bad_expression(expression: str, problem: str) -> AdidbgError:
    advice = "give a pointer or an address that `print` accepts in this frame"
    return AdidbgError(f"cannot use `{expression}`: {problem}", advice)


def not_local() -> AdidbgError:
    problem = "checks can be put only into a live process on this machine"
    return AdidbgError(problem, "`run` the program")


def call_failed(debugger: str, message: str) -> AdidbgError:
    reason = message.strip().partition("\n")[0].rstrip(".")
    problem = f"{debugger} could not call into the program ({reason})"
    return AdidbgError(problem, "try again, or `adidbg attach`")


def check_place(expression: str, address: int | None, size: int) -> int:
    if size != arch.WORD_SIZE:
        raise AdidbgError(
            f"`{expression}` is not a pointer: it has {size:,} bytes",
            "give a pointer variable or field, such as `node->next`",
        )
    if address is None:
        raise AdidbgError(
            f"`{expression}` is not in memory, so it cannot be watched",
            f"`adi catch free {expression}` stops at its block's free; or build with -O0",
        )
    return address


def cannot_restart(why: str) -> AdidbgError:
    return AdidbgError(f"the program cannot be run again: {why}", "`adi catch` works in this run")
