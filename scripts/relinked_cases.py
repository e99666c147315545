"""Runs tests/cases built another way, and prints those whose report then differs.

    .venv/bin/python scripts/relinked_cases.py -O2 -static
    CC=clang CXX=clang++ .venv/bin/python scripts/relinked_cases.py -O3 -march=native -no-pie

Each way takes minutes, which is too slow for the test suite.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.markers import CASES, Case, all_cases
from support.programs import run


def problems(case: Case, extra: list[str], folder: Path) -> list[str]:
    compiler = os.getenv("CXX", "g++") if case.path.suffix == ".cpp" else os.getenv("CC", "gcc")
    common = [compiler, "-g", "-w", f"-I{CASES}", case.path, *case.flags]
    command = [folder / case.path.stem]
    if run([*common, "-Wl,--no-as-needed", *extra, "-o", command[0]]).returncode:
        return ["it does not compile"]
    if case.plugin:
        command.append(folder / "plugin.so")
        run([*common, "-DPLUGIN", "-shared", "-fPIC", "-o", command[1]], check=True)
    native = None if case.errors else run(command, cwd=folder)
    if native and native.returncode:
        return ["it fails without adidbg too"]
    report = folder / "report.json"
    checked = run([sys.executable, "-m", "adidbg", "run", "--json", report, *command], cwd=folder)
    found = case.problems(json.loads(report.read_text())["errors"])
    if native and (checked.returncode, checked.stdout) != (0, native.stdout):
        found.append(f"its output differs, or its status ({checked.returncode})")
    return found + [line for line in checked.stderr.splitlines() if "ran unchecked" in line]


def main(extra: list[str]) -> None:
    level = "O2" if any(flag.startswith("-O") and flag != "-O0" for flag in extra) else "O0"
    static = any(flag.startswith("-static") for flag in extra)
    cases = [c for c in all_cases() if level in c.levels and not (static and c.plugin)]
    same = 0
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            found = problems(case, extra, Path(folder))
        same += not found
        if found:
            print(f"{case.path.parent.name}/{case.path.name}: {'; '.join(found)}", flush=True)
    print(f"{same} of {len(cases)} cases are as before")


if __name__ == "__main__":
    main(sys.argv[1:])
