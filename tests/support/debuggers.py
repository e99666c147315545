"""Scenarios: commands given to a real debugger, and what each one printed."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from support.programs import run

_MARK = "\n@@next@@\n"
_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")
_PROCESS = re.compile(r"(process|LWP) \d+")


@dataclass(frozen=True)
class Transcript:
    commands: Sequence[str]
    outputs: Sequence[str]
    text: str

    def of(self, command: str, occurrence: int = 0) -> str:
        pairs = zip(self.commands, self.outputs, strict=True)
        matching = [output for each, output in pairs if each == command]
        assert occurrence < len(matching), self.text
        return matching[occurrence]

    def json(self, command: str, occurrence: int = 0) -> Any:
        output = self.of(command, occurrence)
        assert output.startswith("{") and output.count("\n") == 1, self.text
        return json.loads(output)

    def comparable(self) -> list[str]:
        """Without what differs between any two runs, or between two heaps."""
        return [
            f"{command}\n" + _PROCESS.sub(r"\1 N", _ADDRESS.sub("ADDRESS", output))
            for command, output in zip(self.commands, self.outputs, strict=True)
        ]


def _drive(
    debugger: Sequence[str | Path], commands: Sequence[str], tail: Sequence[str | Path], **options
) -> Transcript:
    mark = "echo " + _MARK.replace("\n", "\\n")
    script = [part for command in commands for part in ("-ex", mark, "-ex", command)]
    argv = [*debugger, "-nx", "-batch", *script, "-ex", mark, *tail]
    environment = options.pop("env", os.environ) | {"DEBUGINFOD_URLS": ""}
    text = run(argv, stderr=subprocess.STDOUT, env=environment, **options).stdout
    for sign in ("Traceback", "Python Exception", "internal error", "internal to GDB"):
        assert sign not in text, text
    outputs = text.split(_MARK)[1:-1]
    assert len(outputs) == len(commands), text
    return Transcript(commands, outputs, text)


def checked_gdb(
    program: Path, *commands: str, flags: Sequence[str] = (), args: Sequence[str] = (), **options
) -> Transcript:
    """`adidbg gdb`."""
    launcher = [sys.executable, "-m", "adidbg", "gdb", *flags]
    return _drive(launcher, commands, ["--", program, *args], cwd=program.parent, **options)


def plain_gdb(program: Path, *commands: str, **options) -> Transcript:
    return _drive(["gdb"], commands, [program], cwd=program.parent, **options)


def line_of(source: str, marker: str) -> int:
    """The number of the line with the comment `// marker`."""
    (number,) = (
        n for n, line in enumerate(source.splitlines(), 1) if line.endswith(f"// {marker}")
    )
    return number
