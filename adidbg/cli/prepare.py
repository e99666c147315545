"""`adidbg prepare`"""

import contextlib
import os
import select
import sys
from collections.abc import Callable, Sequence

from adidbg.abi.layout import size_of, unpack
from adidbg.abi.patch import PatchHeader
from adidbg.cli.options import Parser, add_checks, chosen_checks
from adidbg.drivers.libraries import needed_libraries
from adidbg.drivers.preflight import find_program
from adidbg.drivers.progress import Progress
from adidbg.drivers.session import Tuning
from adidbg.elf.glance import glance_at
from adidbg.errors import STATUS_FAILED, BadElf, ProgramNotFound
from adidbg.patch.supply import Supply
from adidbg.render.text import share
from adidbg.render.words import printable

_TICK_MILLISECONDS = 100


def files_with_libraries(names: Sequence[str]) -> list[str]:
    files: list[str] = []
    for name in names:
        path = name if os.path.exists(name) else find_program(name)
        if not os.path.exists(path):
            raise ProgramNotFound(f"{path} does not exist", "check the path")
        elf = glance_at(path)
        if elf is None or not elf.native or elf.truncated:
            raise BadElf(
                f"{path} is not a readable, whole x86-64 ELF file",
                "name a program or a shared library (for a script, its interpreter)",
            )
        libraries = needed_libraries(path)
        files += map(os.path.realpath, libraries.paths)
        for missing in libraries.missing:
            warning = f"{path} needs {missing}, which was not found; set LD_LIBRARY_PATH"
            print(f"adidbg: warning: {printable(warning)}", file=sys.stderr)
    return list(dict.fromkeys(files))


def obtain_patch(
    path: str, supply: Supply, progress: Progress | None, use: Callable[[int], None]
) -> None:
    """Lends `use` a descriptor of the file's patch, if one can be made."""
    with open(path, "rb") as file:
        supply.request(file.fileno(), lambda patch: None if patch is None else use(patch))
    while supply.builds:
        poll = select.poll()
        for pipe in supply.builds:
            poll.register(pipe, select.POLLIN)
        for pipe, _ in poll.poll(_TICK_MILLISECONDS):
            supply.advance(pipe)
        if progress:
            progress.show(supply.builds.values())


def _prepare(path: str, supply: Supply, progress: Progress | None) -> PatchHeader | None:
    headers = []

    def note_header(patch: int) -> None:
        headers.append(unpack(PatchHeader, os.pread(patch, size_of(PatchHeader), 0)))

    if supply.cache:
        supply.cache.mark_prepared(os.stat(path))
    obtain_patch(path, supply, progress, note_header)
    return headers[0] if headers else None


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "prepare",
        "[OPTIONS] FILE...",
        "Caches the checks for programs and libraries, and for the libraries that they need,"
        " without running them. A prepared file is checked whatever its size.",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="a program or shared library")
    add_checks(parser)
    parser.add_argument("--debugger", action="store_true", help="for `adidbg gdb`, not for `run`")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only problems")
    options = parser.parse_args(arguments)
    files = files_with_libraries(options.files)
    variant = Tuning(chosen_checks(options)).variant(debugger=options.debugger)
    progress = None if options.quiet else Progress()
    with contextlib.closing(Supply(variant)) as supply:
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
