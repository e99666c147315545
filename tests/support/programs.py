"""Runs a program so that a hang cannot outlive its test."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence
from typing import Any

TIMEOUT_SECONDS = int(
    os.environ.get("ADIDBG_TEST_SECONDS", "120")
)  # an emulated machine needs more


def run(
    argv: Sequence[str | os.PathLike[str]],
    *,
    timeout: float = TIMEOUT_SECONDS,
    input: str | None = None,
    check: bool = False,
    **options: Any,
) -> subprocess.CompletedProcess[str]:
    """`subprocess.run` with captured text, except that a timeout ends the whole process group."""
    defaults = {
        "stdin": subprocess.DEVNULL if input is None else subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "start_new_session": True,
    }
    if options.get("text", True):
        defaults["errors"] = "replace"
    with subprocess.Popen(argv, **defaults | options) as process:
        try:
            stdout, stderr = process.communicate(input, timeout)
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            raise
    assert not (check and process.returncode), f"{argv} failed:\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(argv, process.returncode, stdout, stderr)
