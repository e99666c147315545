"""Times the `adi` commands on a heap of a million live blocks, against their targets.

    .venv/bin/python benchmarks/commands.py [gdb] [lldb]

Each command is timed once, at its first use in that debugger. Exits with 1 if a target is missed.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

# Seconds, and text that shows that the command did its work.
COMMANDS = {
    "adi check middle": (0.1, "valid:"),
    "adi check stale": (0.1, "stale:"),
    "adi heap": (1, "1,000,000 live blocks"),
    "adi refs middle": (5, "3 pointers to block"),
    "adi check": (5, "agrees with every block"),
    "adi heap --by site": (None, "24,000,000"),
    "adi heap --by type": (10, "1,000,000  node"),
    "adi why middle": (10, "head->other{249999}"),
    "adi colors": (None, "1,000,000 live"),
    "adi leaks": (None, "No leaks"),
}
# By debugger: its batch option, the option for a command, how to run Python, and how to stop.
DEBUGGERS = {
    "gdb": ("-batch", "-ex", "python", "break ready"),
    "lldb": ("--batch", "-o", "script", "breakpoint set -n ready"),
}
CLOCKS = "import time; print('clocks', time.perf_counter(), time.process_time())"


def measure(debugger: str, program: Path) -> bool:
    batch, option, python, stop = DEBUGGERS[debugger]
    clocks = f"{python} {CLOCKS}"
    script = [stop, "run", clocks, *(part for command in COMMANDS for part in (command, clocks))]
    argv = [debugger, batch, *(part for line in script for part in (option, line))]
    output = subprocess.run(
        [sys.executable, "-m", "adidbg", *argv, "--", program],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
        check=False,
    ).stdout
    marks = list(re.finditer(r"^clocks (\S+) (\S+)$", output, re.MULTILINE))
    if len(marks) != len(COMMANDS) + 1:
        sys.exit(f"{debugger} did not run every command:\n{output}")
    met = True
    for (command, (target, sign)), start, end in zip(
        COMMANDS.items(), marks, marks[1:], strict=False
    ):
        if sign not in (text := output[start.end() : end.start()]):
            sys.exit(f"`{command}` gave a wrong answer:{text}")
        wall, cpu = (float(end[n]) - float(start[n]) for n in (1, 2))
        verdict = "" if target is None else f"{target:>6} s" + "  MISSED" * (wall > target)
        met &= target is None or wall <= target
        print(f"{debugger:<5} {command:<20} {wall:7.3f} s {cpu:7.3f} s {verdict}")
    return met


def main() -> int:
    chosen = sys.argv[1:] or list(DEBUGGERS)
    if not set(chosen) <= DEBUGGERS.keys():
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "million")
        source = Path(__file__).with_name("million.c")
        subprocess.run(["gcc", "-g", source, "-o", program], check=True, timeout=60)
        print(f"{'':<26} {'elapsed':>9} {'CPU':>9} {'target':>8}")
        missed = [debugger for debugger in chosen if not measure(debugger, program)]
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
