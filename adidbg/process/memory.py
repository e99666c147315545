"""Reads a stopped process's memory, and finds from smaps and pagemap what its core should hold."""

import os
import re
from bisect import bisect_left
from collections.abc import Iterator
from mmap import PAGESIZE
from typing import NamedTuple

from adidbg import arch
from adidbg.elf.corefile import Load
from adidbg.elf.headers import ELF_MAGIC, PF_R, PF_W, PF_X
from adidbg.elf.notes import MappedFile
from adidbg.errors import MissingMemory
from adidbg.process.procfs import DELETED
from adidbg.target import read_process

_MAPPING = re.compile(
    rb"^(\w+)-(\w+) (\S+) (\w+) \S+ (\d+) *([^\n]*)\n"
    rb".*?^Anonymous: +(\d+).*?^Swap: +(\d+).*?^VmFlags:([^\n]*)",
    re.MULTILINE | re.DOTALL,
)
_DEVICE = {b"io", b"pf"}
_KERNELS_OWN = ("[vvar", "[vsyscall]")
_PAGES_PER_READ = 1 << 17
# The top byte of a page's entry in pagemap says whether it is present or swapped out. A guard
# page, as glibc 2.42 puts below a thread's stack, passes for swapped out but cannot be read.
_PRESENT_OR_SWAPPED, _GUARD = 0xC0, 0x04
_HAS_PAGE = bytes(bool(byte & _PRESENT_OR_SWAPPED and not byte & _GUARD) for byte in range(256))


class _SmapsEntry(NamedTuple):
    load: Load  # whose offset is its address, as in /proc/PID/mem
    file: MappedFile | None
    wanted: bool  # all of it, by the kernel's default rules
    excluded: bool
    changed: bool  # it has private pages
    device: bool  # reading it may have effects


def _mappings(smaps: bytes) -> Iterator[_SmapsEntry]:
    for match in _MAPPING.finditer(smaps):
        start, end, offset = (int(match[group], 16) for group in (1, 2, 4))
        access, name = match[3], os.fsdecode(match[6])
        flags = sum(f for f, c in zip((PF_R, PF_W, PF_X), access, strict=False) if c != ord("-"))
        file = MappedFile(start, end, offset, name) if name.startswith("/") else None
        changed = bool(int(match[7]) or int(match[8]))
        if file is None:
            wanted = changed or bool(flags)
        else:
            wanted = name.endswith(DELETED) if access.endswith(b"s") else changed
        device = bool(_DEVICE & set(match[9].split())) or name.startswith(_KERNELS_OWN)
        excluded = device or b"dd" in match[9].split()
        yield _SmapsEntry(Load(start, end, start, flags), file, wanted, excluded, changed, device)


class LiveProcess:
    """`directory` is a thread's in /proc; `memory` and `pages` are its mem and pagemap, open."""

    def __init__(self, directory: str, memory: int, pages: int) -> None:
        self._directory = directory
        self.memory = memory
        self._pages = pages
        self.mappings = list(_mappings(self.file("smaps")))
        self._anonymous = {
            each.load.start for each in self.mappings if not (each.file or each.load.flags & PF_X)
        }

    def file(self, name: str) -> bytes:
        with open(f"{self._directory}/{name}", "rb") as file:
            return file.read()

    def read(self, address: int, size: int) -> bytes:
        return read_process(self.memory, address & arch.ADDRESS_MASK, size)

    def loads(self) -> Iterator[Load]:
        for load, file, wanted, excluded, *_ in self.mappings:
            end = load.start if excluded else self._readable_end(load)
            if wanted and load.start < end:
                yield load._replace(end=end)
            elif load.start < end and file and self.read(load.start, len(ELF_MAGIC)) == ELF_MAGIC:
                # This page has the build id, which identifies the file.
                yield load._replace(end=load.start + PAGESIZE)

    def extents(self, load: Load) -> Iterator[range]:
        """Private pages that were never touched are zeros, and reading them would be slow."""
        if load.offset not in self._anonymous:
            return iter([range(load.start, load.end)])
        return self.present(load)

    def present(self, load: Load) -> Iterator[range]:
        """The pages that this process has touched."""
        for start in range(load.start, load.end, _PAGES_PER_READ * PAGESIZE):
            count = min(_PAGES_PER_READ, (load.end - start) // PAGESIZE)
            entries = os.pread(self._pages, count * 8, start // PAGESIZE * 8)
            for run in re.finditer(b"\1+", entries[7::8].translate(_HAS_PAGE).ljust(count, b"\1")):
                yield range(start + run.start() * PAGESIZE, start + run.end() * PAGESIZE)

    def _readable_end(self, load: Load) -> int:
        """A mapping may reach past the end of its file."""
        if load.start in self._anonymous:
            return load.end

        def is_beyond(page: int) -> bool:
            try:
                return not self.read(page, 1)
            except MissingMemory:
                return True

        if not is_beyond(load.end - PAGESIZE):
            return load.end
        pages = range(load.start, load.end, PAGESIZE)
        return load.start + PAGESIZE * bisect_left(pages, True, key=is_beyond)
