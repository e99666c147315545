"""glibc's heap as a whole: its chunks, what state each is in, and what is damaged."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import NamedTuple

from adidbg.errors import AdidbgError, MissingMemory
from adidbg.heap.glibc import walk
from adidbg.heap.glibc.arenas import HEADER, Arena, MallocState, find_allocator
from adidbg.heap.glibc.bins import CACHES, FreeLists
from adidbg.heap.glibc.segments import main_segments, without
from adidbg.heap.glibc.walk import Damage, MappedChunk, Walk, mapped_chunks
from adidbg.memory_tags import MemoryTags
from adidbg.target import MIN_PAGE, MemoryRegion, Target

_STATES = {
    walk.IN_USE: ("live", None),
    walk.FREE: ("freed", "bin"),
    walk.TOP: ("unused", "top chunk"),
    walk.DAMAGED: ("damaged", None),
    walk.FOREIGN: ("unused", "not malloc's"),
}
_IS_IN_USE = bytes([1] + [0] * 255)


class Chunk(NamedTuple):
    """glibc does not remember how many bytes were asked for, nor when, nor by whom."""

    address: int  # as malloc returned it, but for a tag
    size: int  # usable bytes
    state: str  # live, freed, damaged, unused, or tagged: a run of one tag that is not glibc's
    where: str | None  # the list that has it, or what else sets it apart
    arena: int | None  # 0 is the main one; None for a mapping of its own
    version: int | None = None  # the hardware's tag

    @property
    def live(self) -> bool:
        return self.state == "live"


class DamagedChunk(NamedTuple):
    address: int
    problem: str
    chunk: Chunk | None
    before: Chunk | None  # the likely source of an overflow into a header


class GlibcHeap:
    """A malloc that tags gives each block in use a tag. Headers and free chunks have tag 0."""

    def __init__(
        self, target: Target, regions: Sequence[MemoryRegion], tags: MemoryTags | None = None
    ) -> None:
        allocator = find_allocator(target, regions) or (MallocState([], 0, None) if tags else None)
        if allocator is None:
            raise AdidbgError(
                "this did not run under adidbg, and no heap of glibc's was found in it",
                "it may not have called malloc yet, have another allocator, or be a cut core;"
                " run it under `adidbg run` or `adidbg gdb`",
            )
        self._target = target
        self._regions = regions
        self._allocator = allocator
        self.arenas = allocator.arenas
        self.tags = tags
        self.is_tagged = False
        if tags and any(tags.covers(arena.top) for arena in self.arenas):
            self.is_tagged = True
            self.arenas[0] = self._with_segments(self.arenas[0], tags)
        # A chunk in use also has the first word of the next one's header, unless that has a tag.
        self._overhead = HEADER if self.is_tagged else 8
        walks = (Walk(target, arena, each) for arena in self.arenas for each in arena.stretches)
        self.walks = sorted(walks, key=lambda each: each.stretch.start)
        self._lists = FreeLists(target, self.walks)

    def _with_segments(self, main: Arena, tags: MemoryTags) -> Arena:
        found = main_segments(self._target, tags, self._outside_arenas(tags), main.top)
        return main._replace(stretches=list(found))

    def _outside_arenas(self, tags: MemoryTags) -> list[range]:
        stretches = (each for arena in self.arenas for each in arena.stretches)
        return list(without(tags.ranges, [range(s.start & -MIN_PAGE, s.stop) for s in stretches]))

    def _tag(self, address: int) -> int | None:
        return self.tags.at(address) if self.tags else None

    @cached_property
    def mapped(self) -> list[Chunk]:
        starts = ((each.header + HEADER, each.usable) for each in self._mappings)
        return [
            Chunk(at, size & -self._overhead, "live", "mapped", None, self._tag(at))
            for at, size in starts
        ]

    @cached_property
    def runs(self) -> list[Chunk]:
        """In tagged memory that is not glibc's. Only its allocator knows which are live blocks."""
        if self.tags is None:
            return []
        found: list[Chunk] = []
        for area in without(self._outside_arenas(self.tags), [m.mapping for m in self._mappings]):
            with suppress(MissingMemory):
                found += (
                    Chunk(run.start, len(run), "tagged" if tag else "unused", None, None, tag)
                    for run, tag in self.tags.runs(area)
                )
        return found

    @cached_property
    def _mappings(self) -> list[MappedChunk]:
        if self.tags and self.is_tagged:
            areas = [MemoryRegion(a.start, a.stop, True) for a in self._outside_arenas(self.tags)]
            return list(mapped_chunks(self._target, areas, None))
        taken = [each.stretch for each in self.walks]
        candidates = [
            region
            for region in self._regions
            if region.writable and not any(region.end - 1 in each for each in taken)
        ]
        return list(mapped_chunks(self._target, candidates, self._allocator.mapped_bytes))

    def chunks(self) -> Iterator[Chunk]:
        """By address within the arenas, and then the mapped ones."""
        for each in self.walks:
            yield from (self._chunk(each, index) for index in range(len(each.kinds)))
        yield from self.mapped
        yield from self.runs

    def totals(self) -> tuple[int, int]:
        """How many chunks are live, and their usable bytes."""
        if self.is_tagged:
            sizes = [chunk.size for chunk in self.chunks() if chunk.live]
            return len(sizes), sum(sizes)
        count, size = len(self.mapped), sum(chunk.size for chunk in self.mapped)
        for each in self.walks:
            marks = each.kinds.translate(_IS_IN_USE)
            count += marks.count(1)
            size += sum(compress(each.starts[1:], marks)) - sum(compress(each.starts, marks))
            size -= 8 * marks.count(1)
        for header in (*self._lists.held, *self._lists.caches):
            if any(each.kind_at(header) == walk.IN_USE for each in self._walks_at(header)):
                chunk = self.chunk_at(header + HEADER)
                count, size = count - 1, size - (chunk.size if chunk else 0)
        return count, size

    def chunk_at(self, address: int) -> Chunk | None:
        """The one whose usable bytes, or whose size field just before them, have this address."""
        for each in self._walks_at(address):
            index = bisect_right(each.starts, address - HEADER + self._overhead) - 1
            return self._chunk(each, max(index, 0)) if index < len(each.kinds) else None
        fitting = (c for c in self.mapped if c.address - HEADER <= address < c.address + c.size)
        index = bisect_right(self.runs, address, key=lambda run: run.address)
        runs = (run for run in self.runs[index - 1 : index] if address < run.address + run.size)
        return next(fitting, None) or next(runs, None)

    def may_have(self, address: int) -> bool:
        """For an address in no chunk: whether it may be in a part that was not walked."""
        if all(arena.stretches for arena in self.arenas):
            return bool(self._walks_at(address))
        return any(r.start <= address < r.end and not r.path for r in self._regions)

    def findings(self) -> list[DamagedChunk]:
        """By address, with damaged headers first, since one of those can explain a bad link."""
        damage = [each for one in self.walks for each in one.damage] + self._lists.damage
        first = {each.chunk: each for each in reversed(damage)}
        ordered = sorted(first.values(), key=lambda each: (not each.in_header, each.chunk))
        return [self._finding(each) for each in ordered]

    def caveats(self) -> Iterator[str]:
        """What was not looked at, and what may have misled the walk."""
        for number, arena in enumerate(self.arenas):
            if not arena.stretches:
                yield f"arena {number} was not walked: it is not contiguous, or its top is damaged"
            elif self.is_tagged and arena.is_main and sum(map(len, arena.stretches)) < arena.size:
                yield "a part of arena 0 was not found: a header is damaged or lost"
            if arena.locked:
                yield f"a thread was inside malloc or free in arena {number}"
        if unread := sum(each.unread for each in self.walks):
            yield f"{unread:,} bytes of the heap could not be read"
        found = sum(len(each.mapping) for each in self._mappings)
        expected = self._allocator.mapped_bytes or 0
        if found < expected and len(self._mappings) != self._allocator.mapped_count:
            yield f"{expected - found:,} mapped bytes were not found: a header is damaged or lost"

    def _walks_at(self, address: int) -> list[Walk]:
        index = bisect_right(self.walks, address, key=lambda each: each.stretch.start)
        return [each for each in self.walks[max(index - 1, 0) : index] if address in each.stretch]

    def _chunk(self, found: Walk, index: int) -> Chunk:
        start, end = found.starts[index : index + 2]
        state, where = _STATES[found.kinds[index]]
        if start in self._lists.held and state == "live":
            state, where = "freed", self._lists.held[start]
        elif start in self._lists.caches:
            state, where = "unused", "a thread's cache"
        tag = self._tag(start + HEADER)
        if tag == 0 and state == "live":  # its list was not found
            is_cache = end - start in CACHES
            state, where = ("unused", "a thread's cache") if is_cache else ("freed", None)
        size = end - start - (HEADER if end == found.stretch.stop else self._overhead)
        return Chunk(start + HEADER, size, state, where, self._numbers[found.arena.address], tag)

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {arena.address: number for number, arena in enumerate(self.arenas)}

    def _finding(self, damage: Damage) -> DamagedChunk:
        address = damage.chunk + HEADER
        chunk = self.chunk_at(address)
        is_first = any(each.stretch.start == damage.chunk for each in self._walks_at(address))
        before = self.chunk_at(damage.chunk - 1) if chunk and not is_first else None
        return DamagedChunk(address, damage.problem, chunk, before if damage.in_header else None)
