"""Finds the files that a core's process had mapped, and makes sure that they are the same build."""

import os
from collections.abc import Callable

from adidbg.elf.headers import ELF_MAGIC, PT_NOTE, build_id_in, segments_in
from adidbg.outcome import CROSS_LIBRARIES
from adidbg.process.procfs import DELETED
from adidbg.target import MIN_PAGE


def build_id(first_page: bytes) -> bytes | None:
    segments = (each for each in segments_in(first_page) if each.type == PT_NOTE)
    notes = (first_page[each.offset :][: each.size] for each in segments)
    return next(filter(None, map(build_id_in, notes)), None)


def first_page_of(path: str) -> bytes | None:
    try:
        if not os.path.isfile(path):  # opening a FIFO or a device could block
            return None
        with open(path, "rb") as file:
            return file.read(MIN_PAGE)
    except (OSError, ValueError):
        return None


def same_build(dumped: bytes, on_disk: bytes) -> bool:
    """Compares first pages. Stripping changes the ELF header, and leaves the build id."""
    if wanted := build_id(dumped):
        return wanted == build_id(on_disk)
    return dumped[: len(on_disk)] == on_disk and on_disk.startswith(ELF_MAGIC)


class FileFinder:
    """Looks under `sysroot`, at the recorded path, and in `beside`, the core's directory.

    A file that has a build id may also be among the cross compiler's libraries.
    """

    def __init__(self, sysroot: str | None, beside: str) -> None:
        self._sysroot = sysroot
        self._beside = beside

    def find(self, path: str, dumped: bytes | None, matches: Callable[[str], bool]) -> str | None:
        """`dumped` is the file's first page if the core has that; `matches` decides otherwise."""
        path = path.removesuffix(DELETED)
        name = os.path.basename(path)
        places = [path, os.path.join(self._beside, name)]
        if dumped and build_id(dumped):
            places.append(os.path.join(CROSS_LIBRARIES, name))
        if root := self._sysroot:
            places[:0] = [os.path.join(root, path.lstrip("/")), os.path.join(root, name)]
        for place in places:
            page = first_page_of(place)
            if page is not None and (same_build(dumped, page) if dumped else matches(place)):
                return place
        return None
