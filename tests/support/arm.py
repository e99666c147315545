"""The AArch64 machine of a test: this one if it is such, and otherwise qemu-user."""

import functools
import json
import resource
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any

import pytest

from adidbg.paths import IS_ARM_HOST
from support.paths import ROOT
from support.programs import run

CROSS_SYSROOT = Path("/usr/aarch64-linux-gnu")
ENGINES = ("inline", "mte")
# Armv8.0: no MTE, SVE, BTI or pointer authentication, and only exclusives for atomics.
OLDEST_CPU = "cortex-a72"
_NEWEST_CPU = "max,pauth-impdef=on"
_FETCH_SECONDS = 1800

emulated_only = pytest.mark.skipif(IS_ARM_HOST, reason="it tests --emulator on an x86-64 machine")


@functools.cache
def fetched(script: str, *arguments: str) -> Path:
    """What a script of scripts/arm has found or downloaded."""
    command = [sys.executable, ROOT / "scripts/arm" / script, *arguments]
    return Path(run(command, timeout=_FETCH_SECONDS, check=True).stdout.rstrip("\n"))


def compiler_for(source: str | Path) -> str:
    name = "g++" if isinstance(source, Path) and source.suffix == ".cpp" else "gcc"
    return name if IS_ARM_HOST else f"aarch64-linux-gnu-{name}"


def _host_features() -> list[str]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next(line for line in lines if line.startswith("Features")).split()


def _forbid_cores() -> None:
    """qemu would write two of them."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))


@dataclass(frozen=True)
class Machine:
    """Runs programs in `folder`. The other fields are for qemu, and an Arm machine ignores them."""

    folder: Path
    cpu: str = _NEWEST_CPU
    sysroot: Path = CROSS_SYSROOT
    page_size: int | None = None

    def but(self, **changes: Any) -> "Machine":
        return replace(self, **changes)

    def require(self, *features: str) -> None:
        """They are named as in /proc/cpuinfo. qemu has them all."""
        for feature in features:
            if IS_ARM_HOST and feature not in _host_features():
                pytest.skip(f"this processor has no {feature}")

    @property
    def emulator(self) -> list[str]:
        if IS_ARM_HOST:
            return []
        if self.page_size:
            return [str(fetched("qemu.py", "paged")), "-cpu", self.cpu, "-p", str(self.page_size)]
        return [str(fetched("qemu.py", "user")), "-cpu", self.cpu]

    @property
    def options(self) -> list[str]:
        """Those of `adidbg run`."""
        if IS_ARM_HOST:
            return []
        return ["--emulator", shlex.join(self.emulator), "--sysroot", str(self.sysroot)]

    @property
    def report_file(self) -> Path:
        return self.folder / "report.json"

    def _run(self, command: Sequence[str | Path], **options: Any) -> CompletedProcess[str]:
        return run(command, **{"cwd": self.folder, "preexec_fn": _forbid_cores} | options)

    def unchecked(self, *command: str | Path, **options: Any) -> CompletedProcess[str]:
        prefix = [] if IS_ARM_HOST else [*self.emulator, "-L", self.sysroot]
        return self._run([*prefix, *command], **options)

    def checked(
        self, *arguments: str | Path, engine: str = "inline", **options: Any
    ) -> CompletedProcess[str]:
        if engine == "mte":
            self.require("mte")
        verb = sys.executable, "-m", "adidbg", "run", *self.options, "--engine", engine
        return self._run([*verb, "--json", self.report_file, *arguments], **options)

    def report(self, *arguments: str | Path, **options: Any) -> dict[str, Any]:
        """The JSON of a checked run, with its `status`, `stdout` and `text`."""
        result = self.checked(*arguments, **options)
        assert "Traceback" not in result.stderr and self.report_file.exists(), result.stderr
        extra = {"status": result.returncode, "stdout": result.stdout, "text": result.stderr}
        return json.loads(self.report_file.read_text()) | extra
