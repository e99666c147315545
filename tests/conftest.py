"""Fixtures that every test may use."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any

import pytest
from support.debuggers import DEBUGGERS
from support.programs import TIMEOUT_SECONDS, run

from adidbg import arch
from adidbg.paths import IS_ARM_HOST

_ON_ARM_TOO = (
    "tests/aarch64/*",
    "test_architectures.py",
    "test_arm_*.py",
    "test_diagnose.py",
    "test_journal.py",
    "test_layering.py",
    "test_lean.py",
    "test_runtime_layering.py",
)


class _ForX86Only(pytest.Module):
    """It is not even imported, since Arm has no decoder of x86-64."""

    def collect(self):
        pytest.skip("written for x86-64; tests/aarch64 has Arm's tests", allow_module_level=True)


def pytest_pycollect_makemodule(module_path: Path, parent: pytest.Collector):
    if IS_ARM_HOST and not any(map(module_path.match, _ON_ARM_TOO)):
        return _ForX86Only.from_parent(parent, path=module_path)
    return None


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Path]:
    """Keeps the user's patch cache out of the tests, and patches libc only once for them all."""
    folder = tmp_path_factory.getbasetemp()
    cache = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache"
    cache.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(cache))
        yield cache


@pytest.fixture(scope="session", autouse=True)
def no_debuginfod() -> None:
    """No test may reach a server that the user has named."""
    os.environ.pop("DEBUGINFOD_URLS", None)


@pytest.fixture(scope="session", autouse=True)
def terminal_signals() -> None:
    """A shell ignores these in a background job, and the programs under test would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)


@pytest.fixture(autouse=True)
def own_architecture() -> None:
    """An earlier test may have opened a core of another."""
    arch.select(arch.HOST)


@pytest.fixture(scope="session")
def build(tmp_path_factory: pytest.TempPathFactory) -> Callable[..., Path]:
    """Compiles source text, or the file at a `Path`, with -g, into a folder of its own.

    Text is saved as `program.c` (or with `suffix`) beside the result. `-g0` undoes the -g.
    """

    def build(
        source: str | Path, *flags: str | Path, suffix: str = ".c", compiler: str | None = None
    ) -> Path:
        folder = tmp_path_factory.mktemp("build")
        if isinstance(source, str):
            text, source = source, folder / f"program{suffix}"
            source.write_text(text)
        compiler = compiler or ("g++" if source.suffix in (".cpp", ".cc") else "gcc")
        output = folder / source.stem
        result = run([compiler, "-g", source.absolute(), *flags, "-o", output], cwd=folder)
        assert result.returncode == 0, result.stderr
        return output

    return build


@pytest.fixture(scope="session")
def adidbg() -> Callable[..., CompletedProcess[str]]:
    """Runs the command line, capturing its output as text."""

    def adidbg(
        *args: str | os.PathLike[str], timeout: float = TIMEOUT_SECONDS, **options: Any
    ) -> CompletedProcess[str]:
        return run([sys.executable, "-m", "adidbg", *args], timeout=timeout, **options)

    return adidbg


@pytest.fixture(params=DEBUGGERS)
def debugger(request):
    return request.param
