"""Runs the single-threaded bug cases under the step engine and the inline one, and compares them.

python benchmarks/oracle.py [--limit SECONDS] [NAME...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from support.markers import CASES, Case, all_cases


def compile_case(case: Case, level: str, folder: Path) -> list[str]:
    compiler = "g++" if case.path.suffix == ".cpp" else "gcc"
    common = [compiler, "-g", "-w", f"-{level}", f"-I{CASES}", str(case.path), *case.flags]
    outputs = {"program": []} | (
        {"plugin": ["-DPLUGIN", "-shared", "-fPIC"]} if case.plugin else {}
    )
    for name, flags in outputs.items():
        subprocess.run([*common, *flags, "-o", folder / name], check=True)
    return [str(folder / name) for name in outputs]


def access_of(error: dict[str, Any]) -> object:
    """Addresses outside the heap differ between any two runs."""
    access = error["access"]
    return access["operation"] if access["pointer_version"] is None else access


def errors(engine: str, command: list[str], folder: Path, limit: int) -> list[object] | None:
    """None if the program did not finish in time."""
    output = folder / f"{engine}.json"
    adidbg = [sys.executable, "-m", "adidbg", "run", "--engine", engine, "--json", str(output)]
    result = subprocess.run(
        ["timeout", "--kill-after=10", str(limit), *adidbg, "--", *command],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if result.returncode in (124, -9):
        return None
    return [
        (error["kind"], error["count"], access_of(error), [f["line"] for f in error["stack"]])
        for error in json.loads(output.read_text())["errors"]
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--limit", type=int, default=120, help="seconds for each run")
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    totals: Counter[str] = Counter()
    for case in all_cases():
        source = case.path.read_text()
        alone = not any(word in source for word in ("pthread", "<thread>", "fork(", "spawn"))
        if not (case.path.stem in options.names if options.names else case.errors and alone):
            continue
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            command = compile_case(case, case.levels[-1], folder)
            inline = errors("inline", command, folder, options.limit)
            stepped = errors("step", command, folder, options.limit)
        verdict = (
            "too slow"
            if None in (inline, stepped)
            else "same"
            if stepped == inline
            else "DIFFERENT"
        )
        totals[verdict] += 1
        print(f"{verdict:<10} {case.path.stem}", flush=True)
        if verdict == "DIFFERENT":
            print(f"  inline {inline}\n  step   {stepped}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in totals.items()))
    return bool(totals["DIFFERENT"])


if __name__ == "__main__":
    sys.exit(main())
