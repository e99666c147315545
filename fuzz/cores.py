"""A core with damaged headers, notes or runtime state, and the commands that read it."""

import contextlib
import subprocess
import sys

from harness import FOLDER, compiled, damaged, fuzz, instrumented

with instrumented("adidbg.cores", "adidbg.elf.corefile", "adidbg.elf.notes", "adidbg.heap"):
    from adidbg.abi.state import STATE
    from adidbg.commands.postmortem import opening_lines
    from adidbg.cores.core import Core
    from adidbg.drivers.postmortem import CoreFiles, core_context
    from adidbg.errors import AdidbgError
    from adidbg.shell.interpreter import Interpreter

COMMANDS = ("status", "heap", "errors", "check kept", "history kept", "refs kept", "backtrace")
CORE = FOLDER / "core"
CORE.unlink(missing_ok=True)
dump = ["run", "-q", "--on-error", "dump", "--dump", CORE, compiled("-O0", "-g")]
subprocess.run([sys.executable, "-m", "adidbg", *dump], check=False, timeout=300)

LOADS = Core(str(CORE)).dumped
AREAS = [range(64), range(min(load.offset for load in LOADS))]
AREAS += [range(load.offset, load.offset + 512) for load in LOADS if load.start >= STATE][:8]


def test(data: bytes) -> None:
    with damaged(CORE, data, AREAS) as path, contextlib.suppress(AdidbgError):
        host = CoreFiles(path).open()
        context = core_context(host)
        list(opening_lines(context, host))
        list(Interpreter(context, host).run(COMMANDS[len(data) % len(COMMANDS)]))


fuzz(test)
