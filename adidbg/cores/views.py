"""Restores what a core leaves out: 15 of the heap's 16 views, and tables never written to."""

from bisect import bisect_right
from collections.abc import Sequence

from adidbg.abi.memory_map import HEAP_LIMIT, LINE, SHADOW, UNIT, VIEWS
from adidbg.abi.state import Header, StateFlag
from adidbg.elf.corefile import Load
from adidbg.heap.address import heap_offset, tagged_pointer


def with_all_views(loads: Sequence[Load]) -> list[Load]:
    """Only view 0 of the shared memory is dumped. This gives the other 15 the same bytes."""
    ends = [load.end for load in loads]
    added = []
    for load in loads:
        if not VIEWS <= load.start < load.end <= VIEWS + HEAP_LIMIT:
            continue
        for version in range(1, 16):
            start = tagged_pointer(heap_offset(load.start), version)
            alias = load._replace(start=start, end=start + load.end - load.start)
            following = bisect_right(ends, start)
            if following == len(loads) or alias.end <= loads[following].start:
                added.append(alias)
    return sorted([*loads, *added])


def unwritten_tables(header: Header) -> list[range]:
    """The runtime makes a part of these dumpable before it writes there, so the rest is zeros."""
    table = header.shadow if header.flags & StateFlag.CHECKS_OFF else SHADOW
    return [
        range(table, table + HEAP_LIMIT // LINE * 2),
        range(header.units, header.units + HEAP_LIMIT // UNIT * 4),
    ]
