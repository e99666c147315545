"""glibc's heap as a whole: its chunks, what state each is in, and what is damaged."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

from adidbg.errors import AdidbgError
from adidbg.heap.glibc import walk
from adidbg.heap.glibc.arenas import HEADER, find_allocator
from adidbg.heap.glibc.bins import FreeLists
from adidbg.heap.glibc.walk import Damage, MappedChunk, Walk, mapped_chunks
from adidbg.target import MemoryRegion, Target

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

    address: int  # as malloc returned it
    size: int  # usable bytes
    state: str  # live, freed, damaged, or unused
    where: str | None  # the list that has it, or what else sets it apart
    arena: int | None  # 0 is the main one; None for a mapping of its own

    @property
    def live(self) -> bool:
        return self.state == "live"


class DamagedChunk(NamedTuple):
    address: int
    problem: str
    chunk: Chunk | None
    before: Chunk | None  # the likely source of an overflow into a header


class GlibcHeap:
    def __init__(self, target: Target, regions: Sequence[MemoryRegion]) -> None:
        allocator = find_allocator(target, regions)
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
        walks = (Walk(target, arena, each) for arena in self.arenas for each in arena.stretches)
        self.walks = sorted(walks, key=lambda each: each.stretch.start)
        self._lists = FreeLists(target, self.walks)

    @cached_property
    def mapped(self) -> list[Chunk]:
        return [Chunk(m.header + HEADER, m.usable, "live", "mapped", None) for m in self._mappings]

    @cached_property
    def _mappings(self) -> list[MappedChunk]:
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

    def totals(self) -> tuple[int, int]:
        """How many chunks are live, and their usable bytes."""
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
            index = bisect_right(each.starts, address - 8) - 1
            return self._chunk(each, max(index, 0)) if index < len(each.kinds) else None
        fitting = (c for c in self.mapped if c.address - HEADER <= address < c.address + c.size)
        return next(fitting, None)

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
        # A chunk in use also has the first word of the next one's header.
        size = end - start - (HEADER if end == found.stretch.stop else 8)
        return Chunk(start + HEADER, size, state, where, self._numbers[found.arena.address])

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {arena.address: number for number, arena in enumerate(self.arenas)}

    def _finding(self, damage: Damage) -> DamagedChunk:
        address = damage.chunk + HEADER
        chunk = self.chunk_at(address)
        is_first = any(each.stretch.start == damage.chunk for each in self._walks_at(address))
        before = self.chunk_at(damage.chunk) if chunk and not is_first else None
        return DamagedChunk(address, damage.problem, chunk, before if damage.in_header else None)
