"""Finds the libraries that a file needs as the loader would, but runs none of its code."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from elftools.common.exceptions import ELFError
from elftools.elf.dynamic import DynamicSegment
from elftools.elf.elffile import ELFFile

from adidbg.elf.glance import glance_at
from adidbg.elf.sections import DAMAGE
from adidbg.errors import BadElf

_DEFAULT_FOLDERS = (
    "/lib/x86_64-linux-gnu",
    "/usr/lib/x86_64-linux-gnu",
    "/lib64",
    "/usr/lib64",
    "/lib",
    "/usr/lib",
)


class Libraries(NamedTuple):
    paths: list[str]  # the file itself first
    missing: list[str]


class _Needs(NamedTuple):
    names: list[str]
    rpath: list[str]
    runpath: list[str]


def _needs(path: str) -> _Needs:
    needs = _Needs([], [], [])
    origin = os.path.dirname(path)

    def folders(text: str) -> list[str]:
        return text.replace("${ORIGIN}", origin).replace("$ORIGIN", origin).split(":")

    try:
        with open(path, "rb") as file:
            segments = ELFFile(file).iter_segments()
            for dynamic in (s for s in segments if isinstance(s, DynamicSegment)):
                for tag in dynamic.iter_tags():
                    fields = vars(tag)
                    if "needed" in fields:
                        needs.names.append(fields["needed"])
                    elif "rpath" in fields:
                        needs.rpath.extend(folders(fields["rpath"]))
                    elif "runpath" in fields:
                        needs.runpath.extend(folders(fields["runpath"]))
    except (ELFError, AssertionError, *DAMAGE) as error:
        raise BadElf(f"{path} is damaged ({error})", "build or copy it again") from error
    return needs


def _registered() -> list[str]:
    """The paths that ldconfig knows, which lie whole among its cache's strings."""
    try:
        with open("/etc/ld.so.cache", "rb") as file:
            return [os.fsdecode(path) for path in re.findall(rb"/[ -~]+(?=\0)", file.read())]
    except OSError:
        return []


def _candidates(name: str, folders: list[str], registered: list[str]) -> Iterator[str]:
    if os.sep in name:
        yield name
        return
    yield from (os.path.join(folder, name) for folder in folders)
    yield from (path for path in registered if os.path.basename(path) == name)
    yield from (os.path.join(folder, name) for folder in _DEFAULT_FOLDERS)


def needed_libraries(path: str) -> Libraries:
    found = Libraries([], [])
    registered = _registered()
    chosen = [folder for folder in os.environ.get("LD_LIBRARY_PATH", "").split(":") if folder]
    seen = {"ld-linux-x86-64.so.2"}  # the loader is never patched
    queue: list[tuple[str, list[str]]] = [(os.path.realpath(path), [])]
    while queue:
        path, inherited = queue.pop(0)
        found.paths.append(path)
        needs = _needs(path)
        rpath = inherited if needs.runpath else needs.rpath + inherited
        folders = chosen + needs.runpath if needs.runpath else rpath + chosen
        for name in needs.names:
            if name in seen:
                continue
            seen.add(name)
            for candidate in _candidates(name, folders, registered):
                if (elf := glance_at(candidate)) and elf.native:
                    queue.append((os.path.abspath(candidate), rpath))
                    break
            else:
                found.missing.append(name)
    return found
