"""glibc's own heap in a core, with damaged chunks, lists and arenas."""

import contextlib
import subprocess

from harness import FOLDER, ROOT, damaged, filled, fuzz, instrumented

with instrumented("adidbg.heap.glibc", "adidbg.commands.glibc"):
    from adidbg.commands.open_core import CoreFiles, core_context
    from adidbg.cores.core import Core
    from adidbg.errors import AdidbgError
    from adidbg.heap.glibc.heap import GlibcHeap
    from adidbg.shell.interpreter import Interpreter

PROGRAM, CORE = FOLDER / "program", FOLDER / "core"
for command in (
    ["gcc", "-w", "-pthread", ROOT / "tests/programs/glibc_heap.c", "-o", PROGRAM],
    ["gdb", "-batch", "-ex", "break ready", "-ex", "run none", "-ex", f"gcore {CORE}", PROGRAM],
):
    subprocess.run(command, check=True, timeout=120, stdout=subprocess.DEVNULL)

SOUND = Core(str(CORE))
(ARENA,) = GlibcHeap(SOUND, SOUND.regions()).arenas
HEAP = ARENA.stretches[0]
PLACES = (ARENA.address, HEAP.start)
LOADS = [each for each in SOUND.dumped for at in PLACES if each.start <= at < each.end]
AREAS = filled(CORE, LOADS)
INSIDE = HEAP.start + 0x800
COMMANDS = ("check", "heap", "heap --freed --by size", f"check {INSIDE:#x}", f"refs {INSIDE:#x}")


def test(data: bytes) -> None:
    with damaged(CORE, data, AREAS) as path, contextlib.suppress(AdidbgError):
        host = CoreFiles(path).open()
        list(Interpreter(core_context(host), host).run(COMMANDS[len(data) % len(COMMANDS)]))


fuzz(test)
