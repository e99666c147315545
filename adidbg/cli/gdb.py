"""`adidbg gdb`: executes gdb with the extension loaded."""

import os

from adidbg.bootstrap import gdb_command
from adidbg.cli.core_files import RepairedCore
from adidbg.cli.debugger import STATIC_START, execute, prepare
from adidbg.cli.parser import Options
from adidbg.lean import Sequence
from adidbg.paths import gdb_loader
from adidbg.run.launcher import original_environment

_SESSION = "__import__('sys').modules['adidbg.session.debugger'].SESSION"


def _for_core(core: RepairedCore, options: Options) -> list[str]:
    words = ["-ex", f"core-file {core.path}"]
    if options.sysroot:
        words += ["-iex", f"set sysroot {os.path.abspath(options.sysroot)}"]
    return [*words, f"--se={core.program}"] if core.program else words


def _for_debug_dirs(directories: Sequence[str]) -> list[str]:
    from adidbg.elf.debugfile import SYSTEM_DEBUG_DIR

    return ["-iex", f"set debug-file-directory {os.pathsep.join([*directories, SYSTEM_DEBUG_DIR])}"]


def main(arguments: Sequence[str]) -> int:
    launch = prepare("gdb", arguments, ("p", "pid"))
    configuration = f"python {_SESSION}.configure(**{launch.settings!a})"
    argv = [launch.debugger, "-iex", gdb_command(), "-ix", gdb_loader(), "-iex", configuration]
    argv += ["-ex", "adi start"] if launch.starts else []
    if launch.static:
        module = "adidbg.hosts.gdb.static"
        argv += ["-ex", f"python import {module}; {module}.start_at({STATIC_START!r})"]
    if directories := launch.settings["debug_dirs"]:
        argv += _for_debug_dirs(directories)
    argv += _for_core(launch.core, launch.chosen) if launch.core else []
    argv += launch.options
    argv += ["--args", *launch.command] if launch.command else []
    execute(argv, original_environment())
