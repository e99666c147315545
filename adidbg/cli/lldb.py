"""`adidbg lldb`: executes lldb with the extension loaded."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from adidbg.bootstrap import own_directories
from adidbg.cli.debugger import STATIC_START, execute, prepare
from adidbg.paths import lldb_loader
from adidbg.run.launcher import original_environment

_NO_NEW_PROCESS = ("p", "attach-pid", "n", "attach-name")


def python_variables(lldb: str, environment: Mapping[str, str]) -> dict[str, str]:
    """What lldb needs to find its Python.

    Debian's lldb 14 looks for its module in the wrong place. Any lldb takes its standard library
    from the first python3 on the PATH, which may be a different build.
    """
    program = Path(lldb).resolve()
    modules = program.parent.parent.glob("lib/python3*/*-packages/lldb/__init__.py")
    directories = (directory / "bin" for directory in program.parents)
    first = {
        "PYTHONPATH": next((module.parent.parent for module in modules), None),
        "PATH": next(
            (directory for directory in directories if (directory / "python3").exists()), None
        ),
    }
    return {
        name: os.pathsep.join(filter(None, (str(directory), environment.get(name))))
        for name, directory in first.items()
        if directory
    }


def _quoted(word: str) -> str:
    return '"' + re.sub(r'(["\\`$])', r"\\\1", word) + '"'


def main(arguments: Sequence[str]) -> int:
    launch = prepare("lldb", arguments, _NO_NEW_PROCESS)
    argv = [launch.debugger, "-O", f"command script import {_quoted(lldb_loader())}"]
    argv += ["-o", "adi start"] if launch.starts else []
    if launch.static:
        argv += ["-o", "breakpoint name configure --allow-delete false --allow-disable false adi"]
        argv += ["-o", f"breakpoint set -n {STATIC_START} -N adi -C 'adi start' -G true"]
    # As gdb does, go on through the exec of a wrapper or of `#!/usr/bin/env`.
    argv += ["-O", "settings set target.process.stop-on-exec false"]
    for directory in launch.settings["debug_dirs"]:
        argv += ["-O", f"settings append target.debug-file-search-paths {_quoted(directory)}"]
    if core := launch.core:
        argv += ["--core", core.path, *(["--file", core.program] if core.program else [])]
        if launch.chosen.sysroot:
            root = _quoted(os.path.abspath(launch.chosen.sysroot))
            argv += ["-O", f"platform select remote-linux --sysroot {root}"]
        argv += ["-o", "frame info"]
    argv += launch.options
    # A batch ends without a command, and the closing report has to be written before one.
    argv += ["-o", "quit"] if {"-b", "--batch"} & set(launch.options) else []
    argv += ["--", *launch.command] if launch.command else []
    environment = original_environment()
    changed = python_variables(launch.debugger, environment)
    handover = {
        "settings": launch.settings,
        "variables": {n: environment.get(n) for n in changed},
        "directories": own_directories(),
    }
    execute(argv, environment | changed | {"ADIDBG_LLDB": json.dumps(handover)})
