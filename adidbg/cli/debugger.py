"""What `adidbg gdb` and `adidbg lldb` share."""

import argparse
import os
import resource
import shutil
import signal
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from adidbg.cli.core_files import Opened, open_for_debugger
from adidbg.cli.options import (
    Parser,
    add_core_files,
    add_leaks,
    add_reports,
    add_tuning,
    destinations,
    tuning,
)
from adidbg.drivers.preflight import SHELL, address_space_limit, examine, find_program, is_static
from adidbg.drivers.reports import Destinations, Reports
from adidbg.drivers.session import Tuning
from adidbg.errors import AdidbgError
from adidbg.heap.suppress import Suppressions
from adidbg.paths import runtime_library

_FLAGS = ("--leaks", "--zerofill", "--gen-suppressions")  # our options that take no value


class Launch(NamedTuple):
    debugger: str
    options: list[str]  # the debugger's own
    command: list[str]
    settings: dict[str, Any]  # for DebugSession.configure
    starts: bool  # whether to turn checking on
    chosen: argparse.Namespace
    core: Opened | None = None


def _parser(name: str) -> Parser:
    parser = Parser(
        name,
        f"[OPTIONS] [{name.upper()} OPTIONS] -- PROGRAM [ARGUMENTS]",
        f"Starts {name} with checking on and the `adi` commands loaded. Other options go to it.",
    )
    add_reports(parser)
    add_tuning(parser)
    add_leaks(parser)
    add_core_files(parser)
    return parser


def _split(parser: Parser, arguments: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Our options, the debugger's and the program's command. argparse would misread `-batch`."""
    known = {word.strip("[],") for word in parser.format_help().split() if word.startswith("--")}
    ours: list[str] = []
    theirs: list[str] = []
    words = iter(arguments)
    for word in words:
        name, equals, _ = word.partition("=")
        if word in ("--", "--args", "-args"):
            break
        if word in ("-h", "--help") or (name in known and equals) or name in _FLAGS:
            ours.append(word)
        elif name in known:
            ours += [word, next(words, "")]
        else:
            theirs.append(word)
    return ours, theirs, list(words)


def _as_executed(command: Sequence[str]) -> list[str]:
    """The command with the interpreters that the kernel would add, as debuggers load only ELF."""
    command = [find_program(command[0]), *command[1:]]
    elf_file = examine(command[0])
    if is_static(elf_file):
        raise AdidbgError(
            f"{elf_file} is statically linked, so a debugger cannot start it with checks on",
            "use `adidbg run`, or in plain gdb stop at main and say `adi start`",
        )
    while command[0] != elf_file:
        with open(command[0], "rb") as file:
            line = file.readline(256)
        words = line[2:].split(maxsplit=1) if line.startswith(b"#!") else []
        command[:0] = [os.fsdecode(word.strip()) for word in words] or [SHELL]
    return command


def _configuration(choices: Tuning, where: Destinations, program: Sequence[str]) -> dict[str, Any]:
    """Bad files are refused here, where that can still be a status."""
    Suppressions.read(choices.suppressions)
    Reports(where, quiet=True, inputs=[*choices.suppressions, *program])
    # Each run reads them afresh, and the debugger may have changed its folder by then.
    choices = choices._replace(suppressions=list(map(os.path.abspath, choices.suppressions)))
    settings = choices._asdict() | {"checks": choices.checks.name, "python": sys.executable}
    return settings | {"where": tuple(where)}


def prepare(name: str, arguments: Sequence[str], no_new_process: Collection[str]) -> Launch:
    """`no_new_process` are the debugger's options for a running process, undashed."""
    parser = _parser(name)
    ours, theirs, command = _split(parser, arguments)
    chosen = parser.parse_args(ours)
    settings = _configuration(tuning(chosen), destinations(chosen), command[:1])
    debugger = shutil.which(name)
    if debugger is None:
        raise AdidbgError(
            f"{name} is not on the PATH", f"install it (on Debian: apt install {name})"
        )
    runtime_library()
    if core := open_for_debugger(theirs, command, chosen):
        return Launch(debugger, list(core.others), [], settings, False, chosen, core)
    options = {word.lstrip("-").partition("=")[0] for word in theirs if word.startswith("-")}
    executed = _as_executed(command) if command else []
    return Launch(debugger, theirs, executed, settings, options.isdisjoint(no_new_process), chosen)


def become(argv: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    resource.setrlimit(resource.RLIMIT_AS, address_space_limit())
    # Python ignores these, and the program would inherit that through the debugger.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execve(argv[0], list(argv), environment)
