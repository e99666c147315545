"""The hardware's memory tags (Arm's MTE), and the fault that a wrong one causes."""

import re
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from adidbg.errors import MissingMemory
from adidbg.target import MIN_PAGE

GRANULE = 16  # bytes that share a tag
TAG_SHIFT, LAST_TAG = 56, 15

_WINDOW = 1 << 24  # bytes of memory whose tags are searched at once
_RUN = re.compile(rb"(.)\1*", re.DOTALL)


def tag_of(pointer: int) -> int:
    return pointer >> TAG_SHIFT & LAST_TAG


def untagged(pointer: int) -> int:
    return pointer & (1 << TAG_SHIFT) - 1


def with_tag(address: int, tag: int | None) -> int:
    return untagged(address) | (tag or 0) << TAG_SHIFT


class MemoryTags:
    """`read` gives a byte for each of so many granules, in one of `ranges`. Those are in order."""

    def __init__(self, ranges: Sequence[range], read: Callable[[int, int], bytes]) -> None:
        self.ranges = ranges
        self._starts = [each.start for each in ranges]
        self._read = read
        self._page = lru_cache(1 << 14)(self._read_page)

    def covers(self, address: int) -> bool:
        index = bisect_right(self._starts, address)
        return bool(index) and address < self.ranges[index - 1].stop

    def at(self, address: int) -> int | None:
        """None if the memory has no tags, or a core has lost them."""
        page = self._page(address & -MIN_PAGE)
        return page[address % MIN_PAGE // GRANULE] if page else None

    def over(self, address: int, count: int) -> list[int | None]:
        """Of so many granules."""
        return list(map(self.at, range(address, address + count * GRANULE, GRANULE)))

    def first_mismatch(self, pointer: int, size: int) -> int | None:
        """The first of these bytes that is not known to have the pointer's tag."""
        start, tag = untagged(pointer), tag_of(pointer)
        granules = range(start & -GRANULE, start + size, GRANULE)
        return next((max(at, start) for at in granules if self.at(at) != tag), None)

    def is_stale(self, value: int) -> bool:
        """Whether a word looks like a tagged pointer, and is neither in nor just past its tag."""
        tag, address = value >> TAG_SHIFT, untagged(value)
        here = self.at(address) if 0 < tag <= LAST_TAG else None
        return here not in (None, tag) and self.at(address - 1) != tag

    def runs(self, within: range) -> Iterator[tuple[range, int]]:
        """The longest stretches of one tag. `within` is a part of one of `ranges`."""
        start, tag = within.start, None
        for base in within[::_WINDOW]:
            for run in _RUN.finditer(self._read(base, min(_WINDOW, within.stop - base) // GRANULE)):
                if run[1][0] != tag:
                    if tag is not None:
                        yield range(start, base + run.start() * GRANULE), tag
                    start, tag = base + run.start() * GRANULE, run[1][0]
        if tag is not None:
            yield range(start, within.stop), tag

    def _read_page(self, address: int) -> bytes:
        with suppress(MissingMemory):
            if self.covers(address):
                return self._read(address, MIN_PAGE // GRANULE)
        return b""


class Age(IntEnum):
    """What the code shows of how long the program had had a pointer."""

    COMPUTED = 0  # it may have been made from another just now
    ADVANCED = 1  # a loop adds to it
    STORED = 2  # it was loaded from memory, where other code may have advanced it
    OLD = 3  # it was kept as it is across a call, which may have freed its block


class Fault(NamedTuple):
    """An access that the processor refused, in the first thread."""

    pointer: int
    bases: Sequence[int]  # what the code made it from, if that is here; each from the next
    age: Age = Age.COMPUTED  # of the last of those


class TagSource(ABC):
    """A target that may have tags."""

    @abstractmethod
    def memory_tags(self) -> MemoryTags | None:
        """None if no memory has any."""

    @abstractmethod
    def fault(self) -> Fault | None:
        """None unless the process died of one whose address is known."""
