"""Scenarios: commands given to a real debugger, and what each one printed.

A scenario is written in gdb's words. lldb is given its own for them, and takes any others as typed.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adidbg.cli.lldb import python_variables
from adidbg.paths import gdb_loader, lldb_loader
from support.paths import PROGRAMS
from support.programs import run

DEBUGGERS = ("gdb", "lldb")

_MARK = "\n@@next@@\n"
_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")
_PROCESS = re.compile(r"([Pp]rocess|LWP|All breakpoints removed.) \(?\d+( breakpoints?)?")
_SOURCE_LINE = re.compile(r"^(?:-> )?(\d+) *\t", re.MULTILINE)
_GDB_FRAME = re.compile(r"^#\d+ +(?:0x\w+ in )?(\S+) \(.*?(?::(\d+))?$", re.MULTILINE)
_LLDB_FRAME = re.compile(
    r"frame #\d+: \w+ (?:\S+`)?([^\s(]*).*?(?: at \S+?:(\d+)\S*)?(?: \[\w+\])*$", re.MULTILINE
)
_IN_LLDB = {
    r"break \*(\w+)\+(\d+)": r"breakpoint set -n \1 -K false -R \2",
    r"break (\S+) if (.*)": r"b \1\nbreakpoint modify -c '\2'",
    r"break (\S+)": r"b \1",
    r"tbreak (\S+) thread (\d+)": r"tbreak \1\nbreakpoint modify -x \2",
    r"start": r"tbreak main\nrun",
    r"delete": r"breakpoint delete --force",
    r"(?:until|advance) (\d+)": r"thread until \1",
    r"info locals": r"frame variable",
    r"watch -l (.*)": r"watchpoint set variable \1",
    r"set (\*.*)": r"expression -- \1",
    r"set breakpoint pending on": r"",
    r"set disable-randomization off": r"settings set target.disable-aslr false",
    r"set follow-fork-mode (\w+)": r"settings set -g target.process.follow-fork-mode \1",
    r"handle (\w+) stop nopass": r"process handle \1 --stop true --notify true --pass false",
    r"python (.*)": r"script \1",
}
_LLDB_SETUP = (
    "settings set interpreter.echo-commands false",
    "settings set auto-confirm true",
    "settings set stop-line-count-before 0",
    "settings set stop-line-count-after 1",
    "settings set stop-show-column none",
)


@dataclass(frozen=True)
class Transcript:
    commands: Sequence[str]
    outputs: Sequence[str]
    text: str

    @property
    def exited_normally(self) -> bool:
        return "exited normally" in self.text or "exited with status = 0 " in self.text

    def of(self, command: str, occurrence: int = 0) -> str:
        pairs = zip(self.commands, self.outputs, strict=True)
        matching = [output for each, output in pairs if each == command]
        assert occurrence < len(matching), self.text
        return matching[occurrence]

    def json(self, command: str, occurrence: int = 0) -> Any:
        output = self.of(command, occurrence)
        assert output.startswith("{") and output.count("\n") == 1, self.text
        return json.loads(output)

    def line(self, command: str, occurrence: int = 0) -> int:
        """The number of the source line that the command left the user at."""
        numbers = _SOURCE_LINE.findall(output := self.of(command, occurrence))
        numbers = re.findall(r"^-> (\d+)", output, re.MULTILINE) or numbers
        assert numbers, self.text
        return int(numbers[-1])

    def value(self, command: str, occurrence: int = 0) -> str:
        """What `print` gave. Newer lldbs show only the type before it, and no `$0 =`."""
        output = self.of(command, occurrence)
        return output.partition(" = " if " = " in output else ") ")[2].strip()

    def frames(self, occurrence: int = 0) -> list[tuple[str, int]]:
        """What `bt` gave, from lldb's selected frame on and as far as main: functions and lines."""
        output = self.of("bt", occurrence)
        found = _GDB_FRAME.findall(output) or _LLDB_FRAME.findall(
            output[output.find("  * frame") :]
        )
        frames = [(name, int(line or 0)) for name, line in found]
        names = [name for name, _ in frames]
        return frames[: names.index("main") + 1] if "main" in names else frames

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
    return _transcript(argv, commands, **options)


def _in_lldb(command: str) -> str:
    for pattern, replacement in _IN_LLDB.items():
        if match := re.fullmatch(pattern, command):
            return match.expand(replacement)
    return command


def _drive_lldb(
    debugger: Sequence[str | Path], commands: Sequence[str], tail: Sequence[str | Path], **options
) -> Transcript:
    mark = f"script print(end={_MARK!r}, flush=True)"
    lines = [*(line for each in commands for line in (mark, _in_lldb(each))), mark]
    with tempfile.NamedTemporaryFile("w") as script:
        print(*filter(None, lines), sep="\n", file=script, flush=True)
        # Each of these would end the session: a failed command, a resume, a signal.
        source = f"command source -e false -c false {script.name}"
        setup = [word for line in _LLDB_SETUP for word in ("-O", line)]
        argv = [*debugger, "--no-lldbinit", *setup, "-o", source, "-o", "quit", *tail]
        return _transcript(argv, commands, stdin=subprocess.DEVNULL, **options)


def _transcript(argv: Sequence[str | Path], commands: Sequence[str], **options) -> Transcript:
    environment = options.pop("env", os.environ) | {"DEBUGINFOD_URLS": ""}
    # A debugger has a session of its own, and would outlive a test run that is killed.
    argv = ["setpriv", "--pdeathsig", "KILL", *argv]
    text = run(argv, stderr=subprocess.STDOUT, env=environment, **options).stdout
    for sign in (
        "Traceback",
        "Python Exception",
        "internal error",
        "checking failed",
        "internal to GDB",
        "Stack dump",
    ):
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


def checked_lldb(
    program: Path, *commands: str, flags: Sequence[str] = (), args: Sequence[str] = (), **options
) -> Transcript:
    """`adidbg lldb`."""
    launcher = [sys.executable, "-m", "adidbg", "lldb", *flags]
    return _drive_lldb(launcher, commands, ["--", program, *args], cwd=program.parent, **options)


def plain_lldb(program: Path, *commands: str, **options) -> Transcript:
    environment = options.pop("env", os.environ)
    environment = environment | python_variables(shutil.which("lldb"), environment)
    return _drive_lldb(
        ["lldb"], commands, [program], cwd=program.parent, env=environment, **options
    )


def checked(debugger: str, program: Path, *commands: str, **options) -> Transcript:
    return {"gdb": checked_gdb, "lldb": checked_lldb}[debugger](program, *commands, **options)


def plain(debugger: str, program: Path, *commands: str, **options) -> Transcript:
    return {"gdb": plain_gdb, "lldb": plain_lldb}[debugger](program, *commands, **options)


def loading(debugger: str) -> str:
    """The command that adds `adi` to a plain debugger."""
    if debugger == "gdb":
        return f"source {gdb_loader()}"
    return f"command script import '{lldb_loader()}'"


def source_of(name: str) -> str:
    """The text of a program in tests/programs/debuggers."""
    return (PROGRAMS / "debuggers" / name).read_text()


def line_of(source: str, marker: str) -> int:
    """The number of the line with the comment `// marker`."""
    (number,) = (
        n for n, line in enumerate(source.splitlines(), 1) if line.endswith(f"// {marker}")
    )
    return number
