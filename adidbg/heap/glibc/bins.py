"""Follows the lists of free chunks, whose links a write after free damages first."""

import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from adidbg.elf.intervals import Intervals
from adidbg.errors import MissingMemory
from adidbg.heap.glibc.arenas import BINS, FLAGS, HEADER, Arena, words_at
from adidbg.heap.glibc.walk import FREE, IN_USE, SMALLEST, Damage, Walk
from adidbg.target import Target, read_word

_CACHE_BINS = 64
# A thread's cache, by the size of its chunk: counts, then the lists' heads. Since glibc 2.42 it
# has twelve more lists, for large sizes, and counts what is left rather than what is there. When
# 2.43 makes one in the middle of a malloc, it rounds the size up twice.
CACHES = {
    0x250: struct.Struct("<64B64Q"),
    0x290: struct.Struct("<64H64Q"),
    0x300: struct.Struct("<76H76Q"),
    0x310: struct.Struct("<76H76Q"),
}
_KEYLESS, _COUNTS_DOWN = 0x250, 0x300


class _Tcache(NamedTuple):
    chunk: int
    size: int
    counts: Sequence[int]
    heads: Sequence[int]  # these and their links point past the header


def _size_of_list(index: int) -> int:
    return SMALLEST + HEADER * index


def _counted_up(room: Sequence[int], heads: Sequence[int]) -> list[int] | None:
    """The lengths of the lists. Every empty one has the same room; None if they have not."""
    empty = Counter(left for left, head in zip(room, heads, strict=True) if not head)
    full, times = empty.most_common(1)[0] if empty else (0, 0)
    if not full or times < empty.total() - 1 or max(room) > full:
        return None
    return [full - left for left in room]


