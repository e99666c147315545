"""Elapsed time to the first result, against Memcheck's: after a relink, and on a new program.

It needs a quiet machine. Most rows start with the C and C++ libraries in the cache.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ADIDBG = os.path.abspath(shutil.which(os.environ.get("ADIDBG", "adidbg")) or "adidbg")
ROUNDS = 3
PLANTED = """
#include <stdlib.h>
int work(void);
int main(void) {{
    int status = work();
    volatile char *block = (char *)malloc(8);
    for (int i = 0; i < 2; i++) {{ {edit} }}
    block[8] = 1;
    return status;
}}
"""
SQLITE = """
#include <sqlite3.h>
int work(void) {
    sqlite3 *db;
    sqlite3_open(":memory:", &db);
    return sqlite3_exec(db, "create table t(a, b); insert into t values (1, 'x'), (2, 'y');"
                            "select b, count(*) from t group by b order by 2", 0, 0, 0);
}
"""
LLVM = """
#include <llvm-c/Analysis.h>
#include <llvm-c/Core.h>
int work(void) {
    LLVMModuleRef module = LLVMModuleCreateWithName("m");
    LLVMAddFunction(module, "f", LLVMFunctionType(LLVMVoidType(), 0, 0, 0));
    return LLVMVerifyModule(module, LLVMReturnStatusAction, 0);
}
"""


@dataclass(frozen=True)
class Relinked:
    """A program with a planted error. Its main grows each time, which moves all other code."""

    name: str
    source: str
    flags: str  # for the shell
    limit: float = 1.0
    debugger: bool = False


@dataclass(frozen=True)
class Installed:
    """A program as Debian built it: never seen before, or with everything cached if `warm`."""

    name: str
    command: str
    limit: float = 1.0
    warm: bool = False
    empty: bool = False  # not even the C library is cached


SQLITE_FLAGS = "-l:libsqlite3.a -lm"
LLVM_FLAGS = "$(llvm-config --cflags --ldflags --link-static --libs analysis) -lz -ltinfo"
JOBS = [
    Relinked("relink sqlite", SQLITE, SQLITE_FLAGS),
    Relinked("relink llvm", LLVM, LLVM_FLAGS),
    Relinked("relink sqlite, gdb", SQLITE, SQLITE_FLAGS, limit=2.0, debugger=True),
    Installed("new git", "git init -q repo"),
    Installed("new python", "/usr/bin/python3.11 -c pass"),
    Installed("new gdb", "gdb --version"),
    Installed("new clang", "clang --version"),
    Installed("warm true", "true", limit=0.1, warm=True),
    Installed("first run", "true", limit=4.0, empty=True),
]


def timed(argv: Sequence[str], work: Path) -> tuple[float, str]:
    env = os.environ | {"ADIDBG_CACHE": str(work / "cache"), "PYTHONMALLOC": "malloc"}
    start = time.monotonic()
    done = subprocess.run(
        argv,
        cwd=work,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=600,
        check=False,
    )
    return time.monotonic() - start, (done.stdout + done.stderr).decode(errors="replace")


def relink(job: Relinked, work: Path, edits: int) -> None:
    (work / "main.cpp").write_text(PLANTED.format(edit="block[i] = 2; " * 3 * edits))
    (work / "work.cpp").write_text(job.source)
    subprocess.run(
        f"g++ -g main.cpp work.cpp {job.flags} -o program", shell=True, cwd=work, check=True
    )


def measure(job: Relinked | Installed, work: Path) -> tuple[float, float]:
    """The median times of adidbg and of Memcheck. A run that checked nothing ends the script."""
    ours, theirs = [], []
    for turn in range(ROUNDS + 1):
        if turn == 0 or (isinstance(job, Installed) and not job.warm):
            shutil.rmtree(work / "cache", ignore_errors=True)
            if not (isinstance(job, Installed) and job.empty):
                shutil.copytree(work / "system", work / "cache")
        check = [ADIDBG, "run", "--json", "report.json"]
        if isinstance(job, Relinked):
            relink(job, work, turn)
            command = ["./program"]
            check = [ADIDBG, "gdb", "-batch", "-nx", "-ex", "run"] if job.debugger else check
        else:
            command = job.command.split()
        seconds, text = timed([*check, "--", *command], work)
        if isinstance(job, Relinked):
            sound = "ERROR 1 (ABW" in text
        else:
            report = json.loads((work / "report.json").read_text())
            sound = not report["failure"] and not any(
                "was not checked" in each for each in report["warnings"]
            )
        if not sound:
            sys.exit(f"{job.name} was not checked:\n{text[-2000:]}")
        ours.append(seconds)
        theirs.append(timed(["valgrind", "-q", *command], work)[0])
    return median(ours[1:]), median(theirs[1:])


def main(words: Sequence[str]) -> int:
    """Runs the rows whose names have any of these words, or all."""
    jobs = [job for job in JOBS if not words or any(word in job.name for word in words)]
    results = []
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        relink(
            Relinked("", "#include <string>\nint work() { return std::string(99, 0)[0]; }", "-lm"),
            work,
            0,
        )
        timed([ADIDBG, "prepare", "./program"], work)
        timed([ADIDBG, "prepare", "--debugger", "./program"], work)
        (work / "cache").rename(work / "system")
        for job in jobs:
            ours, theirs = measure(job, work)
            print(f"{job.name:20} adidbg {ours:6.2f} s, Memcheck {theirs:6.2f} s", flush=True)
            results.append((job, ours / theirs))
    print("against Memcheck: " + ", ".join(f"{job.name} {ratio:.2f}x" for job, ratio in results))
    return int(any(ratio > job.limit for job, ratio in results))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
