#!/usr/bin/env python3
"""Prints the path of a qemu for AArch64 of version 10 or later, fetching one if need be.

Older ones give neighbouring granules one tag, and spend a gigabyte on the runtime's reservations.
But only those can emulate larger pages, so `paged` is Debian 12's qemu-user.
"""

import argparse
import re
import shutil
from pathlib import Path

from debian import host_architecture, made_once, run, unpacked

_OLDEST = 10
_SUITES = ("bookworm-backports", "bookworm")


def _installed(program: str) -> Path | None:
    path = shutil.which(program)
    version = path and re.search(r"version (\d+)", run(path, "--version"))
    return Path(path) if path and version and int(version[1]) >= _OLDEST else None


def _fetched(package: str, *, static: bool) -> Path:
    suites: tuple[str, ...] = _SUITES
    architecture = host_architecture()
    if static:
        return unpacked(package, architecture, suites, lambda a: a.fetch_alone(package), package)
    release = Path("/etc/os-release").read_text()
    if "VERSION_CODENAME=trixie" in release:
        suites = ("trixie",)
    return unpacked(
        package, architecture, suites, lambda a: a.fetch(package, beside_system=True), package
    )


def user() -> Path:
    name = "qemu-aarch64"
    return _installed(name) or _fetched("qemu-user", static=True) / "usr/bin" / name


def paged() -> Path:
    package = "qemu-user-static"
    architecture, suites = host_architecture(), ["bookworm"]
    root = unpacked(package, architecture, suites, lambda a: a.fetch_alone(package), package)
    return root / "usr/bin/qemu-aarch64-static"


def system() -> Path:
    name = "qemu-system-aarch64"
    if path := _installed(name):
        return path
    root = _fetched("qemu-system-arm", static=False)

    def write_launcher(folder: Path) -> None:
        libraries = next(root.glob("usr/lib/*-linux-gnu")).relative_to(root)
        (folder / name).write_text(
            f'#!/bin/sh\nroot="$(dirname "$0")/../{root.name}"\n'
            f'LD_LIBRARY_PATH="$root/{libraries}" exec "$root/usr/bin/{name}" "$@"\n'
        )
        (folder / name).chmod(0o755)

    return made_once("qemu-launcher", root.name, write_launcher) / name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = {"user": user, "paged": paged, "system": system}
    parser.add_argument("kind", choices=kinds)
    print(kinds[parser.parse_args().kind]())
