"""Finds the libraries that a file needs as the loader would, but runs none of its code.

A first run waits for this: 43 ms here, and 99 ms with pyelftools for a C++ program's three files.
"""

import mmap
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, cast

from adidbg.arch import linux
from adidbg.elf.elffile import ElfFile, Needs
from adidbg.elf.probe import probe_path
from adidbg.errors import BadElf

_MULTIARCH_DIRS = (f"/lib/{linux.MULTIARCH}", f"/usr/lib/{linux.MULTIARCH}")
_DEFAULT_DIRS = (*_MULTIARCH_DIRS, "/lib64", "/usr/lib64", "/lib", "/usr/lib")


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


def _ldconfig_paths() -> dict[str, list[str]]:
    """The paths that ldconfig knows, which lie whole among its cache's strings, by last name."""
    paths: dict[str, list[str]] = {}
    with suppress(OSError), open("/etc/ld.so.cache", "rb") as file:
        for path in map(os.fsdecode, re.findall(rb"/[ -~]+(?=\0)", file.read())):
            paths.setdefault(path.rpartition("/")[2], []).append(path)
    return paths


def _candidates(name: str, directories: list[str], cached: list[str]) -> Iterator[str]:
    if os.sep in name:
        yield name
        return
    yield from (os.path.join(directory, name) for directory in directories)
    yield from cached
    yield from (os.path.join(directory, name) for directory in _DEFAULT_DIRS)


def needed_libraries(path: str) -> Libraries:
    found = Libraries([], [])
    cached = _ldconfig_paths()
    chosen = [
        directory for directory in os.environ.get("LD_LIBRARY_PATH", "").split(":") if directory
    ]
    seen = {linux.LOADER}  # it is never patched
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
            for candidate in _candidates(name, directories, cached.get(name, [])):
                if (elf := probe_path(candidate)) and elf.native:
                    queue.append((os.path.abspath(candidate), rpath))
                    break
            else:
                found.missing.append(name)
    return found
