#!/usr/bin/env python3
"""Compares the CPU time of builds or options of adidbg, closely enough to see a change of 1%.

They run each workload together on one processor, taking turns, so that the machine's changes of
speed fall on all alike.
"""

import argparse
import os
import random
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

from compare import RunError, Runner, Workload

FOLDER = Path(__file__).resolve().parent
TURN_SECONDS = 0.025


def start(runner: Runner, work: Workload, command: str) -> subprocess.Popen[bytes]:
    product = runner.product(work, "adidbg")
    (stdin,) = runner.expand([work.get("stdin", os.devnull)], product)
    with open(stdin, "rb") as source:
        return subprocess.Popen(
            [*shlex.split(command), "--", *runner.expand(work["argv"], product)],
            stdin=source,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"LC_ALL": "C"} | work.get("env", {}),
            process_group=0,
        )


def one_round(runner: Runner, work: Workload, commands: list[str]) -> list[float]:
    """The CPU seconds of each command."""
    seconds = [0.0] * len(commands)
    waiting = random.sample(range(len(commands)), len(commands))
    running: dict[int, subprocess.Popen[bytes]] = {}
    deadline = time.monotonic() + runner.timeout
    try:
        while waiting:
            if time.monotonic() > deadline:
                raise RunError(f"still running after {runner.timeout:g} s")
            turn = waiting.pop(0)
            child = running[turn] = running.get(turn) or start(runner, work, commands[turn])
            os.killpg(child.pid, signal.SIGCONT)
            time.sleep(TURN_SECONDS)
            os.killpg(child.pid, signal.SIGSTOP)
            ended, status, usage = os.wait4(child.pid, os.WNOHANG)
            if not ended:
                waiting.append(turn)
                continue
            running.pop(turn).returncode = code = os.waitstatus_to_exitcode(status)
            if code:
                raise RunError(f"`{commands[turn]}` ended with status {code}")
            seconds[turn] = usage.ru_utime + usage.ru_stime
    finally:
        for child in running.values():
            os.killpg(child.pid, signal.SIGKILL)
            child.wait()
    return seconds


def main() -> None:
    table = tomllib.loads((FOLDER / "workloads.toml").read_text())
    workloads = {work["name"]: work for work in table["workload"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", help="such as 'old/bin/adidbg run'")
    parser.add_argument("others", nargs="+", help="such as 'adidbg run --num-callers 0'")
    parser.add_argument("--only", default=",".join(workloads), help="default: %(default)s")
    parser.add_argument("--runs", type=int, default=5, help="default: %(default)s")
    args = parser.parse_args()
    names, commands = args.only.split(","), [args.baseline, *args.others]
    if unknown := set(names) - set(workloads):
        parser.error(f"unknown workload: {', '.join(sorted(unknown))}")
    if args.runs < 1:
        parser.error("--runs must be at least 1")

    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(f"{'workload':<10}{'cpu s':>7}  each other command against the baseline")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        runner = Runner(FOLDER, Path(scratch), Path(scratch), timeout=600)
        for name in names:
            try:
                _, *rounds = (  # the first fills the patch cache
                    one_round(runner, workloads[name], commands) for _ in range(1 + args.runs)
                )
            except (RunError, OSError) as error:
                sys.exit(f"{name}: {error}; try the command by itself")
            others = range(1, len(commands))
            rows.append([statistics.median(each[at] / each[0] for each in rounds) for at in others])
            baseline = statistics.median(each[0] for each in rounds)
            print(f"{name:<10}{baseline:7.3f}", *(f"{each:6.3f}" for each in rows[-1]), flush=True)
    means = map(statistics.geometric_mean, zip(*rows, strict=True))
    print(f"{'mean':<17}", *(f"{each:6.3f}" for each in means))


if __name__ == "__main__":
    main()
