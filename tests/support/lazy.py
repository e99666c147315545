"""Builds and runs programs that are patched lazily."""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from adidbg.abi.memory_map import QUEUE_AT, STATE_ADDRESSES
from adidbg.patch.delivery.cache import cache_folder, stat_key
from adidbg.patch.lazy.start import LEAST_CODE
from support.paths import PROGRAMS, ROOT
from support.programs import TIMEOUT_SECONDS

_WORKER = b"delivery.worker"  # in its command line

SOURCES = PROGRAMS / "lazy"
# Compiler arguments that give a module enough code.
BALLAST = (ROOT / "benchmarks" / "soak" / "patcher" / "ballast.S", f"-DBYTES={LEAST_CODE}")


def unseen_copy(module: Path, directory: Path) -> Path:
    """Lazy patches go by a file's identity, so a copy starts with no function patched."""
    return Path(shutil.copy(module, directory))


def lazy_patch_of(module: Path) -> Path:
    (patch,) = Path(cache_folder()).glob(f"patches/*-{stat_key(module.stat())}-lazy")
    return patch


def coverage_of(module: Path, report: dict) -> dict:
    (found,) = (each for each in report["coverage"]["modules"] if each["path"] == str(module))
    return found


class PausedRun:
    """`adidbg run`, once its program has said "paused". That then waits for a byte of input."""

    def __init__(self, directory: Path, *arguments, **options) -> None:
        self._report = directory / f"report-{id(self)}.json"
        command = [sys.executable, "-m", "adidbg", "run", "--json", self._report, *arguments]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = subprocess.Popen(
            command, text=True, start_new_session=True, **pipes | options
        )

    def __enter__(self) -> "PausedRun":
        ready = select.select([self.process.stdout], [], [], TIMEOUT_SECONDS)[0]
        if not ready or self.process.stdout.readline() != "paused\n":
            self.__exit__()
            raise AssertionError("the program did not pause")
        return self

    def __exit__(self, *_) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.__exit__(None, None, None)

    def _child(self, *, is_worker: bool) -> int:
        pid = self.process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        commands = {int(each): Path(f"/proc/{each}/cmdline").read_bytes() for each in children}
        return next(pid for pid, text in commands.items() if (_WORKER in text) == is_worker)

    @property
    def program(self) -> int:
        return self._child(is_worker=False)

    @property
    def worker(self) -> int:
        return self._child(is_worker=True)

    def resume(self) -> None:
        os.write(self.process.stdin.fileno(), b"\n")

    def await_request(self) -> None:
        """Until a thread of the program waits for an increment."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        calls = list(Path(f"/proc/{self.program}/task").glob("*/syscall"))
        while not any(
            f" {STATE_ADDRESSES[0] + QUEUE_AT >> 16:#x}" in call.read_text() for call in calls
        ):
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def finish(self) -> tuple[str, str]:
        """The rest of the output and the errors, once every process has closed them."""
        return self.process.communicate("\n", TIMEOUT_SECONDS)

    def report(self) -> dict:
        return json.loads(self._report.read_text())
