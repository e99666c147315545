"""`adidbg env`: makes a record folder, and prints the variables that use it."""

import contextlib
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from functools import partial

from adidbg.cli.options import add_config, config_without_debugger
from adidbg.cli.parser import Parser
from adidbg.cli.patching import files_with_libraries, obtain_patch
from adidbg.errors import AdidbgError
from adidbg.patch.delivery.cache import stat_key
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.process.preflight import SHELL, refuse_sanitizer
from adidbg.render.words import printable
from adidbg.session.progress import Progress
from adidbg.session.record_folder import RecordFolder


def _print(kind: str, words: str) -> None:
    print(f"adidbg: {kind}: {printable(words)}", file=sys.stderr)


def _earlier(folder: RecordFolder) -> Iterator[str]:
    # The shell brings the C library, without which no block is tracked.
    for path in dict.fromkeys((SHELL, *folder.earlier_files())):
        try:
            yield from files_with_libraries([path])
        except AdidbgError as error:
            _print("warning", str(error))


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "env",
        "[OPTIONS] DIR [FILE...]",
        "Prints the variables that have a program checked when something else starts it. Its"
        " records go to DIR, for `adidbg report DIR`. Only prepared files are checked: each FILE"
        " with its libraries, what `adidbg prepare` has cached, and what DIR's records say was"
        " missed before.",
    )
    parser.add_argument("folder", metavar="DIR", help="the record folder; it is made if need be")
    parser.add_argument("files", nargs="*", metavar="FILE", help="a program or plugin to prepare")
    parser.add_argument("--user", metavar="NAME", help="the user that the program runs as")
    parser.add_argument("--export", action="store_true", help="print commands for a shell's eval")
    parser.add_argument("-q", "--quiet", action="store_true", help="no progress and no notes")
    add_config(parser, has_debugger=False)
    options = parser.parse_intermixed_args(arguments)
    config = config_without_debugger(options)
    named = files_with_libraries(options.files)
    for path in named:
        refuse_sanitizer(path)
    folder = RecordFolder(options.folder, options.user)
    files = dict.fromkeys((*named, *_earlier(folder)))
    progress = None if options.quiet else Progress()
    with contextlib.closing(PatchSupply(config.variant(), config.skip_modules)) as supply:
        for path in files:
            keep = partial(folder.keep_patch, stat_key(os.stat(path)))
            obtain_patch(path, supply, progress, keep)
        for path, reason in supply.failures.items():
            _print("warning", f"{path} was not prepared: {reason}")
        if supply.crash:
            raise AdidbgError(supply.crash, "no variables were printed")
        variables = folder.variables(config, "" if options.user else supply.prefix, files)
    for warning in folder.warnings():
        _print("warning", warning)
    if not options.files and not options.quiet:
        _print(
            "note", "only prepared files are checked; name the program and its plugins after DIR"
        )
    for name, value in variables.items():
        print(f"{'export ' * options.export}{name}={shlex.quote(value)}")
    return 0
