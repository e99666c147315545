"""Patches files that are not running, for `adidbg prepare` and `adidbg env`."""

import os
import select
import sys
from collections.abc import Callable, Sequence

from adidbg.elf.needed import needed_libraries
from adidbg.elf.probe import probe_path
from adidbg.errors import BadElf, ProgramNotFound
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.paths import IS_ARM_HOST
from adidbg.process.preflight import find_program
from adidbg.render.words import printable
from adidbg.session.progress import Progress

_TICK_MILLISECONDS = 100


def files_with_libraries(names: Sequence[str]) -> list[str]:
    files: list[str] = []
    for name in names:
        path = name if os.path.exists(name) else find_program(name)
        if not os.path.exists(path):
            raise ProgramNotFound(f"{path} does not exist", "check the path")
        elf = probe_path(path)
        if elf is None or not elf.native or elf.truncated:
            machine = "AArch64" if IS_ARM_HOST else "x86-64"
            raise BadElf(
                f"{path} is not a readable, whole {machine} ELF file",
                "name a program or a shared library (for a script, its interpreter)",
            )
        libraries = needed_libraries(path)
        files += map(os.path.realpath, libraries.paths)
        for missing in libraries.missing:
            warning = f"{path} needs {missing}, which was not found; set LD_LIBRARY_PATH"
            print(f"adidbg: warning: {printable(warning)}", file=sys.stderr)
    return list(dict.fromkeys(files))


def obtain_patch(
    path: str, supply: PatchSupply, progress: Progress | None, use: Callable[[int], None]
) -> None:
    """Lends `use` a descriptor of the file's patch, if one can be made."""
    with open(path, "rb") as file:
        supply.request(file.fileno(), lambda patch: None if patch is None else use(patch))
    while supply.busy:
        poll = select.poll()
        for fd in supply.workers:
            poll.register(fd, select.POLLIN)
        for fd, _ in poll.poll(_TICK_MILLISECONDS):
            supply.advance(fd)
        if progress:
            progress.show(supply.busy)
