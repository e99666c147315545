"""Finds the files that a core's process had mapped, and makes sure that they are the same build."""

import os
import struct
from collections.abc import Callable

from adidbg.elf.corefile import HEADER, PT_NOTE, SEGMENT
from adidbg.elf.glance import ELF_MAGIC
from adidbg.elf.notes import PAGE, read_notes

DELETED = " (deleted)"
_NT_GNU_BUILD_ID = 3


def build_id(first_page: bytes) -> bytes | None:
    try:
        _, _, _, _, _, table, _, _, _, _, count, *_ = HEADER.unpack_from(first_page)
        rows = list(SEGMENT.iter_unpack(first_page[table : table + count * SEGMENT.size]))
    except struct.error:
        return None
    for kind, _, offset, _, _, size, *_ in rows:
        for note in read_notes(first_page[offset : offset + size]) if kind == PT_NOTE else ():
            if (note.owner, note.type) == (b"GNU", _NT_GNU_BUILD_ID):
                return note.data
    return None


def first_page_of(path: str) -> bytes | None:
    try:
        if not os.path.isfile(path):  # opening a FIFO or a device could block
            return None
        with open(path, "rb") as file:
            return file.read(PAGE)
    except (OSError, ValueError):
        return None


def same_build(dumped: bytes, on_disk: bytes) -> bool:
    """Compares first pages. Stripping changes the ELF header, and leaves the build id."""
    if wanted := build_id(dumped):
        return wanted == build_id(on_disk)
    return dumped[: len(on_disk)] == on_disk and on_disk.startswith(ELF_MAGIC)


class Finder:
    def __init__(self, sysroot: str | None, beside: str) -> None:
        self._sysroot = sysroot
        self._beside = beside

    def find(self, path: str, dumped: bytes | None, suits: Callable[[str], bool]) -> str | None:
        """`dumped` is the file's first page if the core has that; `suits` decides otherwise."""
        path = path.removesuffix(DELETED)
        name = os.path.basename(path)
        places = [path, os.path.join(self._beside, name)]
        if root := self._sysroot:
            places[:0] = [os.path.join(root, path.lstrip("/")), os.path.join(root, name)]
        for place in places:
            page = first_page_of(place)
            if page is not None and (same_build(dumped, page) if dumped else suits(place)):
                return place
        return None
