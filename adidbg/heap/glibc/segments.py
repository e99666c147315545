"""Finds the main arena of a malloc that tags. It has no `brk`, and no list of its mappings."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from adidbg.errors import MissingMemory
from adidbg.heap.glibc.arenas import FLAGS, HEADER, IS_MMAPPED, PREV_INUSE, words_at
from adidbg.heap.glibc.walk import SMALLEST
from adidbg.memory_tags import MemoryTags
from adidbg.target import MIN_PAGE, Target, read_word


def without(ranges: Sequence[range], holes: Sequence[range]) -> Iterator[range]:
    ordered = sorted(holes, key=lambda hole: hole.start)
    for each in ranges:
        start = each.start
        for hole in ordered:
            if hole.start < each.stop and start < hole.stop:
                if start < hole.start:
                    yield range(start, hole.start)
                start = hole.stop
        if start < each.stop:
            yield range(start, each.stop)


def main_segments(
    target: Target, tags: MemoryTags, areas: Sequence[range], top: int
) -> Iterator[range]:
    """Mappings merge, so any page of `areas` may start one. Only a header has tag 0."""
    for area in areas:
        at = area.start
        while at < area.stop:
            following = at + MIN_PAGE
            with suppress(MissingMemory):
                before, head = words_at(target, at, 2)
                size = head & ~FLAGS
                if before or tags.at(at) or size % HEADER or not SMALLEST <= size <= area.stop - at:
                    pass
                elif head & FLAGS == IS_MMAPPED:
                    following = at + size + -size % MIN_PAGE
                elif head & FLAGS == PREV_INUSE and (end := _end(target, tags, at, area.stop, top)):
                    yield range(at, end)
                    following = end
            at = following


def _end(target: Target, tags: MemoryTags, start: int, limit: int, top: int) -> int | None:
    """A segment ends with the top chunk, or with two headers that have nothing between them."""
    for end in range(start + MIN_PAGE, limit + 1, MIN_PAGE):
        if start <= top < end:
            end_of_top = top + (read_word(target, top + 8) & ~FLAGS)
            return end_of_top if end <= end_of_top <= limit and not end_of_top % MIN_PAGE else limit
        _, first, _, second = words_at(target, end - 2 * HEADER, 4)
        if first | PREV_INUSE == second == HEADER | PREV_INUSE and not tags.at(end - HEADER):
            return end
    return None
