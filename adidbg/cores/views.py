"""Restores what a core leaves out: 15 of the heap's 16 views, and tables never written to."""

from bisect import bisect_right
from collections.abc import Sequence

from adidbg.abi.state import Header, StateFlag
from adidbg.elf.corefile import Load
from adidbg.heap.address import HeapLayout


def with_all_views(layout: HeapLayout, loads: Sequence[Load]) -> list[Load]:
    """Only view 0 of the shared memory is dumped. This gives the others the same bytes."""
    ends = [load.end for load in loads]
    added = []
    base = layout.pointer(0, 0)
    for load in loads if layout.has_views else ():
        if not base <= load.start < load.end <= base + layout.size:
            continue
        for version in range(1, layout.last_tag + 1):
            start = layout.pointer(layout.offset_of(load.start), version)
            alias = load._replace(start=start, end=start + load.end - load.start)
            following = bisect_right(ends, start)
            if following == len(loads) or alias.end <= loads[following].start:
                added.append(alias)
    return sorted([*loads, *added])


def unwritten_tables(header: Header, layout: HeapLayout) -> list[range]:
    """The runtime makes a part of these dumpable before it writes there, so the rest is zeros."""
    table = header.shadow if header.flags & StateFlag.CHECKS_OFF else layout.record.shadow
    return [
        range(table, table + layout.shadow_size),
        range(header.units, header.units + layout.size // layout.unit * 4),
    ]