class FreeLists:
    def __init__(self, target: Target, walks: Sequence[Walk]) -> None:
        self._target = target
        self._walks = walks
        self._stretches = Intervals((w.stretch.start, w.stretch.stop, w) for w in walks)
        self._arenas = list({walk.arena.address: walk.arena for walk in walks}.values())
        self._caches = [cache for walk in walks for cache in self._caches_in(walk)]
        self.caches = {cache.chunk for cache in self._caches}
        self.held: dict[int, str] = {}  # chunks that look in use, by which list has them
        self.damage: list[Damage] = []
        self._masked = self._links_are_masked()
        for cache in self._caches:
            with suppress(MissingMemory):
                self._follow_cache(cache)
        for arena in self._arenas:
            with suppress(MissingMemory):
                for index, head in enumerate(arena.fast_bins):
                    self._follow("fast bin", arena.address, head, 0, index, None)
                for index in range(BINS):
                    self._follow_bin(arena, index)

    def _size(self, chunk: int) -> int | None:
        """None if no chunk can be at this address."""
        if chunk % HEADER or not any(self._stretches.covering(chunk + SMALLEST - 1)):
            return None
        return read_word(self._target, chunk + 8) & ~FLAGS

    def _fits(self, chunk: int, index: int) -> bool:
        size = self._size(chunk)
        return size is not None and (size == _size_of_list(index) or index >= _CACHE_BINS)

    def _caches_in(self, walk: Walk) -> Iterator[_Tcache]:
        """By their contents, since only libc's debug symbols say where a thread keeps its own."""
        starts = walk.starts
        for index, size in enumerate(map(int.__sub__, starts[1:], starts)):
            if size in CACHES and walk.kinds[index] == IN_USE:
                with suppress(MissingMemory):
                    layout = CACHES[size]
                    values = layout.unpack(self._target.read(starts[index] + HEADER, layout.size))
                    half = len(values) // 2
                    counts, heads = values[:half], values[half:]
                    if size >= _COUNTS_DOWN:
                        # It is made at the first free or later, so it may be anywhere.
                        lengths = _counted_up(counts, heads)
                        if lengths and self._heads_fit(heads):
                            yield _Tcache(starts[index], size, lengths, heads)
                        continue
                    cache = _Tcache(starts[index], size, counts, heads)
                    first = index == 0 and walk.stretch == walk.arena.stretches[0]
                    if self._is_cache(cache, walk.arena if first else None):
                        yield cache

    def _is_cache(self, cache: _Tcache, first_of: Arena | None) -> bool:
        """The first thing that a thread allocates is its cache, so there less proof will do."""
        filled = [index for index, head in enumerate(cache.heads) if head]
        counted = [index for index, count in enumerate(cache.counts) if count]
        if first_of and (first_of.is_main or filled == counted):
            return True
        if len(set(filled) ^ set(counted)) > 1:
            return False
        return bool(filled) and self._heads_fit(cache.heads)

    def _heads_fit(self, heads: Sequence[int]) -> bool:
        """Most of them, if there are any."""
        fitting = [self._fits(head - HEADER, n) for n, head in enumerate(heads) if head]
        return not fitting or 2 * sum(fitting) > len(fitting)

    def _links_are_masked(self) -> bool:
        """Since glibc 2.32 a link is stored XORed with its own page's number."""
        places = [head for cache in self._caches for head in cache.heads]
        places += [head + HEADER for arena in self._arenas for head in arena.fast_bins]
        votes = 0
        for place in places:
            with suppress(MissingMemory):
                if self._size(place - HEADER):
                    link, key = words_at(self._target, place, 2)
                    plain = link == 0 or self._size(link) is not None
                    masked = link == place >> 12 or self._size(link ^ place >> 12) is not None
                    # Before 2.34 a cached chunk names its cache, which a stray zero would not.
                    trusted = link != 0 or key - HEADER in self.caches or self._is_keyless()
                    votes += masked - (plain and trusted)
        return votes >= 0 and (votes > 0 or bool(self._caches))

    def _is_keyless(self) -> bool:
        return all(cache.size == _KEYLESS for cache in self._caches)

    def _follow_cache(self, cache: _Tcache) -> None:
        keys = {}
        for index, (count, head) in enumerate(zip(cache.counts, cache.heads, strict=True)):
            for chunk in self._follow("tcache", cache.chunk, head, HEADER, index, count):
                keys[chunk] = read_word(self._target, chunk + HEADER + 8)
        for usual, times in Counter(keys.values()).most_common(cache.size != _KEYLESS):
            known = {each.chunk for each in self.damage}
            for chunk, key in keys.items() if 2 * times > len(keys) else ():
                if key != usual and chunk not in known:
                    self._damaged(chunk, f"it is free, and its tcache key was changed to {key:#x}")

    def _follow(
        self, name: str, owner: int, link: int, bias: int, index: int, count: int | None
    ) -> list[int]:
        """Links point `bias` bytes into a chunk."""
        found: list[int] = []
        while link and len(found) != count:
            chunk, holder = link - bias, found[-1] if found else owner
            if chunk in self.held:
                self._damaged(chunk, f"it is in the {name} twice, so it was freed twice")
                return found
            if not self._fits(chunk, index):
                if not any(each.chunk == chunk for walk in self._walks for each in walk.damage):
                    what = "it is free, and its link" if found else "the head of its list"
                    lead = f"leads to {link:#x}, where no chunk of that size is"
                    self._damaged(holder, f"{what} in the {name} {lead}")
                return found
            self.held[chunk] = name
            found.append(chunk)
            link = read_word(self._target, chunk + HEADER) ^ (chunk + HEADER >> 12) * self._masked
        if found and count is not None and len(found) == count and link:
            self._damaged(found[-1], f"it is free and last in the {name}, but links to {link:#x}")
        elif found and count is not None and len(found) < count:
            self._damaged(found[-1], f"it is free, and its link ends the {name}'s list too soon")
        return found

    def _follow_bin(self, arena: Arena, index: int) -> None:
        """Each step is checked against the backward link, so the walk cannot loop."""
        head = previous = arena.bin_head(index)
        chunk = arena.bins[2 * index]
        while chunk != head:
            if self._size(chunk) is None:
                self._damaged(previous, f"it is free, and its forward link is {chunk:#x}")
                return
            following, back = words_at(self._target, chunk + HEADER, 2)
            if back != previous:
                # Whichever of the two links is not matched from the other side is the bad one.
                linked_from_back = (
                    back and self._size(back) and read_word(self._target, back + HEADER) == chunk
                )
                if linked_from_back or not self._is_free(chunk):
                    self._damaged(previous, f"it is free, and its forward link is {chunk:#x}")
                else:
                    self._damaged(chunk, f"it is free, and its backward link is {back:#x}")
                return
            previous, chunk = chunk, following

    def _is_free(self, chunk: int) -> bool:
        return any(walk.kind_at(chunk) == FREE for walk in self._stretches.covering(chunk))

    def _damaged(self, chunk: int, problem: str) -> None:
        self.damage.append(Damage(chunk, problem, in_header=False))
