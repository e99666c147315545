"""Takes tagged pointers, shadow entries and frames apart, by the layout of their own process."""

from functools import cached_property, lru_cache
from typing import NamedTuple

from adidbg.abi import state
from adidbg.abi.layout import unpack
from adidbg.abi.state import ENTRY_REACH, MAX_HEAP, LayoutFlag, LayoutRecord
from adidbg.model import Line
from adidbg.target import MIN_PAGE


class RawFrame(NamedTuple):
    module: int  # its index; 0 for code outside any module
    pc: int
    exact: bool  # the pc is the instruction itself, and not a return address


class HeapLayout:
    def __init__(self, record: LayoutRecord) -> None:
        self.record = record
        self.size, self.line_size, self.unit = record.heap_size, record.line_size, record.unit
        self.has_views = bool(record.flags & LayoutFlag.VIEWS)
        # A pointer's version is `pointer >> tag_shift & last_tag`; hot loops spell that out.
        self.tag_shift, self.last_tag = record.tag_shift, (1 << record.tag_bits) - 1
        tag_mask = self.last_tag << self.tag_shift
        self.pointer_mask = (1 << record.pointer_bits) - 1 | tag_mask  # drops the program's flags
        self._base, self._untagged = record.heap_base, ~tag_mask
        self.fixed_bits = self.pointer_mask & ~tag_mask & -self.size  # equal in all heap pointers
        self.state = range(record.state, record.state + record.state_size)
        mapped_size = self.last_tag + 1 << self.tag_shift if self.has_views else self.size
        start = self._base - self._base % mapped_size
        self.mapped = range(start, start + mapped_size)  # reserved for the heap
        self.entry_bias = state.ENTRY_BIAS if record.format > 2 else state.FORMAT_2_ENTRY_BIAS
        self.shadow_size = self.size // self.line_size * 2

    def in_heap(self, address: int) -> bool:
        return 0 <= (address & self._untagged) - self._base < self.size

    def is_reserved(self, address: int) -> bool:
        return address in self.state or address in self.mapped

    def version_of(self, address: int) -> int | None:
        return address >> self.tag_shift & self.last_tag if self.in_heap(address) else None

    def offset_of(self, address: int) -> int:
        """Where a heap pointer leads, whatever its version and flags."""
        return (address & self.pointer_mask & self._untagged) - self._base

    def pointer(self, offset: int, version: int) -> int:
        return self._base + offset | version << self.tag_shift

    @cached_property
    def byte_filters(self) -> list[tuple[int, bytes]]:
        """The bytes that have `fixed_bits`, the most selective first.

        Each is its index in the word, and a table that is 1 for the values that it can have.
        """
        fixed = self.fixed_bits.to_bytes(8, "little")
        base = self._base.to_bytes(8, "little")
        places = sorted((at for at in range(8) if fixed[at]), key=lambda at: not base[at])
        return [(at, bytes(n & fixed[at] == base[at] for n in range(256))) for at in places]

    def encode_line(self, version: int, valid: int) -> int:
        """`valid` counts the block's bytes from the line's start."""
        return (self.entry_bias - version) << 8 | ENTRY_REACH - min(valid, ENTRY_REACH)

    def decode_line(self, entry: int) -> Line:
        version = self.entry_bias - (entry >> 8)
        if not 0 <= version <= 15:
            return Line(None, 0)
        return Line(version, max(0, min(self.line_size, ENTRY_REACH - (entry & 0xFF))))

    def decode_frames(self, words: tuple[int, ...]) -> tuple[RawFrame, ...]:
        exact = 1 << self.record.pc_bits
        return tuple(RawFrame(w // exact >> 1, w % exact, bool(w & exact)) for w in words)


FORMAT_1 = HeapLayout(state.FORMAT_1_LAYOUT)


def _is_valid(record: LayoutRecord) -> bool:
    sizes = [record.line_size, record.page_size, record.unit, record.region, record.heap_size]
    tag_end = record.tag_shift + record.tag_bits
    return (
        record.format <= state.FORMAT
        and all(size.bit_count() == 1 for size in sizes)
        and sizes == sorted(sizes)
        and 8 <= record.line_size <= ENTRY_REACH // 2
        and record.page_size >= MIN_PAGE
        and record.heap_size <= MAX_HEAP
        and MAX_HEAP.bit_length() <= record.tag_shift < tag_end <= 64
        and 4 <= record.tag_bits <= 8
        and 32 <= record.pc_bits <= record.pointer_bits < 64
        and record.heap_base % record.heap_size == 0 < record.heap_base < 1 << record.pointer_bits
        and record.heap_base % (1 << tag_end) >> record.tag_shift == 0
    )


@lru_cache(16)
def decode_layout(data: bytes) -> HeapLayout:
    """Raises ValueError if it is damaged, or of a newer format."""
    record = unpack(LayoutRecord, data)
    if not _is_valid(record):
        raise ValueError("the heap's layout is not valid")
    return HeapLayout(record)
