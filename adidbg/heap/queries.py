"""Filters, sorts and groups the heap's blocks. Records stay packed until one is asked for."""

import heapq
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from itertools import compress
from typing import Generic, TypeVar

from adidbg.abi.state import SLOT_BITS
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.pools import pool_block
from adidbg.heap.slot_index import SlotIndex, records_of
from adidbg.heap.state import SLOT_SIZE, HeapState

_SERIAL_MASK = (1 << SLOT_BITS["serial"][2]) - 1

K = TypeVar("K", bound=Hashable)


@dataclass(frozen=True)
class Filter:
    """Which blocks are meant: live ones, or freed ones whose slot has not been used again."""

    freed: bool = False
    sizes: range | None = None
    version: int | None = None
    since: int = 0  # a serial number, which is left out itself
    stack: Callable[[int], bool] | None = None  # is given the id of the allocation's


@dataclass(frozen=True)
class Group(Generic[K]):
    key: K
    blocks: int
    size: int


class Selection:
    """The heap's totals, and the slots of the chosen blocks."""

    def __init__(self, heap: HeapState, chosen: Filter) -> None:
        self.index = index = SlotIndex(heap, pools=True)
        self.live_blocks = index.live.count(1)
        self.live_bytes = sum(compress(index.sizes, index.live))
        self.slots = index.slots(freed=chosen.freed)
        if chosen.sizes is not None:
            self.keep(index.sizes.__getitem__, chosen.sizes.__contains__)
        if chosen.version is not None:
            self.keep(index.versions.__getitem__, chosen.version.__eq__)
        if chosen.since:
            self.keep(index.column("serial").__getitem__, chosen.since.__lt__)
        if chosen.stack:
            self.keep(index.column("allocated").__getitem__, cache(chosen.stack))

    @property
    def size(self) -> int:
        return sum(map(self.index.sizes.__getitem__, self.slots))

    def keep(self, key: Callable[[int], K], wanted: Callable[[K], bool]) -> None:
        self.slots = list(compress(self.slots, map(wanted, map(key, self.slots))))

    def newest(self, limit: int | None = None) -> list[int]:
        """Slots, with the oldest block's first."""
        serial = self.index.column("serial").__getitem__
        if limit is None:
            return sorted(self.slots, key=serial)
        # Later slots tend to be newer, and once those are kept the rest are quickly passed over.
        return heapq.nlargest(limit, reversed(self.slots), key=serial)[::-1]

    def groups(self, key: Callable[[int], K]) -> list[Group[K]]:
        """By a fact about each slot, with the most bytes first."""
        keys, sizes = map(key, self.slots), map(self.index.sizes.__getitem__, self.slots)
        totals: dict[K, tuple[int, int]] = {}
        for (fact, size), count in Counter(zip(keys, sizes, strict=True)).items():
            blocks, total = totals.get(fact, (0, 0))
            totals[fact] = blocks + count, total + count * size
        return sorted((Group(fact, *sums) for fact, sums in totals.items()), key=lambda g: -g.size)


def find_block(heap: HeapState, serial: int) -> SlotBlock | None:
    """The block with this serial number, while its slot remembers it."""
    if not 0 < serial <= heap.header.serial:
        return None
    for record in heap.pool_records:
        if record.high & _SERIAL_MASK == serial:
            return pool_block(heap.layout, record)
    needle = serial.to_bytes(8, "little")[:4]
    spans = heap.spans()
    for array in range(1 + max((span.depth for span in spans), default=0)):
        for span in (span for span in spans if array <= span.depth):
            data, at = records_of(heap, span, array), -1
            while (at := data.find(needle, at + 1)) >= 0:
                index, within = divmod(at, SLOT_SIZE)
                for block in heap.history(span, index) if within == 8 else ():
                    if block.serial == serial:
                        return block
    return None
