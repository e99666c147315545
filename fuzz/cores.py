"""A core with damaged headers, notes or runtime state, and the commands that read it."""

import contextlib

from harness import FOLDER, compiled, damaged, filled, fuzz, instrumented, stored_run

with instrumented("adidbg.cores", "adidbg.elf.corefile", "adidbg.elf.notes", "adidbg.heap"):
    from adidbg.commands.open_core import CoreFiles, core_context
    from adidbg.commands.postmortem import opening_lines
    from adidbg.cores.core import Core
    from adidbg.errors import AdidbgError
    from adidbg.shell.interpreter import Interpreter

COMMANDS = ("status", "heap --by type", "errors 1", "check", "check kept", "history #1", "refs #2")
COMMANDS += ("backtrace", "leaks", "colors", "colors kept", "x/4096 kept", "heap --freed --json")
CORE = FOLDER / "core"
CORE.unlink(missing_ok=True)
stored_run(compiled("-O0", "-g"), "--dump", CORE)

OPENED = Core(str(CORE))
LOADS = OPENED.dumped
HEADERS = [range(64), range(min(load.offset for load in LOADS))]
STATE_AND_HEAP = filled(CORE, (load for load in LOADS if OPENED.layout.is_reserved(load.start)))
AREAS = HEADERS * (len(STATE_AND_HEAP) // 8) + STATE_AND_HEAP


def test(data: bytes) -> None:
    with damaged(CORE, data, AREAS) as path, contextlib.suppress(AdidbgError):
        host = CoreFiles(path).open()
        context = core_context(host)
        if which := len(data) % (len(COMMANDS) + 1):
            list(Interpreter(context, host).run(COMMANDS[which - 1]))
        else:
            list(opening_lines(context, host))


fuzz(test)
