"""Walks glibc's chunks by their sizes, and resynchronizes after a damaged header."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from adidbg.errors import MissingMemory
from adidbg.heap.glibc.arenas import (
    FLAGS,
    HEADER,
    IS_MMAPPED,
    NON_MAIN_ARENA,
    PREV_INUSE,
    Arena,
    words_at,
)
from adidbg.target import MIN_PAGE, MemoryRegion, Target, read_word

SMALLEST = 32
# What a chunk is, as far as its neighbours' headers tell.
IN_USE, FREE, TOP, DAMAGED, FOREIGN = range(5)

_HUGE_PAGES = 1  # a flag in the first word of a mapped chunk
_WINDOW = 1 << 17
_MOST_DAMAGE = 100
_SEARCH_REACH = 1 << 26
_SOUND_RUN = 8  # so many plausible headers in a row are taken for real ones


class Damage(NamedTuple):
    chunk: int  # the address of its header
    problem: str
    in_header: bool  # otherwise it is in the links that a free chunk holds


class Walk:
    """The chunks of one stretch. `starts` has one more entry, for the end of the last."""

    def __init__(self, target: Target, arena: Arena, stretch: range) -> None:
        self._target = target
        self.arena = arena
        self.stretch = stretch
        self.starts = array("Q")
        self.kinds = bytearray()
        self.damage: list[Damage] = []
        self.unread = 0  # bytes at the end that a cut core has lost, or damage has hidden
        self._forbidden = 8 | IS_MMAPPED | NON_MAIN_ARENA * arena.is_main
        # A heap without the top chunk ends in a header of size 0.
        self._last = arena.top if arena.top in stretch else stretch.stop - HEADER
        self._at = stretch.start
        try:
            self._walk()
        except MissingMemory:
            self.unread = stretch.stop - self._at
        self.starts.append(self._at)

    def kind_at(self, header: int) -> int | None:
        index = bisect_left(self.starts, header)
        return (
            self.kinds[index] if index < len(self.kinds) and self.starts[index] == header else None
        )

    def _walk(self) -> None:
        while True:
            self._run()
            at = self._at
            before, head = words_at(self._target, at, 2)
            if at == self._last and self._ends_soundly(head):
                self._note_neighbour(at, before, head)
                if at == self.arena.top:
                    self._add(TOP, self.stretch.stop)
                return
            if head & ~PREV_INUSE == HEADER and self._is_fence(at):
                self._note_neighbour(at, before, head)
                # The program has moved the break itself, or this is the end of a mapping.
                fenced = self.arena.is_main
                if fenced and at + HEADER == self._last:
                    self._add(FOREIGN, self.stretch.stop)
                    return
                self._add(FOREIGN, self._next_sound(at + HEADER) if fenced else self._last)
                continue
            which = "the top chunk's" if at == self.arena.top else "its"
            self.damage.append(Damage(at, f"{which} size field is {head:#x}", in_header=True))
            if at == self._last or len(self.damage) >= _MOST_DAMAGE:
                self._add(DAMAGED, self.stretch.stop)
                return
            self._add(DAMAGED, self._next_sound(at))

    def _run(self) -> None:
        """Takes chunks for as long as they are ordinary. This loop sees every chunk."""
        at, last, forbidden = self._at, self._last, self._forbidden
        add_start, add_kind = self.starts.append, self.kinds.append
        head = 0
        while at < last:
            # Among large chunks, reading only the headers is quicker.
            base, size = at, HEADER if head > _WINDOW // 16 else min(_WINDOW, last - at)
            try:
                words = memoryview(self._target.read(base, size)).cast("Q")
            except MissingMemory:
                words = memoryview(self._target.read(base, size := HEADER)).cast("Q")
            end = base + size
            while at < end:
                head = words[(at - base >> 3) + 1]
                following = at + (head & ~FLAGS)
                if head & forbidden or head < SMALLEST or following > last:
                    self._at = at
                    return
                if not head & PREV_INUSE:
                    self._note_neighbour(at, words[at - base >> 3], head)
                add_start(at)
                add_kind(IN_USE)
                at = following
            self._at = at

    def _add(self, kind: int, end: int) -> None:
        self.starts.append(self._at)
        self.kinds.append(kind)
        self._at = end

    def _note_neighbour(self, at: int, before: int, head: int) -> None:
        """A header says whether the chunk before it is free, and if so repeats its size."""
        if head & PREV_INUSE or not self.kinds or self.kinds[-1] != IN_USE:
            return
        size = at - self.starts[-1]
        if before == size:
            self.kinds[-1] = FREE
        elif len(self.damage) < _MOST_DAMAGE:
            problem = f"its header says that a free chunk of {before:#x} bytes comes before it"
            self.damage.append(Damage(at, f"{problem}, but that one has {size:#x}", in_header=True))

    def _ends_soundly(self, head: int) -> bool:
        size = self.stretch.stop - self._last if self._last == self.arena.top else 0
        return head & ~(PREV_INUSE | NON_MAIN_ARENA) == size

    def _is_fence(self, at: int) -> bool:
        if not self.arena.is_main:
            return at + HEADER == self._last
        return read_word(self._target, at + HEADER + 8) == HEADER | PREV_INUSE

    def _next_sound(self, after: int) -> int:
        stop = min(self._last, after + _SEARCH_REACH)
        for base in range(after + HEADER, stop, _WINDOW):
            heads = words_at(self._target, base, min(_WINDOW, stop - base) // 8)[1::2]
            room = self._last - base + FLAGS
            for index, head in enumerate(heads):
                if SMALLEST <= head <= room and self._leads_on(base + index * HEADER):
                    return base + index * HEADER
        return self._last

    def _leads_on(self, at: int) -> bool:
        size = 0
        for _ in range(_SOUND_RUN):
            before, head = words_at(self._target, at, 2)
            if at == self._last:
                break
            if size and not head & PREV_INUSE and before != size:
                return False
            size = head & ~FLAGS
            if head & self._forbidden or size < SMALLEST or at + size > self._last:
                return False
            at += size
        return True


class MappedChunk(NamedTuple):
    header: int
    usable: int
    mapping: range


def mapped_chunks(
    target: Target, regions: Sequence[MemoryRegion], total: int | None
) -> Iterator[MappedChunk]:
    """Mappings merge, so any page may start one. The search ends when `total` bytes are found."""
    for region in regions:
        at = region.start
        while at < region.end and total != 0:
            size = MIN_PAGE
            with suppress(MissingMemory):
                before, head = words_at(target, at, 2)
                # Since glibc 2.43 the size leaves room for a header after the chunk.
                spare = -(head - IS_MMAPPED) % MIN_PAGE
                length = head - IS_MMAPPED + spare
                if (
                    spare in (0, HEADER)
                    and before <= (_HUGE_PAGES if spare else 0)
                    and MIN_PAGE <= length <= region.end - at
                ):
                    size = length
                    total = total and total - size
                    header = _aligned_header(target, at, size - spare, before)
                    # With that room, it has the first word of that header as any other chunk does.
                    usable = at + size - header - HEADER - spare // 2
                    yield MappedChunk(header, usable, range(at, at + size))
            at += size


def _aligned_header(target: Target, start: int, size: int, flags: int) -> int:
    """memalign leaves the first header, and writes the real one where its block is aligned."""
    for shift in range(5, size.bit_length()):
        first = -(start + HEADER) % (1 << shift)
        # Before 2.43, it skips at least a smallest chunk.
        for lead in (first, first + (1 << shift)) if first < SMALLEST else (first,):
            expected = [lead | flags, size - lead | IS_MMAPPED]
            if 0 < lead < size and words_at(target, start + lead, 2) == expected:
                return start + lead
    return start
