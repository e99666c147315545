"""The virtual machine's disk: Debian for arm64 with a compiler, gdb, Python and wheels."""

import re
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import qemu
import tomllib
from debian import CHECKOUT, arm_root, made_once, run

SUITES = ("bookworm", "trixie")
_PACKAGES = """
    base-files bash binutils busybox-static coreutils dash g++ gdb gdbserver grep libc-bin libc6-dev
    make python3 python3-venv sed util-linux
"""
_TEST_WHEELS = ("hypothesis", "pyelftools", "pytest", "pytest-xdist")
_INSTALL_WHEELS = ("editables", "pip")
_DISK_SIZE = "4G"


class Guest(NamedTuple):
    root: Path  # the packages alone, which also serve as a sysroot
    disk: Path

    @property
    def busybox(self) -> Path:
        return self.root / "usr/bin/busybox"


def _python_version(root: Path) -> str:
    return (root / "usr/bin/python3").resolve().name.removeprefix("python")


def compile_python(root: Path, folder: Path, seen_as: str) -> None:
    """Python starts very slowly under emulation without bytecode, which packages do not bring."""
    python: list[str | Path] = [sys.executable]
    if _python_version(root) != "{}.{}".format(*sys.version_info):
        python = [qemu.user(), "-cpu", "cortex-a72", "-L", root, root / "usr/bin/python3", "-B"]
    run(*python, "-m", "compileall", "-q", "-d", seen_as, folder)


def _requirements() -> tuple[list[str], list[str]]:
    """What adidbg needs on Arm to run, and to be built."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    running, building = (
        [each for each in listed if not re.search(r"!= *.aarch64", each)]
        for listed in (project["project"]["dependencies"], project["build-system"]["requires"])
    )
    return running, building


def _add_wheels(root: Path, running: list[str], building: list[str]) -> None:
    version = _python_version(root)
    platforms = (f"--platform=manylinux{each}_aarch64" for each in ("2014", "_2_17", "_2_28"))
    options = "-q", "--only-binary=:all:", f"--python-version={version}", *platforms
    pip, wheels = (sys.executable, "-m", "pip"), root / "wheels"
    wanted = *running, *building, *_TEST_WHEELS, *_INSTALL_WHEELS
    run(*pip, "download", *options, "-d", wheels, *wanted)
    # For the plain copy of the checkout. A virtual environment does not see these.
    site = f"/usr/local/lib/python{version}/dist-packages"
    options += "--no-compile", "--no-index", f"--find-links={wheels}", f"--target={root}{site}"
    run(*pip, "install", *options, *running, *_TEST_WHEELS)


def guest(suite: str) -> Guest:
    root = arm_root(suite, _PACKAGES.split())
    requirements = _requirements()

    def make(folder: Path) -> None:
        tree = folder / "tree"
        run("cp", "-a", root, tree)
        _add_wheels(tree, *requirements)
        for library in f"usr/lib/python{_python_version(root)}", "usr/local/lib":
            compile_python(root, tree / library, f"/{library}")
        # What the packages' own scripts would have done.
        (tree / "etc/passwd").write_text("root:x:0:0:root:/root:/bin/sh\n")
        (tree / "etc/group").write_text("root:x:0:\n")
        for name, program in ("cc", "gcc"), ("c++", "g++"):
            (tree / "usr/bin" / name).symlink_to(program)
        mke2fs = shutil.which("mke2fs") or "/sbin/mke2fs"
        options = "-q", "-t", "ext4", "-b", "4096", "-O", "^has_journal", "-E", "root_owner=0:0"
        run(mke2fs, *options, "-d", tree, folder / "disk", _DISK_SIZE)
        shutil.rmtree(tree)

    recipe = root.name, requirements, _TEST_WHEELS, _INSTALL_WHEELS
    return Guest(root, made_once(f"disk-{suite}", recipe, make) / "disk")
