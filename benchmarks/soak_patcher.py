"""Compares programs with their native runs while the patcher poisons all that it takes for dead.

A seed chooses a compiler, its options, a calling convention and a csmith program. README.md in this
folder describes the three parts.
"""

import argparse
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adidbg.patch.lazy.start import LEAST_CODE
from adidbg.patch.variant import Checks, Variant, has_bmi2

HERE = Path(__file__).absolute().parent
SOURCES = HERE / "soak" / "patcher"
CSMITH = ("csmith", "--no-argc", "--max-funcs", "12", "--max-pointer-depth", "3")
CSMITH_HEADERS = "/usr/include/csmith"
ENDLESS_SECONDS = 2  # of processor time; some of csmith's programs never end
TIMEOUT_SECONDS = 600
BALLAST = SOURCES / "ballast.S"

LEVELS = ("-O0", "-O1", "-O2", "-O2", "-O3", "-Os")
MODELS = ("", "-fno-pie -no-pie", "-fPIC", "-fPIC -fno-plt", "-mcmodel=medium", "-mcmodel=large")
_EXTRAS = ("", "-flto", "-fno-omit-frame-pointer", "-fcf-protection", "-fstack-protector-all")
_EXTRAS += ("-march=native", "-pg", "-pg -mfentry", "-fpatchable-function-entry=5")
EXTRAS = {
    "gcc": (
        *_EXTRAS,
        "-mforce-indirect-call",
        "-mindirect-branch=thunk -mfunction-return=thunk",
        "-mtls-dialect=gnu2",
        "-fzero-call-used-regs=all-gpr",
        "-fsplit-stack",
    ),
    "clang": (*_EXTRAS, "-mretpoline", "-mllvm -enable-ipra", "-fbasic-block-sections=all"),
}
CONVENTIONS = {
    "gcc": ("sysv_abi", "ms_abi", "no_caller_saved_registers"),
    "clang": ("sysv_abi", "ms_abi", "regcall", "swiftcall", "preserve_most", "preserve_all"),
}
_LOSE_RESULTS = ("preserve_most", "preserve_all")  # before clang 17 they restore rax too
_GENERATED_FUNCTION = re.compile(r"^static (?=.* func_\d+\()", re.MULTILINE)


class Unusable(Exception):
    """The program does not build, or does not end well natively, so it proves nothing."""


class Difference(Exception):
    pass


@dataclass(frozen=True)
class Build:
    compiler: str
    options: str
    convention: str = "sysv_abi"

    @classmethod
    def chosen_by(cls, seed: int) -> "Build":
        choose = random.Random(seed).choice
        compiler = choose(list(EXTRAS))
        options = " ".join(map(choose, (LEVELS, MODELS, EXTRAS[compiler])))
        return cls(compiler, " ".join(options.split()), choose(CONVENTIONS[compiler]))

    def __str__(self) -> str:
        return f"{self.compiler} {self.options}, {self.convention}"

    def compile(self, output: Path, *arguments: str | Path, cxx: bool = False) -> Path:
        compiler = {"gcc": "g++", "clang": "clang++"}[self.compiler] if cxx else self.compiler
        options = self.options.split()
        if "-shared" in arguments:
            options = [each for each in options if not each.endswith("-pie")]
        if self.convention == "no_caller_saved_registers":
            options.append("-mgeneral-regs-only")
        # adidbg does not patch a module with text relocations.
        command = [compiler, "-w", "-Wl,-z,text", *options, *arguments, "-o", output]
        result = subprocess.run(command, capture_output=True, check=False, timeout=TIMEOUT_SECONDS)
        if result.returncode:
            raise Unusable("does not build")
        return output


@dataclass(frozen=True)
class Command:
    argv: Sequence[str | Path]
    folder: Path
    stdin: str = os.devnull
    environment: tuple[tuple[str, str], ...] = ()

    def run(self, *prefix: str | Path, more: Sequence[str] = ()) -> tuple[int, bytes]:
        with open(self.stdin, "rb") as stdin:
            result = subprocess.run(
                [*prefix, *self.argv, *more],
                stdin=stdin,
                capture_output=True,
                check=False,
                cwd=self.folder,
                env=os.environ | {"LC_ALL": "C"} | dict(self.environment),
                timeout=TIMEOUT_SECONDS,
            )
        return result.returncode, result.stdout

    def native_output(self, seconds: int = TIMEOUT_SECONDS) -> bytes:
        status, output = self.run("prlimit", f"--cpu={seconds}", "--core=0")
        if status:
            raise Unusable("fails or never ends natively")
        return output

    def compare(self, expected: bytes, *, lazy: bool, freed: bool = False) -> dict[str, Any]:
        """Gives the report. With `freed` there may be errors, and libraries are left unchecked."""
        variant = Variant(True, has_bmi2(), Checks.ALL, poisoned=True)
        report = self.folder / "report.json"
        report.unlink(missing_ok=True)
        options = ("--skip-module", "lib*", "--num-callers", "1") if freed else ()
        name = variant.name if lazy else f"whole-{variant.name}"
        adidbg = (sys.executable, HERE / "soak_variant.py", name, "run", "--json", report)
        way = "patched lazily" if lazy else "patched whole"
        try:
            status, output = self.run(*adidbg, *options, "--", more=["freed"] * freed)
        except subprocess.TimeoutExpired:
            raise Difference(f"it hangs when {way}") from None
        if output != expected:
            raise Difference(f"its output differs when {way}")
        if status not in (0, 66 * freed):
            raise Difference(f"status {status} when {way}")
        return json.loads(report.read_text())


