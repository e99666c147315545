"""Finds a core file among a debugger's options, and makes a repaired copy for it."""

import os

from adidbg.cli.parser import Options
from adidbg.elf.headers import ET_CORE
from adidbg.elf.probe import probe_path
from adidbg.errors import AdidbgError
from adidbg.lean import NamedTuple, Sequence

_CORE_OPTIONS = ("-c", "-core", "--core")


class RepairedCore(NamedTuple):
    path: str  # valid for as long as the debugger
    program: str | None
    others: list[str]  # the debugger's remaining options
    is_foreign: bool  # of another architecture than this machine


def open_for_debugger(
    words: Sequence[str], command: Sequence[str], options: Options
) -> RepairedCore | None:
    """None if the debugger's `words` name no core. Like gdb, this takes one without an option."""
    core, program = None, next(iter(command), None)
    others: list[str] = []
    remaining = iter(words)
    for word in remaining:
        name, equals, value = word.partition("=")
        found = probe_path(word)
        if name in _CORE_OPTIONS:
            core = value if equals else next(remaining, "")
            if not core:
                raise AdidbgError(f"{name} needs a file", "name the core after it")
        elif found and found.type == ET_CORE:
            core = word
        elif found and not program and not _is_file_option(others):
            program = word
        else:
            others.append(word)
    if core is None:
        return None

    from adidbg import arch
    from adidbg.commands.open_core import CoreFiles, core_context
    from adidbg.cores.compression import scratch_file
    from adidbg.cores.repair import repair

    host = CoreFiles(core, program, options.sysroot, options.debug_dir).open()
    core_context(host)  # which refuses a newer format
    try:
        with scratch_file() as copy:
            repair(host.core, copy.fileno(), local_paths=True)
            kept = os.dup(copy.fileno())
    except OSError as error:
        raise AdidbgError(
            f"cannot make a repaired copy of {core}: {error.strerror}",
            "set TMPDIR to a directory with more room",
        ) from None
    os.set_inheritable(kept, True)
    # The pid outlasts the exec, and the debugger's own children can follow this path too.
    return RepairedCore(
        f"/proc/{os.getpid()}/fd/{kept}", host.core.program, others, host.core.machine != arch.HOST
    )


def _is_file_option(before: Sequence[str]) -> bool:
    last = before[-1].lstrip("-") if before and before[-1].startswith("-") else ""
    return last in ("e", "exec", "s", "symbols", "se", "f", "file")
