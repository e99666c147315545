"""`adidbg core`: answers `adi` commands from a core file."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from adidbg.cli.options import add_stacks, add_sysroot
from adidbg.cli.parser import Options, Parser
from adidbg.commands.open_core import CoreFiles, core_context
from adidbg.commands.postmortem import opening_lines
from adidbg.errors import STATUS_FAILED, as_failure
from adidbg.render.stacks import style
from adidbg.render.words import printable
from adidbg.shell.interpreter import QUIT, Interpreter, split
from adidbg.verbose import verbose


def _parse(arguments: Sequence[str]) -> Options:
    parser = Parser(
        "core",
        "CORE [PROGRAM] [-ex COMMAND]... [OPTIONS]",
        "Answers `adi` commands from a core, with no debugger. Without -ex it opens a shell.",
    )
    parser.add_argument("files", nargs="*")
    parser.add_argument(
        "-ex",
        "--ex",
        action="append",
        default=[],
        metavar="COMMAND",
        help="run this command, such as 'heap' or 'check #3', and open no shell",
    )
    parser.add_argument("--fix", metavar="OUT", help="write a copy that any debugger reads rightly")
    add_sysroot(parser)
    add_stacks(parser)
    options = parser.parse_intermixed_args(arguments)
    if not 1 <= len(options.files) <= 2:
        parser.error("name one core, and at most one program")
    return options


def _write(lines: Iterable[str], stream: TextIO) -> None:
    try:
        stream.writelines(f"{line}\n" for line in lines)
    finally:
        stream.flush()


def _run_all(interpreter: Interpreter, lines: Iterable[str]) -> int:
    """Goes on after a command fails, as a debugger's batch does, and says so in the status."""
    status = 0
    for line in lines:
        if split(line)[0] in QUIT:
            break
        try:
            _write(interpreter.run(line), sys.stdout)
        except BrokenPipeError:
            raise
        except Exception as error:
            _write([f"adidbg: {printable(str(as_failure(error)))}"], sys.stderr)
            status = STATUS_FAILED
    return status


def main(arguments: Sequence[str]) -> int:
    options = _parse(arguments)
    core, program = options.files[0], next(iter(options.files[1:]), None)
    verbose.say(f"opening {core}")
    host = CoreFiles(core, program, options.sysroot, options.debug_dir).open()
    context = core_context(host, options.alloc_fn)
    style.full = options.full_stacks
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    interactive = not (options.ex or options.fix) and os.isatty(0) and os.isatty(1)
    # With commands given, the standard output has only their answers.
    opening = opening_lines(context, host)
    if not interactive:
        _write(opening, sys.stderr if options.ex else sys.stdout)
    if options.fix:
        host.dump(options.fix)
        _write([f"Wrote {printable(options.fix)}."], sys.stderr)
    interpreter = Interpreter(context, host)
    if interactive:
        from adidbg.shell.prompt import Shell

        return Shell(interpreter).run(opening)
    if options.ex or options.fix:
        return _run_all(interpreter, options.ex)
    with open(0, encoding="utf-8-sig", errors="replace", closefd=False) as script:
        return _run_all(interpreter, script)
