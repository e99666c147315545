"""Times the `adi` commands on a heap of a million live blocks, against their targets.

    .venv/bin/python benchmarks/commands.py [gdb] [lldb] [c] [c++]

Each command is timed once, at its first use in that debugger. Exits with 1 if a target is missed.
Targets are for CPU time, since on a busy machine ten times as much may elapse.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

# Seconds, and text that shows that the command did its work.
Commands = dict[str, tuple[float | None, str]]

COMMANDS: Commands = {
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
IN_CONTAINERS: Commands = {
    "adi check middle": (None, "valid:"),
    "adi check stale": (None, "stale:"),
    "adi heap": (None, "live blocks"),
    "adi refs middle": (5, "server->idle[83333]"),
    "adi check": (10, "server->by_id[83333]->peer"),
    "adi heap --by type": (10, "333,334  Session"),
    "adi why middle": (10, "server->cache[83333]"),
    "adi leaks": (None, "No leaks"),
}
# By language: the compiler, the program, and its commands.
PROGRAMS = {"c": ("gcc", "million.c", COMMANDS), "c++": ("g++", "million.cpp", IN_CONTAINERS)}
# By debugger: its batch option, the option for a command, how to run Python, and how to stop.
DEBUGGERS = {
    "gdb": ("-batch", "-ex", "python", "break ready"),
    "lldb": ("--batch", "-o", "script", "breakpoint set -n ready"),
}
CLOCKS = "import time; print('clocks', time.perf_counter(), time.process_time())"


def measure(debugger: str, program: Path, commands: Commands) -> bool:
    batch, option, python, stop = DEBUGGERS[debugger]
    clocks = f"{python} {CLOCKS}"
    script = [stop, "run", clocks, *(part for command in commands for part in (command, clocks))]
    argv = [debugger, batch, *(part for line in script for part in (option, line))]
    output = subprocess.run(
        [sys.executable, "-m", "adidbg", *argv, "--", program],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=3600,
        check=False,
    ).stdout
    marks = list(re.finditer(r"^clocks (\S+) (\S+)$", output, re.MULTILINE))
    if len(marks) != len(commands) + 1:
        sys.exit(f"{debugger} did not run every command:\n{output}")
    met = True
    for (command, (target, sign)), start, end in zip(
        commands.items(), marks, marks[1:], strict=False
    ):
        if sign not in (text := output[start.end() : end.start()]):
            sys.exit(f"`{command}` gave a wrong answer:{text}")
        wall, cpu = (float(end[n]) - float(start[n]) for n in (1, 2))
        verdict = "" if target is None else f"{target:>6} s" + "  MISSED" * (cpu > target)
        met &= target is None or cpu <= target
        print(f"{debugger:<5} {command:<20} {wall:7.3f} s {cpu:7.3f} s {verdict}")
    return met


def main() -> int:
    chosen = set(sys.argv[1:])
    if chosen - DEBUGGERS.keys() - PROGRAMS.keys():
        sys.exit(__doc__)
    debuggers = [each for each in DEBUGGERS if each in chosen] or list(DEBUGGERS)
    missed = []
    for language in [each for each in PROGRAMS if each in chosen] or list(PROGRAMS):
        compiler, name, commands = PROGRAMS[language]
        with tempfile.TemporaryDirectory() as folder:
            program, source = Path(folder, "million"), Path(__file__).with_name(name)
            subprocess.run([compiler, "-g", source, "-o", program], check=True, timeout=300)
            print(f"{name:<26} {'elapsed':>9} {'CPU':>9} {'target':>8}")
            missed += [each for each in debuggers if not measure(each, program, commands)]
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
