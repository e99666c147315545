"""Questions about all blocks at once. Records stay packed until a block is asked for."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

from adidbg.abi.state import SLOT_BITS, Slot, Span
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.state import SLOT_SIZE, HeapState, checked_block, damaged

_SIZE_MASK = (1 << SLOT_BITS["size"][2]) - 1
_SERIAL_MASK = (1 << SLOT_BITS["serial"][2]) - 1
_LIVE_BYTE, _LIVE_BIT = divmod(SLOT_BITS["live"][1], 8)
_IS_LIVE = bytes(byte >> _LIVE_BIT & 1 for byte in range(256))
_IS_FREED = bytes(1 - live for live in _IS_LIVE)
# Slots a read, so that a damaged count fails at the first hole instead of exhausting memory.
_BATCH = 1 << 16


@dataclass(frozen=True)
class Census:
    live_blocks: int
    live_bytes: int
    matching: int  # how many blocks `blocks` would have without a limit
    blocks: list[SlotBlock]  # oldest first


def _batches(heap: HeapState, span: Span, array: int = 0) -> Iterator[tuple[int, bytes]]:
    for first in range(0, span.used, _BATCH):
        yield first, heap.records(span, first, min(_BATCH, span.used - first), array)


def take_census(heap: HeapState, *, freed: bool = False, limit: int | None = None) -> Census:
    """The totals, and the newest live blocks, or freed ones whose slot has not been reused."""
    live_blocks = live_bytes = matching = 0
    # A heap of (serial, ...) whose smallest is the next to be pushed out by the limit.
    kept: list[tuple[int, int, Span, Slot]] = []
    # The newest blocks tend to be in the last spans, and once they are kept the rest are cheap.
    for span in reversed(heap.spans()):
        for first, data in _batches(heap, span):
            words = memoryview(data).cast("Q").tolist()
            lows, highs = words[::2], words[1::2]
            flags = data[_LIVE_BYTE::SLOT_SIZE]
            sizes = [low & _SIZE_MASK for low in compress(lows, flags.translate(_IS_LIVE))]
            if max(sizes, default=0) > span.slot_size:
                raise damaged(f"a block near heap offset {span.offset:#x}")
            live_blocks += len(sizes)
            live_bytes += sum(sizes)
            chosen = compress(range(len(lows)), flags.translate(_IS_FREED if freed else _IS_LIVE))
            indices = [index for index in chosen if lows[index]]
            matching += len(indices)
            for index in reversed(indices):
                serial = highs[index] & _SERIAL_MASK
                full = limit is not None and len(kept) >= limit
                if not full or (kept and serial > kept[0][0]):
                    entry = (serial, first + index, span, Slot(lows[index], highs[index]))
                    (heapq.heapreplace if full else heapq.heappush)(kept, entry)
    blocks = (checked_block(span, index, slot) for _, index, span, slot in sorted(kept))
    return Census(live_blocks, live_bytes, matching, [block for block in blocks if block])


def find_block(heap: HeapState, serial: int) -> SlotBlock | None:
    """The block with this serial number, while its slot remembers it."""
    if not 0 < serial <= heap.header.serial:
        return None
    needle = serial.to_bytes(8, "little")[:4]
    spans = heap.spans()
    for array in range(1 + max((span.depth for span in spans), default=0)):
        for span in (span for span in spans if array <= span.depth):
            for first, data in _batches(heap, span, array):
                at = -1
                while (at := data.find(needle, at + 1)) >= 0:
                    index, within = divmod(at, SLOT_SIZE)
                    for block in heap.history(span, first + index) if within == 8 else ():
                        if block.serial == serial:
                            return block
    return None
