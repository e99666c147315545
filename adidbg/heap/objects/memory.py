"""Reads the words of objects through a cache of pages, and finds the blocks that they are in."""

from collections.abc import Container, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import compress

from adidbg.abi.state import Span, SpanFlag
from adidbg.arch import WORD_MASK, WORD_SIZE
from adidbg.errors import MissingMemory, damaged
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.slot_index import Scanner, SlotIndex
from adidbg.heap.state import HeapState
from adidbg.target import MIN_PAGE, Target

# What a word reads as if it is unmapped, lost from a core, or optimised out.
UNKNOWN = WORD_MASK

SAMPLE = 512  # bytes of a block that are looked at, to tell what it is

_TEXT = bytes(range(9, 14)) + bytes(range(32, 127)) + bytes(range(128, 256))
_UNKNOWN_PAGE = memoryview(b"\xff" * MIN_PAGE).cast("Q")
_PAGE_SHIFT = MIN_PAGE.bit_length() - 1
_MOST_PAGES = 1 << 20  # counting each view of one
_INVENTED = 1 << 64  # beyond every real address
_PROBES = 32  # pages
_FEW_WORDS = 64

Extent = tuple[int, int]  # a live block's tagged address, and its size


class Memory:
    """Reading never fails. A heap address has its version, as a pointer does."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.names_bytes = False  # otherwise only whole words are asked about
        self._pages: dict[int, memoryview] = {}
        self._invented: dict[int, memoryview] = {}

    def word(self, address: int) -> int:
        """This sees every pointer, so the sizes of a page and a word are spelled out."""
        if address & 7:
            return self.number(address, WORD_SIZE)
        try:
            return self._pages[address >> 12][address >> 3 & 511]
        except KeyError:
            return self._page(address >> 12)[address >> 3 & 511]

    def number(self, address: int, size: int) -> int:
        return int.from_bytes(self.read(address, size), "little")

    def read(self, address: int, size: int) -> bytes:
        data = b""
        while len(data) < size:
            number, at = divmod(address + len(data), MIN_PAGE)
            page = self._pages.get(number) or self._page(number)
            data += page.cast("B")[at : at + size - len(data)]
        return data

    def is_text(self, start: int, size: int) -> bool:
        """Whether a C string fills the block."""
        text, end, _ = self.read(start, min(size, SAMPLE)).partition(b"\0")
        filled = size > SAMPLE or (bool(end) and len(text) + WORD_SIZE >= size)
        return filled and bool(text) and not text.translate(None, _TEXT)

    def holds(self, address: int, size: int) -> bool:
        """Whether an object may be there. The ends of a wild one may be in two mappings."""
        first, last = address >> _PAGE_SHIFT, address + max(size, 1) - 1 >> _PAGE_SHIFT
        probed = {last, *range(first, last, max((last - first) // _PROBES, 1))}
        return all((self._pages.get(n) or self._page(n)) is not _UNKNOWN_PAGE for n in probed)

    def find(self, pointer: int) -> Extent | None:
        """The live block that the pointer was made for, and is into or just past."""
        return None

    def invent(self, pieces: dict[int, bytes]) -> int:
        """An address for a variable that optimisation has split, given its pieces by offset."""
        page, number = (
            bytearray(_UNKNOWN_PAGE),
            (_INVENTED >> _PAGE_SHIFT) + 2 * len(self._invented),
        )
        for offset, data in pieces.items():
            page[offset : offset + len(data)] = data
        self._invented[number] = memoryview(bytes(page[:MIN_PAGE])).cast("Q")
        return number << _PAGE_SHIFT

    def _page(self, number: int) -> memoryview:
        if len(self._pages) >= _MOST_PAGES:
            self._pages.clear()
        page = self._pages[number] = self._invented.get(number) or self._load(number << _PAGE_SHIFT)
        return page

    def _load(self, address: int) -> memoryview:
        with suppress(MissingMemory):
            if 0 < address < _INVENTED >> 1:
                return memoryview(self.target.read(address, MIN_PAGE)).cast("Q")
        return _UNKNOWN_PAGE


class _SpanBlocks:
    def __init__(self, heap: HeapState, span: Span) -> None:
        self.index = SlotIndex(heap, spans=[span])
        self.offset, self.slot_size, self.used = span.offset, span.slot_size, span.used
        self.versions, self.sizes = self.index.live_versions, self.index.sizes
        self.is_private = bool(span.flags & SpanFlag.LARGE) and heap.layout.has_views

    @cached_property
    def stacks(self) -> list[int]:
        return self.index.column("allocated")


class HeapMemory(Memory):
    """Reads a span's records when a pointer first leads there, so a short walk costs little."""

    def __init__(self, target: Target, heap: HeapState) -> None:
        super().__init__(target)
        self.heap, self.layout = heap, heap.layout
        layout = heap.layout
        # Copied from the layout for `find`, which sees every pointer.
        self._fixed, self._base = layout.fixed_bits, layout.record.heap_base
        self._offset_mask, self._unit_shift = layout.size - 1, layout.unit.bit_length() - 1
        self._tag_shift, self._last_tag = layout.tag_shift, layout.last_tag
        self._has_pools = bool(heap.header.pool_blocks)
        self._units: dict[int, _SpanBlocks | None] = {}
        self._spans: dict[Span, _SpanBlocks] = {}
        # Of the live blocks in the spans that have been read, by address. Pools make it uncertain.
        self.sizes: dict[int, int] = {}

    def in_heap(self, pointer: int) -> bool:
        return pointer & self._fixed == self._base

    def holds(self, address: int, size: int) -> bool:
        if 0 <= size <= self.sizes.get(address, -1):
            return True
        if address & self._fixed != self._base:
            return super().holds(address, size)
        block = self.find(address)
        return block is not None and address + size <= block[0] + block[1]

    def find(self, pointer: int) -> Extent | None:
        if size := self.sizes.get(pointer):
            return pointer, size
        if pointer & self._fixed != self._base:
            return None
        offset, version = pointer & self._offset_mask, pointer >> self._tag_shift & self._last_tag
        if self._has_pools and (pooled := self.heap.pool_index.made_for(offset, version)):
            return (pooled.address, pooled.size) if pooled.live else None
        span = self._units.get(offset >> self._unit_shift) or self._span(offset)
        within = 0
        if span:
            position = offset - span.offset
            index, within = position // span.slot_size, position % span.slot_size
            live = span.versions[index] if 0 <= index < span.used else 0
            if live and (live == version or not version) and within <= span.sizes[index]:
                return self._base + offset - within | live << self._tag_shift, span.sizes[index]
        # The end of a block that fills its slot is where the next slot starts.
        if not within and offset and not offset % self.layout.line_size:
            before = self.find(pointer - 1)
            if before and (before[0] + before[1]) & self._offset_mask == offset:
                return before
        return None

    def block(self, start: int) -> SlotBlock:
        """The record of a live block."""
        offset, version = start & self._offset_mask, start >> self._tag_shift & self._last_tag
        if self._has_pools and (pooled := self.heap.pool_index.made_for(offset, version)):
            return pooled
        span, index = self._slot(offset)
        return span.index.block(index)

    def origin(self, start: int) -> tuple[int, int]:
        """A live block's allocation stack and size. It is quicker than `block`."""
        if self._has_pools:
            block = self.block(start)
            return block.allocated, block.size
        span, index = self._slot(start & self._offset_mask)
        return span.stacks[index], span.sizes[index]

    def _slot(self, offset: int) -> tuple[_SpanBlocks, int]:
        span = self._units.get(offset >> self._unit_shift) or self._span(offset)
        if span and 0 <= (index := (offset - span.offset) // span.slot_size) < span.used:
            return span, index
        raise damaged("the heap's spans")

    def forget(self) -> None:
        for cached in (self._pages, self._units, self._spans, self.sizes):
            cached.clear()

    def pointers(self, start: int, size: int) -> Iterator[tuple[int, int]]:
        """The place and value of each aligned word there that looks like a heap pointer."""
        if size <= _FEW_WORDS * WORD_SIZE or start >= _INVENTED:
            word, fixed, base = self.word, self._fixed, self._base
            for place in range(start + 7 & -WORD_SIZE, start + size - 7, WORD_SIZE):
                if (value := word(place)) & fixed == base:
                    yield place, value
            return
        view = self._readable(start)
        for found in Scanner(self.target, self.layout).pointers(view, view + size):
            yield from ((place - view + start, value) for place, value in found)

    def live_starts(self) -> list[int]:
        """Of every live block, oldest first."""
        index = SlotIndex(self.heap, pools=True)
        slots = sorted(index.slots(), key=index.column("serial").__getitem__)
        return list(map(index.pointers().__getitem__, slots))

    def leading_beyond(self, known: Container[int]) -> set[int] | None:
        """The blocks that may point to one whose address is not `known`. None with pools.

        One pass over the heap is several times as quick as a look at each block.
        """
        if self._has_pools:
            return None
        index, mask, shift = SlotIndex(self.heap), self._offset_mask, _PAGE_SHIFT
        starts = index.pointers()
        found, pages = set[int](), set[int]()
        for start, size in compress(zip(starts, index.sizes, strict=True), index.live):
            if size > MIN_PAGE:
                found.add(start)
            if start not in known:
                pages.update(range((start & mask) >> shift, ((start & mask) + size >> shift) + 1))
        if not pages:
            return set()
        offsets = range(min(pages) << shift, max(pages) + 1 << shift)
        scanner = Scanner(self.target, self.layout, offsets)
        batches = index.pointers_in_blocks(scanner, (), lambda v: (v & mask) >> shift in pages)
        return found | {starts[slot] for slots, _, _ in batches for slot in slots}

    def _span(self, offset: int) -> _SpanBlocks | None:
        unit = offset >> self._unit_shift
        if unit not in self._units:
            span = self.heap.span_at(offset)
            if span and span.used and span not in self._spans:
                index = (self._spans.setdefault(span, _SpanBlocks(self.heap, span))).index
                if not self._has_pools:
                    starts = index.pointers()
                    self.sizes.update(compress(zip(starts, index.sizes, strict=True), index.live))
            self._units[unit] = self._spans.get(span) if span else None
        return self._units[unit]

    def _readable(self, address: int) -> int:
        """Small blocks are all read through one view, as cores have them."""
        if not self.layout.in_heap(address):
            return address
        offset = address & self._offset_mask
        span = self._span(offset)
        return address if span and span.is_private else self.layout.pointer(offset, 0)

    def _load(self, address: int) -> memoryview:
        view = self._readable(address)
        if view == address:
            return super()._load(address)
        # Neighbouring blocks have other versions, so the page is wanted in most views.
        page = self._pages.get(view >> _PAGE_SHIFT) or self._page(view >> _PAGE_SHIFT)
        if self.layout.has_views:
            step = 1 << self._tag_shift - _PAGE_SHIFT
            first = view >> _PAGE_SHIFT
            self._pages.update(
                dict.fromkeys(range(first, first + step * self._last_tag, step), page)
            )
        return page
