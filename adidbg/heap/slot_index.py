"""Every slot of the heap in flat arrays, and the pointers that memory holds.

A debugger's Python has no numpy, so whole columns are handled by `bytes` and `itertools`. A slot
goes by its number here, which counts through all spans in the order of their offsets.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, compress, pairwise
from operator import add

from adidbg.abi.layout import pack, unpack
from adidbg.abi.state import SLOT_BITS, Slot, Span, SpanFlag
from adidbg.arch import WORD_SIZE
from adidbg.errors import MissingMemory, damaged
from adidbg.heap.address import HeapLayout
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.pools import pool_block
from adidbg.heap.state import SLOT_SIZE, HeapState
from adidbg.progress import PROGRESS
from adidbg.target import MIN_PAGE, MemoryRegion, Target

Columns = tuple[list[int], list[int]]  # the places of some pointers, and their values

_FEW = 64  # words to a pointer
_CHUNK = 1 << 20
# A larger block is likely to be mostly untouched, so the process's regions say where to read.
_SPARSE = 1 << 28
# Slots a read, so that a damaged count fails at the first hole instead of exhausting memory.
_BATCH = 1 << 16
_NO_SPAN = (0, 1, 0, 0)
_NONZERO = bytes([0] + [1] * 255)


def _byte_column(records: bytes, name: str, scale: int = 1) -> bytes:
    """A field that lies within one byte of the record's first word."""
    _, first, width = SLOT_BITS[name]
    table = bytes((byte >> first % 8 & (1 << width) - 1) * scale for byte in range(256))
    return records[first // 8 :: SLOT_SIZE].translate(table)


def _both(left: bytes, right: bytes) -> bytes:
    value = int.from_bytes(left, "little") & int.from_bytes(right, "little")
    return value.to_bytes(len(left), "little")


def records_of(heap: HeapState, span: Span, array: int = 0) -> bytes:
    starts = range(0, span.used, _BATCH)
    return b"".join(heap.records(span, at, min(_BATCH, span.used - at), array) for at in starts)


def _offset_filters(offsets: range) -> list[tuple[int, bytes]]:
    """Like a layout's `byte_filters`, for the pointers to these offsets."""
    filters = []
    for byte in (1, 2):
        values = range(offsets[0] >> 8 * byte, (offsets[-1] >> 8 * byte) + 1)
        if len(values) < 256:
            passing = {value & 0xFF for value in values}
            filters.append((byte, bytes(value in passing for value in range(256))))
    return sorted(filters, key=lambda each: each[1][0])  # most bytes are zero


def _columns_in(
    layout: HeapLayout, data: bytes, address: int, filters: Sequence[tuple[int, bytes]]
) -> Columns:
    """The words that look like heap pointers. `address` is aligned.

    Those that fail further `filters` may be left out.
    """
    size = len(data) & -WORD_SIZE
    words = memoryview(data)[:size].cast("Q")
    (byte, table), *others = *filters, *layout.byte_filters
    marks = data[byte:size:WORD_SIZE].translate(table)
    # Most memory has few pointers, and finding each is then cheaper than a pass over all words.
    for byte, table in others:
        if marks.count(1) <= len(marks) // _FEW:
            few, at, fixed, base = [], -1, layout.fixed_bits, layout.record.heap_base
            while (at := marks.find(1, at + 1)) >= 0:
                if words[at] & fixed == base:
                    few.append(at)
            return [address + at * WORD_SIZE for at in few], [words[at] for at in few]
        marks = _both(marks, data[byte:size:WORD_SIZE].translate(table))
    places = compress(range(address, address + len(data), WORD_SIZE), marks)
    return list(places), list(compress(words, marks))


class Scanner:
    """Reads memory in bulk, and keeps count of what it could not."""

    def __init__(self, target: Target, layout: HeapLayout, offsets: range | None = None) -> None:
        """With `offsets`, it may leave out the pointers to other parts of the heap."""
        self.missing = 0  # bytes
        self._filters = _offset_filters(offsets) if offsets else []
        self._target = target
        self._layout = layout

    def pointers(self, start: int, end: int) -> Iterator[list[tuple[int, int]]]:
        return (list(zip(*found, strict=True)) for found in self.columns(start, end))

    def columns(self, start: int, end: int) -> Iterator[Columns]:
        for at in range(start + WORD_SIZE - 1 & -WORD_SIZE, end, _CHUNK):
            if at > start + _CHUNK:
                PROGRESS.report("searching memory", at - start, end - start)
            yield from self._read(at, min(_CHUNK, end - at))

    def _read(self, address: int, size: int) -> Iterator[Columns]:
        try:
            data = self._target.read(address, size)
            found = _columns_in(self._layout, data, address, self._filters)
        except MissingMemory:
            if size <= MIN_PAGE:
                self.missing += size
                return
            middle = max(address + size // 2 & -MIN_PAGE, address + MIN_PAGE & -MIN_PAGE)
            yield from self._read(address, middle - address)
            yield from self._read(middle, address + size - middle)
        else:
            if found[0]:
                yield found


class SlotIndex:
    def __init__(self, heap: HeapState, *, pools: bool = False, spans: Sequence[Span] = ()) -> None:
        """With `spans`, it has only their slots."""
        self.heap, self.layout = heap, heap.layout
        unit = heap.layout.unit
        # Copied from the layout for `target`, which sees every pointer.
        self._offset_mask, self._unit_shift = heap.layout.size - 1, unit.bit_length() - 1
        self._tag_shift, self._last_tag = heap.layout.tag_shift, heap.layout.last_tag
        self.spans = sorted(spans or heap.spans())
        if any(
            (a.offset & -unit) + a.slots * a.slot_size > b.offset for a, b in pairwise(self.spans)
        ):
            raise damaged("the heap's spans")
        self.first_slots = [0, *accumulate(span.used for span in self.spans)]
        self._records = b"".join(records_of(heap, span) for span in self.spans)
        # Blocks of pools come after all the spans' slots, as slots of their own.
        self.pooled = [each for each in heap.pool_records if each.held] if pools else []
        self._records += b"".join(pack(Slot(each.low, each.high)) for each in self.pooled)
        # A byte a slot. The version is that of its newest block, or 0 if it has had none.
        self.versions = _byte_column(self._records, "version")
        self.live = _byte_column(self._records, "live")
        self.live_versions = _both(self.versions, _byte_column(self._records, "live", 0xFF))
        self.sizes = self.column("size")
        for span, first in zip(self.spans, self.first_slots, strict=False):
            if max(self.sizes[first : first + span.used]) > span.slot_size:
                raise damaged(f"a block near heap offset {span.offset:#x}")
        self._past_versions: dict[Span, list[bytes]] = {}

    def column(self, name: str) -> list[int]:
        """One of `SLOT_BITS` for every slot."""
        word, shift, width = SLOT_BITS[name]
        mask = (1 << width) - 1
        words = memoryview(self._records).cast("Q")[word == "high" :: 2]
        return [each >> shift & mask for each in words] if shift else [w & mask for w in words]

    def slots(self, *, freed: bool = False) -> list[int]:
        """Those whose newest block is live, or else those where it is freed."""
        dead = self.live.translate(b"\1" + bytes(255))
        marks = _both(dead, self.versions.translate(_NONZERO)) if freed else self.live
        return list(compress(range(len(marks)), marks))

    def pointers(self) -> list[int]:
        """The tagged address of each slot's newest block."""
        offsets = [
            offset
            for span in self.spans
            for offset in range(
                span.offset, span.offset + span.used * span.slot_size, span.slot_size
            )
        ]
        offsets += [each.offset for each in self.pooled]
        bases = [self.layout.pointer(0, version) for version in range(self._last_tag + 1)]
        return list(map(add, offsets, map(bases.__getitem__, self.versions)))

    def place(self, slot: int) -> tuple[Span, int]:
        """Its span, and its index there."""
        if slot >= self.first_slots[-1]:
            block = self.block(slot)
            return Span(block.offset, block.size, 0, 1, 1, 0, 0), 0
        which = bisect_right(self.first_slots, slot) - 1
        return self.spans[which], slot - self.first_slots[which]

    def block(self, slot: int) -> SlotBlock:
        if slot >= self.first_slots[-1]:
            return pool_block(self.layout, self.pooled[slot - self.first_slots[-1]])
        record = unpack(Slot, self._records, slot * SLOT_SIZE)
        block = self.heap.block_in(*self.place(slot), record)
        if block is None:
            raise damaged("a block")
        return self.heap.with_move(block)

    def address(self, slot: int) -> int:
        """Where its bytes are read. Small blocks all go through one view, as cores have them."""
        span, index = self.place(slot)
        private = span.flags & SpanFlag.LARGE and self.layout.has_views
        view = self.versions[slot] if private else 0
        return self.layout.pointer(span.offset + index * span.slot_size, view)

    @cached_property
    def _units(self) -> dict[int, tuple[int, int, int, int]]:
        units, unit = {}, self.layout.unit
        for span, first in zip(self.spans, self.first_slots, strict=False):
            last = ((span.offset & -unit) + span.used * span.slot_size - 1) // unit
            extent = span.offset, span.slot_size, first, span.used
            units.update(dict.fromkeys(range(span.offset // unit, last + 1), extent))
        return units

    def slot_at(self, pointer: int) -> int | None:
        """Whatever the pointer's version."""
        offset = pointer & self._offset_mask
        start, slot_size, first, used = self._units.get(offset >> self._unit_shift, _NO_SPAN)
        index = (offset - start) // slot_size
        return first + index if 0 <= index < used else None

    def target(self, pointer: int) -> int:
        """The slot of the live block that the pointer is into or just past; -1 if there is none.

        A stale pointer does not lead to the block that has its memory now.
        """
        offset = pointer & self._offset_mask
        start, slot_size, first, used = self._units.get(offset >> self._unit_shift, _NO_SPAN)
        position = offset - start
        index, within = position // slot_size, position % slot_size  # quicker than divmod
        if 0 <= index < used and (live := self.live_versions[slot := first + index]):
            version = pointer >> self._tag_shift & self._last_tag
            if (version == live or not version) and within <= self.sizes[slot]:
                return slot
            if self.heap.header.pool_blocks and self._in_pool_block(offset, version):
                return slot
        # The end of a block that fills its slot is where the next slot starts.
        before = self.slot_at(pointer - 1) if offset and not within else None
        if before is None or self.sizes[before] != self.place(before)[0].slot_size:
            return -1
        return self.target(pointer - 1)

    def unresolved(self, values: list[int]) -> list[bool]:
        """False for each pointer that plainly has a `target`, as nearly all do."""
        span_at, versions, sizes = self._units.get, self.live_versions, self.sizes
        mask, unit_shift = self._offset_mask, self._unit_shift
        shift, last_tag = self._tag_shift, self._last_tag
        return [
            not (
                0 <= (index := (offset - start) // step) < used
                and 0 < versions[first + index] == value >> shift & last_tag
                and (offset - start) % step <= sizes[first + index]
            )
            for value in values
            for offset in [value & mask]
            for start, step, first, used in [span_at(offset >> unit_shift, _NO_SPAN)]
        ]

    def _in_pool_block(self, offset: int, version: int) -> bool:
        block = self.heap.pool_index.made_for(offset, version)
        return block is not None and block.live

    def had_version(self, slot: int, version: int) -> bool:
        """Whether a block of this version was freed here, or may have been and is forgotten."""
        if version == self.versions[slot]:
            return not self.live[slot]
        span, index = self.place(slot)
        if span not in self._past_versions:
            arrays = (records_of(self.heap, span, n) for n in range(1, span.depth + 1))
            self._past_versions[span] = [_byte_column(records, "version") for records in arrays]
        past = [versions[index] for versions in self._past_versions[span]]
        return version in past or all(past)

    def pointers_in_blocks(
        self,
        scanner: Scanner,
        regions: Sequence[MemoryRegion],
        wanted: Callable[[int], bool] | None = None,
        *,
        unresolved: bool = False,
    ) -> Iterator[tuple[list[int], list[int], list[int]]]:
        """The pointers in live blocks, in batches of slots, places and values, by ascending slot.

        `unresolved` promises that none with a `target` is wanted, which saves asking of each.
        """
        live, sizes = self.live, self.sizes

        def pointers(start: int, end: int) -> Iterator[Columns]:
            for places, values in scanner.columns(start, end):
                found = places, values
                if unresolved:
                    found = _kept(found, self.unresolved(values))
                yield _kept(found, list(map(wanted, found[1]))) if wanted else found

        for span, first in zip(self.spans, self.first_slots, strict=False):
            step, last = span.slot_size, live.rfind(1, first, first + span.used)
            PROGRESS.report("searching the heap", first, len(live))
            if last < 0:
                continue  # reading a page that was given back would make it exist again
            if span.flags & SpanFlag.LARGE:
                for slot in filter(live.__getitem__, range(first, last + 1)):
                    for start, end in _stretches(self.address(slot), sizes[slot], regions):
                        for places, values in pointers(start, end):
                            yield [slot] * len(places), places, values
                continue
            base = self.layout.pointer(span.offset, 0)
            origin = base - first * step  # where slot 0 would be
            for places, values in pointers(base, self.address(last) + sizes[last]):
                slots = [
                    slot
                    if live[slot := (at := place - origin) // step]
                    and at % step + WORD_SIZE <= sizes[slot]
                    else -1
                    for place in places
                ]
                if -1 in slots:
                    inside = [slot >= 0 for slot in slots]
                    yield list(compress(slots, inside)), *_kept((places, values), inside)
                else:
                    yield slots, places, values


def _kept(found: Columns, marks: Sequence[bool]) -> Columns:
    return list(compress(found[0], marks)), list(compress(found[1], marks))


def _stretches(start: int, size: int, regions: Sequence[MemoryRegion]) -> list[tuple[int, int]]:
    end = start + size
    if size < _SPARSE:
        return [(start, end)]
    return [
        (max(start, r.start), min(end, r.end)) for r in regions if r.start < end > start < r.end
    ]
