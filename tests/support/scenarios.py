"""Runs the same commands wherever they work, on a program that has called `ready`."""

import shlex
import subprocess
import sys
from pathlib import Path

from support.debuggers import DEBUGGERS, Transcript, checked
from support.programs import run

__all__ = ["DEBUGGERS", "at_ready", "on_core", "python"]


def python(debugger: str, statements: str) -> str:
    return f"{'python' if debugger == 'gdb' else 'script'} {statements}"


def at_ready(debugger: str, program: Path, *commands: str, **options) -> Transcript:
    return checked(debugger, program, "break ready", "run", *commands, **options)


def on_core(program: Path, *commands: str, flags=(), run_flags=(), **options) -> Transcript:
    """`adidbg core`, which needs no debugger. An unknown command marks where each answer ends."""
    core = program.with_suffix(".core")
    at_ready("gdb", program, f"gcore {shlex.quote(str(core))}", flags=run_flags)
    script = "".join(f"@@next@@\n{command}\n" for command in commands) + "@@next@@\n"
    argv = [sys.executable, "-m", "adidbg", "core", core, program, *flags]
    text = run(argv, input=script, stderr=subprocess.STDOUT, **options).stdout
    assert "Traceback" not in text and "internal error" not in text, text
    outputs = [""]
    for line in text.splitlines(keepends=True):
        outputs += [""] if "@@next@@" in line else [outputs.pop() + line]
    assert len(outputs) == len(commands) + 2, text
    return Transcript(commands, outputs[1:-1], text)
