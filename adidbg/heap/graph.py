"""The pointers between live blocks, as a graph of their slots."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress, count

from adidbg.heap.slot_index import Scanner, SlotIndex
from adidbg.target import MemoryRegion


class Graph:
    """An edge is a number. They ascend by source, and a target is -1 if it is no live block."""

    def __init__(self, index: SlotIndex, scanner: Scanner, regions: Sequence[MemoryRegion]) -> None:
        self.sources, self.targets = array("i"), array("i")
        self.places, self.values = array("Q"), array("Q")
        self._slots = len(index.live)
        self.starts = index.pointers()  # by slot
        # Most pointers are to a block's start.
        by_start = dict(compress(zip(self.starts, count()), index.live)).get
        for sources, places, values in index.pointers_in_blocks(scanner, regions):
            self.sources.fromlist(sources)
            self.places.fromlist(places)
            self.values.fromlist(values)
            self.targets.fromlist([by_start(value) or index.target(value) for value in values])
        self.sources.append(self._slots)  # ends a search by source

    def out_of(self, slot: int) -> range:
        first = bisect_left(self.sources, slot)
        return range(first, bisect_left(self.sources, slot + 1, first))

    @cached_property
    def backward(self) -> tuple["array[int]", "array[int]"]:
        """Lists of the edges into each slot: the first by slot, and the next by edge, or -1."""
        first, following = array("i", [-1]) * (self._slots + 1), array("i", self.targets)
        for edge in reversed(range(len(following))):
            target = following[edge]
            following[edge] = first[target]
            first[target] = edge
        return first, following

    def into(self, slot: int) -> Iterator[int]:
        first, following = self.backward
        edge = first[slot]
        while edge >= 0:
            yield edge
            edge = following[edge]
