"""Finds the pointers into a chunk of glibc's heap."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from adidbg.elf.headers import ELF_MAGIC, PT_LOAD, segments_in
from adidbg.errors import MissingMemory
from adidbg.heap.glibc.heap import Chunk, GlibcHeap
from adidbg.heap.objects.catalog import Catalog
from adidbg.heap.objects.memory import Memory
from adidbg.heap.records import NO_INFO, LoadedModule
from adidbg.heap.roots import ThreadStack, areas_outside
from adidbg.heap.stacks import StackResolver
from adidbg.heap.variable_names import VariableNames
from adidbg.memory_tags import TAG_SHIFT, MemoryTags
from adidbg.model import Holder, Place
from adidbg.target import MIN_PAGE, MemoryRegion, Target

_CHUNK = 1 << 20
_IS_TAG = re.compile(rb"[\x01-\x0f]")


class Pointer(NamedTuple):
    value: int
    place: Place
    holder: Chunk | None = None


def _modules(target: Target, regions: Sequence[MemoryRegion]) -> dict[int, LoadedModule]:
    """What the runtime would have recorded, from the ELF headers in memory."""
    modules: dict[int, LoadedModule] = {}
    for region in (each for each in regions if each.path):
        with suppress(MissingMemory, ValueError):
            page = target.read(region.start, MIN_PAGE)
            # With large pages, a file's data may start with its first page too.
            last = modules.get(len(modules))
            is_data = last and last.path == region.path and region.start < last.info.end
            if is_data or not page.startswith(ELF_MAGIC):
                continue
            segments = (each for each in segments_in(page) if each.type == PT_LOAD)
            loads = [(each.address, each.address + each.memory_size) for each in segments]
            bias = region.start - (min(loads)[0] & -MIN_PAGE)
            info = NO_INFO._replace(
                bias=bias, start=region.start, end=bias + max(loads)[1], index=len(modules) + 1
            )
            with suppress(OSError):
                status = os.stat(region.path)
                info = info._replace(file_size=status.st_size, file_mtime_ns=status.st_mtime_ns)
            modules[info.index] = LoadedModule(info._replace(loaded=1), region.path, "")
    return modules


class Within:
    """Pointers to these addresses, with any one of `tags` added."""

    def __init__(self, addresses: range, tags: Iterable[int] = (0,)) -> None:
        shifts = (tag << TAG_SHIFT for tag in tags)
        self._ranges = [range(addresses.start + each, addresses.stop + each) for each in shifts]

    def __contains__(self, value: int) -> bool:
        return any(value in each for each in self._ranges)

    def indices(self, data: bytes) -> Iterator[int]:
        """Searches for the high bytes that the wanted values share, which `find` does quickly."""
        wanted = self._ranges[0]
        low = (len(wanted).bit_length() + 7) // 8
        width = 8 - low - (len(self._ranges) > 1)
        for high in {wanted[0] >> 8 * low, wanted[-1] >> 8 * low}:
            needle = (high % (1 << 8 * width)).to_bytes(width, "little")
            at = -1
            while (at := data.find(needle, at + 1)) >= 0:
                if at % 8 == low:
                    yield at // 8


class Stale:
    """Pointers whose tag is not their memory's."""

    def __init__(self, tags: MemoryTags) -> None:
        self._tags = tags

    def __contains__(self, value: int) -> bool:
        return self._tags.is_stale(value)

    def indices(self, data: bytes) -> Iterator[int]:
        return (found.start() for found in _IS_TAG.finditer(data[TAG_SHIFT // 8 :: 8]))


# Each has the values that it wants, and gives the indices of the words that may be among them.
Wanted = Within | Stale


class ChunkSearch:
    def __init__(self, target: Target, wanted: Wanted) -> None:
        self._target = target
        self._wanted = wanted
        self.unreadable = 0

    def find(
        self,
        heap: GlibcHeap,
        regions: Sequence[MemoryRegion],
        threads: Sequence[ThreadStack],
        resolver: StackResolver,
    ) -> Iterator[Pointer]:
        places = VariableNames(
            Catalog(Memory(self._target), _modules(self._target, regions), resolver)
        )
        for thread in threads:
            for level, frame in enumerate(thread.frames):
                for register, value in frame.registers.items():
                    if value in self._wanted:
                        named = places.in_register(thread, level, register)
                        yield from (Pointer(value, each.place) for each in named)
        # The arenas' own links to free chunks are not the program's pointers.
        own = sorted((arena.address, arena.end) for arena in heap.arenas)
        for area in areas_outside(own, self._target, regions, threads):
            for address, value in self._scan(area.start, area.end):
                if area.thread:
                    yield Pointer(value, places.on_stack(area.thread, address).place)
                elif (chunk := heap.chunk_at(address)) is None:
                    yield Pointer(value, places.in_memory(address).place)
                elif chunk.state in ("live", "damaged", "tagged") and address >= chunk.address:
                    yield Pointer(value, Place(Holder.BLOCK, address), chunk)

    def _scan(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        for at in range(start + 7 & -8, end, _CHUNK):
            size = min(_CHUNK, end - at) & -8
            try:
                data = self._target.read(at, size)
            except MissingMemory:
                self.unreadable += size
                continue
            words = memoryview(data).cast("Q")
            found = (n for n in self._wanted.indices(data) if words[n] in self._wanted)
            yield from ((at + 8 * index, words[index]) for index in sorted(set(found)))
