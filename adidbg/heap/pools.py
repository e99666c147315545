"""Finds the blocks of custom allocators, which have any alignment and may lie in other blocks."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise

from adidbg.abi import journal
from adidbg.abi.journal import BlockFlag
from adidbg.abi.pools import PoolBlock
from adidbg.abi.state import SLOT_BITS
from adidbg.heap.address import HeapLayout
from adidbg.heap.evidence import SlotBlock, slot_block

_SIZE_MASK = (1 << SLOT_BITS["size"][2]) - 1
_VERSION_MASK = 15 << SLOT_BITS["version"][1]
_LIVE = 1 << SLOT_BITS["live"][1]


def with_outer_frees(
    records: Iterable[PoolBlock], outer: Callable[[int, int], SlotBlock | None]
) -> list[PoolBlock]:
    """The records that are blocks, ended where the block around them has been freed.

    `outer(offset, serial)` finds that block while its slot remembers it.
    """
    known: dict[int, SlotBlock | None] = {}
    blocks = []
    for record in records:
        if not record.low & _VERSION_MASK:
            continue
        if record.outer and record.outer not in known:
            known[record.outer] = outer(record.offset, record.outer)
        around = known.get(record.outer)
        if record.low & _LIVE and record.outer and not (around and around.live):
            freed = (around.freed if around else 0) << SLOT_BITS["freed"][1]
            blocks.append(record._replace(low=record.low & ~_LIVE, high=record.high | freed))
        else:
            blocks.append(record)
    return blocks


def end_of(record: PoolBlock) -> int:
    return record.offset + (record.low & _SIZE_MASK)


def pool_block(layout: HeapLayout, record: PoolBlock, *, history_lost: bool = False) -> SlotBlock:
    size = record.low & _SIZE_MASK
    depth = int(not history_lost)
    block = slot_block(
        layout,
        journal.BlockRecord(record.offset, size, record.low, record.high, 0, depth, BlockFlag.POOL),
    )
    assert block is not None
    return block


class PoolIndex:
    """Finds the remembered blocks that have had a byte."""

    def __init__(self, layout: HeapLayout, records: Iterable[PoolBlock]) -> None:
        self._layout = layout
        self._records = sorted(records)
        self._starts = [each.offset for each in self._records]
        self._reach = list(accumulate(map(end_of, self._records), max))

    def at(self, offset: int, slack: int = 0) -> list[PoolBlock]:
        """With `slack`, also those that end less than so far before it."""
        last = bisect_right(self._starts, offset)
        first = bisect_right(self._reach, offset - slack, hi=last)
        return [each for each in self._records[first:last] if offset - slack < end_of(each)]

    def made_for(self, offset: int, version: int) -> SlotBlock | None:
        """The block that a pointer is into or just past: a live one, or else the newest."""
        found = (pool_block(self._layout, each) for each in self.at(offset, 1))
        fitting = (block for block in found if block.version == version)
        return max(fitting, key=lambda block: (block.live, block.serial), default=None)


def pool_blocks_around(
    layout: HeapLayout,
    records: Sequence[PoolBlock],
    offset: int,
    version: int,
    *,
    history_lost: bool,
) -> list[SlotBlock]:
    """All that have had this byte, and the nearest others with this version."""
    chosen = [each for each in records if each.offset <= offset < end_of(each)]
    nearest: dict[tuple[bool, int], tuple[int, PoolBlock]] = {}
    wanted = version << SLOT_BITS["version"][1]
    for each in records:
        if each.low & _VERSION_MASK == wanted and each.held:
            distance = max(each.offset - offset, offset + 1 - end_of(each))
            side = (each.offset > offset, each.low & _LIVE)
            if 0 < distance < nearest.get(side, (layout.record.region,))[0]:
                nearest[side] = distance, each
    chosen += (each for _, each in nearest.values())
    return [pool_block(layout, each, history_lost=history_lost) for each in chosen]


def live_records(records: Iterable[PoolBlock]) -> list[PoolBlock]:
    return [each for each in records if each.low & _LIVE]


def shared_lines(records: Iterable[PoolBlock], line_size: int) -> int:
    """How many lines hold the end of one live block and the start of another."""
    return len(
        {
            after.offset // line_size
            for before, after in pairwise(sorted(live_records(records)))
            if end_of(before) <= after.offset
            and (end_of(before) - 1) // line_size == after.offset // line_size
        }
    )