def count_ways(report: dict[str, Any], totals: Counter[str]) -> None:
    program = report["coverage"]["modules"][0]
    totals[f"runs patched {'lazily' if program['never_ran'] else 'whole'}"] += 1
    totals["runs that took checks back"] += "enter or read the middle" in (program["note"] or "")


def try_conventions(build: Build, lazy: bool, folder: Path, totals: Counter[str]) -> None:
    source = SOURCES / "conventions.c", f"-DCONVENTION=__attribute__(({build.convention}))"
    # A lazy binding would itself destroy registers that some conventions keep.
    source += ("-fwrapv", "-Wl,-z,now", BALLAST, f"-DBYTES={LEAST_CODE}")
    library = build.compile(folder / "libcallees.so", *source, "-DLIBRARY", "-shared", "-fPIC")
    command = Command([build.compile(folder / "conventions", *source, library)], folder)
    count_ways(command.compare(command.native_output(ENDLESS_SECONDS), lazy=lazy), totals)
    totals["builds of conventions.c"] += 1


def try_csmith(build: Build, seed: int, lazy: bool, folder: Path, totals: Counter[str]) -> None:
    if "-fsplit-stack" in build.options:
        raise Unusable("needs a stack of its own")
    text = subprocess.check_output([*CSMITH, "--seed", str(seed)], cwd=folder, text=True)
    convention = "sysv_abi" if build.convention in _LOSE_RESULTS else build.convention
    text = _GENERATED_FUNCTION.sub(f"static __attribute__((noinline, {convention})) ", text)
    source = folder / "generated.c"
    source.write_text(text.replace("int main (void)", "int generated_main(void)"))
    code = build.compile(folder / "generated.o", source, f"-I{CSMITH_HEADERS}", "-c")

    def link(ballast: int) -> Command:
        inputs = BALLAST, f"-DBYTES={ballast}", code, SOURCES / "heap_stack.c"
        return Command([build.compile(folder / "generated", *inputs)], folder)

    first = link(LEAST_CODE)
    expected = first.native_output(ENDLESS_SECONDS)
    count_ways(first.compare(expected, lazy=lazy), totals)
    # Every function has moved, and now comes from the function cache.
    relinked = link(LEAST_CODE + 1000 + seed % 64 * 10)
    report = relinked.compare(expected, lazy=lazy, freed=True)
    count_ways(report, totals)
    if lazy:  # its increments are now applied as it is loaded
        count_ways(relinked.compare(expected, lazy=True), totals)
    totals["csmith programs"] += 1
    totals["sites in them"] += (
        report["coverage"]["checked"] - report["coverage"]["modules"][0]["never_ran"]
    )
    totals["of them that accessed the heap"] += bool(report["summary"]["total"])
    totals["heap accesses"] += report["summary"]["total"]


def try_workload(work: dict[str, Any], build: Build, folder: Path, totals: Counter[str]) -> None:
    product = folder / work["name"]

    def expanded(words: Sequence[str]) -> list[str]:
        return [word.format(dir=HERE, out=product) for word in words]

    if "generate" in work:
        subprocess.run(expanded(work["generate"]), check=True, timeout=TIMEOUT_SECONDS)
    if "build" in work:
        compiler, *words = expanded(work["build"])
        arguments = [word for word in words if word not in ("-O2", "-o", str(product))]
        build.compile(product, *arguments, cxx=compiler == "g++")
    (stdin,) = expanded([work.get("stdin", os.devnull)])
    command = Command(expanded(work["argv"]), folder, stdin, tuple(work.get("env", {}).items()))
    expected = command.native_output()
    for lazy in True, True, False:
        count_ways(command.compare(expected, lazy=lazy), totals)
    totals["runs of workloads"] += 1


def workload_builds(count: int) -> Iterator[tuple[dict[str, Any], Build]]:
    """Debian's programs as they are, and the others `count` times each."""
    workloads = tomllib.loads((HERE / "workloads.toml").read_text())["workload"]
    for index, work in enumerate(workloads if count else ()):
        for seed in range(index * count, (index + 1) * count) if "build" in work else [0]:
            chosen = Build.chosen_by(seed)
            yield work, Build(chosen.compiler, chosen.options)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--seeds", type=int, default=500, metavar="COUNT")
    parser.add_argument("--workload-builds", type=int, default=12, metavar="COUNT")
    options = parser.parse_args()
    trials: list[tuple[str, Any, tuple[Any, ...]]] = []
    for seed in range(options.first, options.first + options.seeds):
        build = Build.chosen_by(seed)
        lazy = seed % 2 == 0
        trials.append((f"seed {seed}, conventions.c, {build}", try_conventions, (build, not lazy)))
        trials.append((f"seed {seed}, csmith, {build}", try_csmith, (build, seed, lazy)))
    for work, build in workload_builds(options.workload_builds):
        name = f"{work['name']}, {build}" if "build" in work else work["name"]
        trials.append((name, try_workload, (work, build)))

    totals: Counter[str] = Counter(differences=0)
    for name, trial, arguments in trials:
        with tempfile.TemporaryDirectory() as folder:
            try:
                trial(*arguments, Path(folder), totals)
            except Unusable as reason:
                totals[f"left out, as it {reason}"] += 1
            except Difference as difference:
                totals["differences"] += 1
                print(f"{name}: FAILED, {difference}", flush=True)
    print(*(f"{name}: {count}" for name, count in sorted(totals.items())), sep="\n")
    compared = any(totals[name] for name in ("csmith programs", "runs of workloads"))
    return int(bool(totals["differences"]) or not compared)


if __name__ == "__main__":
    sys.exit(main())
