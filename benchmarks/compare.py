#!/usr/bin/env python3
"""Time a set of workloads natively and under adidbg, Memcheck and AddressSanitizer."""

import argparse
import hashlib
import json
import os
import select
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

TOOLS = ("native", "adidbg", "memcheck", "asan")
CLEAN = {"unique": 0, "total": 0}
SAMPLE_SECONDS = 0.005
Workload = dict[str, Any]


class RunError(Exception):
    """A run that must not be counted."""


@dataclass
class Row:
    """One workload under one tool. Ratios are against the native row."""

    workload: str
    tool: str
    wall: list[float] = field(default_factory=list)
    cpu: list[float] = field(default_factory=list)
    peak_kib: int = 0
    ratio: dict[str, float] = field(default_factory=dict)
    failure: str = ""


def group_kib(group: int) -> int:
    """Pss plus page tables of a process group: an aliased page counts once."""
    total = 0
    for pid in filter(str.isdigit, os.listdir("/proc")):
        try:
            if os.getpgid(int(pid)) == group:
                text = "".join(
                    Path("/proc", pid, f).read_text("latin-1") for f in ("smaps_rollup", "status")
                )
                total += sum(
                    int(s.split()[1]) for s in text.splitlines() if s.startswith(("Pss:", "VmPTE:"))
                )
        except OSError:  # the process has just ended
            continue
    return total


@dataclass
class Runner:
    """Prepares and runs the workloads of one folder."""

    folder: Path
    cache: Path
    scratch: Path
    timeout: float

    def expand(self, words: list[str], out: Path) -> list[str]:
        return [word.format(dir=self.folder, out=out) for word in words]

    def product(self, work: Workload, tool: str) -> Path:
        """The workload's generated input or built program, made on first use."""
        path = self.cache / (work["name"] + ("-asan" if tool == "asan" else ""))
        recipe = work.get("build") or work.get("generate")
        if recipe and not path.exists():
            draft = self.scratch / path.name
            flags = ["-fsanitize=address"] if tool == "asan" else []
            subprocess.run(
                self.expand(recipe, draft) + flags,
                stdout=sys.stderr,
                timeout=self.timeout,
                check=True,
            )
            draft.replace(path)
        return path

    def run(
        self, work: Workload, tool: str, sample: bool = False
    ) -> tuple[float, float, int, bytes]:
        """Run once and return wall seconds, CPU seconds, peak KiB (if sampled) and stdout."""
        product = self.product(work, tool)
        report, stdout, stderr = (
            self.scratch / name for name in ("report.json", "stdout", "stderr")
        )
        report.unlink(missing_ok=True)
        prefix = {
            "native": [],
            "adidbg": [
                *shlex.split(os.environ.get("ADIDBG", "adidbg")),
                "run",
                "--json",
                str(report),
                "--",
            ],
            "memcheck": [
                "valgrind",
                "-q",
                "--error-exitcode=99",
                *self.expand(work.get("memcheck", []), product),
            ],
            "asan": ["setarch", "-R"],  # older runtimes hang under high mmap randomness
        }[tool]
        argv = prefix + self.expand(work["argv"], product)
        env = os.environ | {"LC_ALL": "C", "ASAN_OPTIONS": "detect_leaks=0"} | work.get("env", {})
        (stdin,) = self.expand([work.get("stdin", os.devnull)], product)
        with open(stdin, "rb") as src, stdout.open("wb") as out, stderr.open("wb") as err:
            start = time.perf_counter()
            child = subprocess.Popen(
                argv, stdin=src, stdout=out, stderr=err, env=env, process_group=0
            )
        peak, ended = 0, os.pidfd_open(child.pid)
        try:
            while not select.select([ended], [], [], SAMPLE_SECONDS if sample else 1)[0]:
                if time.perf_counter() - start > self.timeout:
                    raise RunError(f"still running after {self.timeout:g} s")
                if sample:
                    peak = max(peak, group_kib(child.pid))
            wall = time.perf_counter() - start
        finally:
            os.close(ended)
            os.killpg(child.pid, signal.SIGKILL)  # not reaped yet, so the group is still ours
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise RunError(
                f"exit status {child.returncode}: {stderr.read_text(errors='replace')[:160]!r}"
            )
        if tool == "adidbg":
            check_report(report)
        return wall, usage.ru_utime + usage.ru_stime, peak, stdout.read_bytes()


