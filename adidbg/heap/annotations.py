"""Reads what a program's annotations have told the runtime, and diagnoses the errors they show."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from adidbg import arch
from adidbg.abi import journal
from adidbg.abi.annotations import (
    NOACCESS_LEVEL_BITS,
    NOACCESS_LEVELS,
    Annotation,
    KeptBlocks,
    NoaccessLine,
)
from adidbg.abi.layout import size_of, unpack
from adidbg.abi.operations import Family, Operation
from adidbg.heap.address import HeapLayout
from adidbg.heap.diagnose import Diagnosis, Finding
from adidbg.heap.evidence import SlotBlock
from adidbg.model import Kind, Verdict

if TYPE_CHECKING:
    from adidbg.heap.slot_index import SlotIndex
    from adidbg.heap.state import HeapState


def _custom_block(layout: HeapLayout, annotation: Annotation) -> SlotBlock | None:
    if not annotation.serial:
        return None
    return SlotBlock(
        address=annotation.address,
        offset=layout.offset_of(annotation.address),
        slot_size=annotation.size,
        age=0,
        depth=0,
        serial=annotation.serial,
        size=annotation.size,
        version=layout.version_of(annotation.address) or 0,
        live=bool(annotation.live),
        family=Family.ANY,
        allocated=annotation.allocated,
        freed=annotation.freed,
        pool=True,
    )


def diagnose_annotated(
    layout: HeapLayout, error: journal.Error, annotation: Annotation, blocks: Sequence[SlotBlock]
) -> Diagnosis:
    """`blocks` are those from malloc around the bad byte."""
    block = _custom_block(layout, annotation)
    if error.operation in (Operation.FREE, Operation.REALLOC):
        twice = block and not block.live and block.address == error.address
        return Diagnosis(Kind.DFM if twice else Kind.BFM, Finding(Verdict.FREED, block))
    write = error.operation == Operation.WRITE
    if block and not block.live:
        return Diagnosis(Kind.FMW if write else Kind.FMR, Finding(Verdict.FREED, block))
    bad = layout.offset_of(error.bad)
    block = block or next((b for b in blocks if b.live and b.offset <= bad < b.end), None)
    if block:
        return Diagnosis(Kind.ABW if write else Kind.ABR, Finding(Verdict.OUT_OF_BOUNDS, block))
    return Diagnosis(Kind.UAW if write else Kind.UAR, Finding(Verdict.UNALLOCATED))


def _noaccess_lines(
    heap: "HeapState", node: int, base: int, level: int, wanted: range
) -> Iterator[tuple[int, NoaccessLine]]:
    """Those under a node of the tree that meet a range, each with its address."""
    line_size, page = heap.layout.line_size, heap.layout.record.page_size
    step = page << (level - 1) * NOACCESS_LEVEL_BITS if level else line_size
    count = 1 << NOACCESS_LEVEL_BITS if level else page // line_size
    first, end = max(wanted.start - base, 0) // step, min(-((base - wanted.stop) // step), count)
    size = size_of(NoaccessLine) if not level else arch.WORD_SIZE
    for index in range(first, end):
        entry, start = heap.read(node + index * size, size), base + index * step
        if not level:
            yield start, unpack(NoaccessLine, entry)
        elif child := int.from_bytes(entry, "little"):
            yield from _noaccess_lines(heap, child, start, level - 1, wanted)


def first_inaccessible(heap: "HeapState", address: int, size: int, serial: int) -> int | None:
    """The first byte that a client request has marked. `serial` is its block's, or 0."""
    layout, root = heap.layout, heap.header.noaccess
    key = layout.pointer(layout.offset_of(address), 0) if layout.in_heap(address) else address
    wanted = range(key, key + size)
    for start, line in _noaccess_lines(heap, root, 0, NOACCESS_LEVELS, wanted) if root else ():
        bits = range(layout.line_size) if line.bytes and line.owner == serial % (1 << 32) else ()
        for byte in (start + bit for bit in bits if line.bytes >> bit & 1):
            if byte in wanted:
                return address + byte - key
    return None


def _kept(heap: "HeapState") -> Iterator[KeptBlocks]:
    address, seen = heap.header.kept, set()
    while address and address not in seen:
        seen.add(address)
        kept = unpack(KeptBlocks, heap.read(address, size_of(KeptBlocks)))
        yield kept
        address = kept.next


def kept_slots(index: "SlotIndex") -> Iterator[int]:
    """The live blocks that the program has told LeakSanitizer's interface to ignore."""
    heap = index.heap
    if not heap.header.kept:
        return
    serials, stacks = index.column("serial"), index.column("allocated")
    slots = sorted(index.slots(), key=serials.__getitem__)
    ordered = [serials[slot] for slot in slots]
    for _, first, last, thread in _kept(heap):
        for slot in slots[bisect_right(ordered, first - 1) : bisect_right(ordered, last)]:
            # Without a stack, a block's thread is not known.
            if not thread or not stacks[slot] or heap.stack(stacks[slot]).thread == thread:
                yield slot
