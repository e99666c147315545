"""`adidbg prepare`: fills the patch cache without running anything."""

import contextlib
import os
import sys
from collections.abc import Sequence

from adidbg.abi.layout import size_of, unpack
from adidbg.abi.patch import PatchHeader
from adidbg.cli.options import add_checks, chosen_checks
from adidbg.cli.parser import Parser
from adidbg.cli.patching import files_with_libraries, obtain_patch
from adidbg.config import Config
from adidbg.errors import STATUS_FAILED
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.render.summary import share
from adidbg.render.words import printable
from adidbg.session.progress import Progress


def _prepare(path: str, supply: PatchSupply, progress: Progress | None) -> PatchHeader | None:
    headers = []

    def note_header(patch: int) -> None:
        headers.append(unpack(PatchHeader, os.pread(patch, size_of(PatchHeader), 0)))

    obtain_patch(path, supply, progress, note_header)
    return headers[0] if headers else None


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "prepare",
        "[OPTIONS] FILE...",
        "Caches the checks for programs and libraries, and for the libraries that they need,"
        " without running them. Then no run waits for a function to be patched.",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="a program or shared library")
    add_checks(parser)
    parser.add_argument("--debugger", action="store_true", help="for `adidbg gdb`, not for `run`")
    parser.add_argument("--uninit", action="store_true", help="for runs with that option")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only problems")
    options = parser.parse_args(arguments)
    files = files_with_libraries(options.files)
    config = Config(
        chosen_checks(options), gs=not options.no_gs, uninit=options.uninit
    ).consistent()
    variant = config.variant(debugger=options.debugger)
    progress = None if options.quiet else Progress()
    with contextlib.closing(PatchSupply(variant)) as supply:
        for path in files:
            header = None if supply.cache_problem else _prepare(path, supply, progress)
            if supply.cache_problem:
                raise supply.cache_problem
            if header and not options.quiet:
                checked = share(header.checked, header.sites)
                print(f"{printable(path)}: {checked} of {header.sites:,} sites", flush=True)
        for path, reason in supply.failures.items():
            print(printable(f"adidbg: {path} was not prepared: {reason}"), file=sys.stderr)
        return STATUS_FAILED if supply.failures else 0
