"""Finds the libraries that a file needs as the loader would, but runs none of its code.

A first run waits for this: 43 ms here, and 99 ms with pyelftools for a C++ program's three files.
"""

import mmap
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, cast

from adidbg.elf.elffile import ElfFile, Needs
from adidbg.elf.headers import EM_AARCH64, EM_X86_64
from adidbg.elf.probe import probe_path
from adidbg.errors import BadElf

_MULTIARCH = {EM_X86_64: "x86_64-linux-gnu", EM_AARCH64: "aarch64-linux-gnu"}
_LOADERS = ("ld-linux-x86-64.so.2", "ld-linux-aarch64.so.1")
_DEFAULT_DIRS = ("/lib64", "/usr/lib64", "/lib", "/usr/lib")


class Libraries(NamedTuple):
    paths: list[str]  # the file itself first
    missing: list[str]


def _needs(path: str) -> Needs:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
            names, rpath, runpath = ElfFile(cast(bytes, data), path).needs()
    except (OSError, ValueError) as error:
        raise BadElf(f"{path} is damaged ({error})", "build or copy it again") from error
    origin = os.path.dirname(path)

    def expanded(directories: list[str]) -> list[str]:
        return [
            each.replace("${ORIGIN}", origin).replace("$ORIGIN", origin) for each in directories
        ]

    return Needs(names, expanded(rpath), expanded(runpath))


def _ldconfig_paths(root: str) -> dict[str, list[str]]:
    """The paths that ldconfig knows, which lie whole among its cache's strings, by last name."""
    paths: dict[str, list[str]] = {}
    with suppress(OSError), open(f"{root}/etc/ld.so.cache", "rb") as file:
        for path in map(os.fsdecode, re.findall(rb"/[ -~]+(?=\0)", file.read())):
            paths.setdefault(path.rpartition("/")[2], []).append(path)
    return paths


def _candidates(
    name: str, directories: list[str], cached: list[str], machine: int
) -> Iterator[str]:
    if os.sep in name:
        yield name
        return
    yield from (os.path.join(directory, name) for directory in directories)
    yield from cached
    own = f"/lib/{_MULTIARCH[machine]}"
    yield from (os.path.join(directory, name) for directory in (own, f"/usr{own}", *_DEFAULT_DIRS))


def needed_libraries(path: str, sysroot: str | None = None) -> Libraries:
    """As under qemu, a file in `sysroot` takes the place of this machine's."""
    found = Libraries([], [])
    root = (sysroot or "").rstrip("/")
    elf = probe_path(path)
    machine = elf.machine if elf and elf.supported else EM_X86_64
    cached = _ldconfig_paths(root)
    chosen = [
        directory for directory in os.environ.get("LD_LIBRARY_PATH", "").split(":") if directory
    ]
    seen = set(_LOADERS)  # they are never patched
    queue: list[tuple[str, list[str]]] = [(os.path.realpath(path), [])]
    while queue:
        path, inherited = queue.pop(0)
        found.paths.append(path)
        needs = _needs(path)
        rpath = inherited if needs.runpath else needs.rpath + inherited
        directories = chosen + needs.runpath if needs.runpath else rpath + chosen
        for name in needs.names:
            if name in seen:
                continue
            seen.add(name)
            for seen_as in _candidates(name, directories, cached.get(name, []), machine):
                is_in_root = root and seen_as.startswith("/") and os.path.exists(root + seen_as)
                candidate = root + seen_as if is_in_root else seen_as
                if (elf := probe_path(candidate)) and elf.supported and elf.machine == machine:
                    queue.append((os.path.abspath(candidate), rpath))
                    break
            else:
                found.missing.append(name)
    return found
