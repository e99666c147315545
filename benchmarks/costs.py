"""What adidbg costs to start, how its costs grow with ten times the work, and its idle memory."""

import os
import resource
import shlex
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

TIMEOUT_SECONDS = 600
GROWTH = {"heap": 1_000_000, "churn": 300_000, "threads": 10, "repeats": 1_000_000, "errors": 300}
MEMORY = ("handoff 40 10000", "classes 300 4096", "keepers 300 4096", "sparse 5000 100000")
ALIGNED_PAIRS = 200_000
ADIDBG = [*shlex.split(os.environ.get("ADIDBG", "adidbg")), "run", "--error-exitcode", "0", "--"]


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    output: str


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(argv: list[str], **environment: str) -> Cost:
    wall, cpu = time.perf_counter(), children_cpu()
    # Waiting with a timeout polls, which would blur short times; the pipe's end does not.
    result = subprocess.run(
        argv,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
        check=True,
    )
    return Cost(time.perf_counter() - wall, children_cpu() - cpu, result.stdout)


def start_up(folder: str) -> None:
    for name, prefix in (("adidbg", ADIDBG), ("memcheck", ["valgrind", "-q"])):
        times = [measure([*prefix, "true"]).wall for _ in range(12)][1:]
        print(f"{name} true, warm: {median(times):.3f} s")
    cold = measure([*ADIDBG, "/usr/bin/python3", "-c", "pass"], ADIDBG_CACHE=f"{folder}/cache")
    print(f"adidbg python3, empty cache: {cold.wall:.1f} s ({cold.cpu:.1f} s of CPU)")


def growth(program: str) -> None:
    measure([*ADIDBG, program, "heap", "1"])
    print(f"\n{'work':9}{'amount':>11} {'tool':8}{'cpu s':>7}{'Pss MiB':>9}{'after free':>11}")
    for work, base in GROWTH.items():
        for amount in (base, 10 * base):
            for name, prefix in (("native", []), ("adidbg", ADIDBG)):
                cost = measure([*prefix, program, work, str(amount)])
                fullest, after = (int(kib) / 1024 for kib in cost.output.split())
                print(f"{work:9}{amount:>11,} {name:8}{cost.cpu:7.2f}{fullest:9.0f}{after:11.0f}")


def memory(program: str) -> None:
    tools = {"native": [], "adidbg": ADIDBG, "memcheck": ["valgrind", "-q"]}
    print(f"\n{'Pss MiB':22}", *(f"{name:>9}" for name in tools))
    for work in MEMORY:
        costs = (measure([*prefix, program, *work.split()]) for prefix in tools.values())
        print(f"{work:22}", *(f"{int(cost.output) / 1024:9.0f}" for cost in costs), flush=True)
    print(f"{'aligned pair, us':22}", end="")
    for prefix in tools.values():
        few, many = (
            measure([*prefix, program, "aligned", str(count), "4096"]).cpu
            for count in (1, ALIGNED_PAIRS)
        )
        print(f" {(many - few) / ALIGNED_PAIRS * 1e6:9.1f}", end="")
    print()


def build(name: str, folder: str) -> str:
    source = Path(__file__).with_name(f"{name}.c")
    subprocess.run(["gcc", "-g", "-pthread", source, "-o", f"{folder}/{name}"], check=True)
    return f"{folder}/{name}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        start_up(folder)
        growth(build("growth", folder))
        memory(build("memory", folder))


if __name__ == "__main__":
    main()
