"""`adidbg gdb`"""

import argparse
import os
import resource
import shutil
import signal
import sys
from collections.abc import Sequence

from adidbg.cli.core_files import Opened, open_for_debugger
from adidbg.cli.options import Parser, add_core_files, add_reports, add_tuning, destinations, tuning
from adidbg.drivers.launcher import original_environment
from adidbg.drivers.preflight import SHELL, address_space_limit, examine, find_program, is_static
from adidbg.drivers.reports import Destinations, Reports
from adidbg.drivers.session import Tuning
from adidbg.elf.debugfile import SYSTEM_DEBUG_DIR
from adidbg.errors import AdidbgError
from adidbg.heap.suppress import Suppressions
from adidbg.paths import gdb_loader, runtime_library

_NO_NEW_PROCESS = ("p", "pid")
_FLAGS = ("--zerofill", "--gen-suppressions")  # our options that take no value


def _parser() -> Parser:
    parser = Parser(
        "gdb",
        "[OPTIONS] [GDB OPTIONS] -- PROGRAM [ARGUMENTS]",
        "Starts gdb with checking on and the `adi` commands loaded. Other options go to gdb.",
    )
    add_reports(parser)
    add_tuning(parser)
    add_core_files(parser)
    return parser


def _split(parser: Parser, arguments: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Our options, gdb's and the program's command. argparse would misread gdb's `-batch`."""
    known = {word.strip("[],") for word in parser.format_help().split() if word.startswith("--")}
    ours: list[str] = []
    gdbs: list[str] = []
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
            gdbs.append(word)
    return ours, gdbs, list(words)


def _as_executed(command: Sequence[str]) -> list[str]:
    """The command with the interpreters that the kernel would add, since gdb loads only ELF."""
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


def _configuration(choices: Tuning, where: Destinations, program: Sequence[str]) -> str:
    """Bad files are refused here, where that can still be a status."""
    Suppressions.read(choices.suppressions)
    Reports(where, quiet=True, inputs=[*choices.suppressions, *program])
    # Each run reads them afresh, and the debugger may have changed its folder by then.
    choices = choices._replace(suppressions=list(map(os.path.abspath, choices.suppressions)))
    settings = choices._asdict() | {"checks": choices.checks.name, "python": sys.executable}
    settings["where"] = tuple(where)
    session = "__import__('sys').modules['adidbg.drivers.debugging'].SESSION"
    return f"python {session}.configure(**{settings!a})"


def _for_core(opened: Opened, options: argparse.Namespace) -> list[str]:
    words = ["-ex", f"core-file {opened.core}"]
    folders = os.pathsep.join([*map(os.path.abspath, options.debug_dir), SYSTEM_DEBUG_DIR])
    if options.debug_dir:
        words += ["-iex", f"set debug-file-directory {folders}"]
    if options.sysroot:
        words += ["-iex", f"set sysroot {os.path.abspath(options.sysroot)}"]
    return [*words, f"--se={opened.program}"] if opened.program else words


def main(arguments: Sequence[str]) -> int:
    parser = _parser()
    ours, gdbs, command = _split(parser, arguments)
    chosen = parser.parse_args(ours)
    configuration = _configuration(tuning(chosen), destinations(chosen), command[:1])
    gdb = shutil.which("gdb")
    if gdb is None:
        raise AdidbgError("gdb is not on the PATH", "install it (on Debian: apt install gdb)")
    runtime_library()
    argv = [gdb, "-ix", str(gdb_loader()), "-iex", configuration]
    options = {word.lstrip("-").partition("=")[0] for word in gdbs if word.startswith("-")}
    if opened := open_for_debugger(gdbs, command, chosen):
        gdbs, command = [*_for_core(opened, chosen), *opened.others], []
    elif options.isdisjoint(_NO_NEW_PROCESS):
        argv += ["-ex", "adi start"]
    argv += [*gdbs, "--args", *_as_executed(command)] if command else gdbs
    resource.setrlimit(resource.RLIMIT_AS, address_space_limit())
    # Python ignores these, and the program would inherit that through gdb.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execve(gdb, argv, original_environment())
