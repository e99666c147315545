"""An installed adidbg does its main job with no checkout in sight, under a path with a space."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from support.paths import ROOT
from support.programs import run

INSTALL_SECONDS = 600


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, as git would commit it."""
    copy = tmp_path / "source tree"
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in run(listing, cwd=ROOT, check=True).stdout.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    return copy


def package(folder, target, **options):
    command = [sys.executable, "-m", "hatchling", "build", "-t", target]
    return run(command, cwd=folder, timeout=INSTALL_SECONDS, **options)


def wheel_by_way_of_sdist(source):
    package(source, "sdist", check=True)
    (sdist,) = source.glob("dist/*.tar.gz")
    run(["tar", "xf", sdist], cwd=sdist.parent, check=True)
    unpacked = sdist.parent / sdist.name.removesuffix(".tar.gz")
    package(unpacked, "wheel", check=True)
    (wheel,) = unpacked.glob("dist/*-py3-none-linux_x86_64.whl")
    return wheel


def git_url(source):
    env = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull}
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run(["git", *command], cwd=source, env=env, check=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize(
    ("requirement", "compiled"), [(wheel_by_way_of_sdist, "1"), (git_url, "0")]
)
def test_installed_copy_finds_a_stale_pointer(
    requirement, compiled, source, build, tmp_path, monkeypatch
):
    monkeypatch.setenv("ADIDBG_COMPILED", compiled)
    venv = tmp_path / "my tools"
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["ADIDBG_CACHE"] = str(tmp_path / "cache")  # so that there is something to patch
    run([sys.executable, "-m", "venv", venv], check=True)
    install = [venv / "bin/python", "-m", "pip", "install", requirement(source)]
    run(install, env=env, timeout=INSTALL_SECONDS, check=True)
    shutil.rmtree(source)
    program = build(ROOT / "examples/stale.c")

    def installed(*args):
        return run([venv / "bin/adidbg", *args], cwd=tmp_path, env=env)

    loader = Path(installed("path", "gdb").stdout.rstrip("\n"))
    assert loader.is_file() and loader.is_relative_to(venv)

    include = Path(installed("path", "include").stdout.rstrip("\n"))
    assert (include / "discoverADI_API.h").is_file() and include.is_relative_to(venv)

    result = installed("-v", "run", program)
    assert (f"the patcher is compiled, in {venv}" in result.stderr) == (compiled == "1")
    assert result.returncode == 66, result.stderr
    assert "ERROR 1 (FMW" in result.stderr and "stale pointer" in result.stderr

    result = installed("gdb", "-nx", "-batch", "-ex", "run", "--", program)
    assert "ERROR 1 (FMW" in result.stdout + result.stderr


def test_building_without_a_compiler_says_what_to_install(source):
    result = package(source, "wheel", env=os.environ | {"CC": "no-such-compiler"})
    assert result.returncode != 0
    assert "needs a C compiler" in result.stderr and "Traceback" not in result.stderr