def check_report(path: Path) -> None:
    try:
        report = json.loads(path.read_text())
        errors, summary = report["errors"], {key: report["summary"][key] for key in CLEAN}
        sites, checked = report["coverage"]["sites"], report["coverage"]["checked"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise RunError(f"no usable report: {error!r}") from error
    if errors != [] or summary != CLEAN:
        raise RunError(f"errors reported: {summary}")
    if not sites or checked < 0.95 * sites:
        raise RunError(f"only {checked} of {sites} access sites were checked")


def measure(runner: Runner, work: Workload, tools: list[str], runs: int, memory: bool) -> list[Row]:
    """One warm-up, `runs` timed rounds and maybe a memory round, the tools taking turns in each."""
    rows = [Row(work["name"], tool) for tool in tools if tool != "asan" or "build" in work]
    native, expected = rows[0], None
    for phase in ["warm-up", *["time"] * runs, *["memory"] * memory]:
        for row in rows:
            if row.failure or native.failure or (phase, row.tool) == ("warm-up", "memcheck"):
                continue  # Memcheck keeps no cache, so it needs no warm-up
            try:
                wall, cpu, peak, output = runner.run(work, row.tool, sample=phase == "memory")
                expected = output if expected is None else expected
                if output != expected:
                    raise RunError("stdout differs from native's")
            except (RunError, OSError, subprocess.SubprocessError) as error:
                row.failure = str(error)
                continue
            row.peak_kib = max(row.peak_kib, peak)
            if phase == "time":
                row.wall.append(wall)
                row.cpu.append(cpu)
    for row in rows:
        if native.failure:
            row.failure = row.failure or "the native run failed"
        if not row.failure:
            row.ratio = {
                "wall": median(row.wall) / median(native.wall),
                "cpu": median(row.cpu) / median(native.cpu),
            }
            if row.peak_kib and native.peak_kib:
                row.ratio["memory"] = row.peak_kib / native.peak_kib
    return rows


def times(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.2f}x"


def table_line(workload: str, tool: str, *cells: str) -> str:
    return f"{workload:<10}{tool:<9}" + "".join(f"{cell:>10}" for cell in cells)


def describe(row: Row) -> str:
    if row.failure:
        return table_line(row.workload, row.tool) + f"FAILED: {row.failure}"
    wall, cpu, memory = (times(row.ratio.get(key)) for key in ("wall", "cpu", "memory"))
    peak = f"{row.peak_kib / 1024:.1f}" if row.peak_kib else "-"
    return table_line(
        row.workload,
        row.tool,
        f"{median(row.wall):.3f}",
        wall,
        f"{median(row.cpu):.3f}",
        cpu,
        peak,
        memory,
    )


def geomean(rows: list[Row], tool: str, key: str) -> float | None:
    ratios = [row.ratio[key] for row in rows if row.tool == tool and key in row.ratio]
    return geometric_mean(ratios) if ratios else None


def summarise(rows: list[Row], tools: list[str], key: str) -> str:
    text = (
        ", ".join(f"{tool} {times(geomean(rows, tool, key))}" for tool in tools[1:])
        or "native only"
    )
    if rebuilt := {row.workload for row in rows if row.tool == "asan" and not row.failure}:
        same = geomean([row for row in rows if row.workload in rebuilt], "adidbg", key)
        text += f" ({len(rebuilt)} rebuilt" + (f"; adidbg {times(same)} on those)" if same else ")")
    if failed := sum(bool(row.failure) for row in rows):
        text += f" [{failed} FAILED, left out]"
    return text


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--set", type=Path, default=Path(__file__).with_name("workloads.toml"), metavar="FILE.toml"
    )
    parser.add_argument(
        "--tools", default=",".join(TOOLS), help="default: %(default)s; native always runs"
    )
    parser.add_argument(
        "--runs", type=int, default=3, metavar="N", help="timed runs per tool (default: 3)"
    )
    parser.add_argument("--only", metavar="NAME,...", help="run these workloads only")
    parser.add_argument("--json", type=Path, metavar="OUT", help="write every measurement here")
    parser.add_argument(
        "--memory", action="store_true", help="add an untimed run that samples peak memory"
    )
    parser.add_argument(
        "--clock", choices=("wall", "cpu"), default="wall", help="for the last line and the limit"
    )
    parser.add_argument(
        "--max-slowdown", type=float, metavar="X", help="fail if adidbg's geometric mean is above X"
    )
    parser.add_argument(
        "--timeout", type=float, default=600, metavar="SECONDS", help="per run (default: 600)"
    )
    parser.add_argument(
        "--list-packages", action="store_true", help="print the Debian packages needed"
    )
    args = parser.parse_args()
    try:
        table = tomllib.loads(args.set.read_text())
        workloads = {work["name"]: work for work in table["workload"]}
    except (OSError, ValueError, KeyError) as error:
        parser.error(f"cannot load {args.set}: {error!r}")
    if args.list_packages:
        print(*table.get("packages", []))
        return 0
    names, asked = (
        args.only.split(",") if args.only else list(workloads),
        set(args.tools.split(",")),
    )
    if unknown := (set(names) - set(workloads)) | (asked - set(TOOLS)):
        parser.error(f"unknown workload or tool: {', '.join(sorted(unknown))}")
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    if args.max_slowdown is not None and "adidbg" not in asked:
        parser.error("--max-slowdown needs adidbg among the tools")
    tools = [tool for tool in TOOLS if tool in asked or tool == "native"]

    folder = args.set.resolve().parent
    sources = [
        args.set,
        *sorted(path for path in folder.iterdir() if path.is_file() and path.suffix != ".json"),
    ]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    cache = Path(tempfile.gettempdir(), f"adidbg-workloads-{os.getuid()}-{digest}")
    cache.mkdir(mode=0o700, exist_ok=True)
    if cache.lstat().st_uid != os.getuid():
        parser.error(f"{cache} belongs to another user")

    rows: list[Row] = []
    print(
        table_line(
            "workload", "tool", "wall s", "slowdown", "cpu s", "cpu ratio", "peak MiB", "memory"
        ),
        flush=True,
    )
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        runner = Runner(folder, cache, Path(scratch), args.timeout)
        for name in names:
            measured = measure(runner, workloads[name], tools, args.runs, args.memory)
            print("\n".join(map(describe, measured)), flush=True)
            rows += measured
    means = {
        tool: {key: geomean(rows, tool, key) for key in ("wall", "cpu", "memory")}
        for tool in tools[1:]
    }
    if args.json:
        args.json.write_text(
            json.dumps({"rows": [asdict(row) for row in rows], "geomean": means}, indent=1) + "\n"
        )

    too_slow = (
        args.max_slowdown is not None and (means["adidbg"][args.clock] or 0) > args.max_slowdown
    )
    if too_slow:
        print(f"FAILED: adidbg's slowdown is above {times(args.max_slowdown)}")
    if args.memory:
        print(f"peak memory vs native: {summarise(rows, tools, 'memory')}")
    other = "cpu" if args.clock == "wall" else "wall"
    print(f"{other} time vs native: {summarise(rows, tools, other)}")
    print(f"slowdown vs native: {summarise(rows, tools, args.clock)}")
    return int(too_slow or any(row.failure for row in rows))


if __name__ == "__main__":
    sys.exit(main())
