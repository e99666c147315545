"""Reads a patch file. Debuggers import this, so it needs no decoder."""

from bisect import bisect_right
from functools import cached_property

from adidbg.abi.layout import T, offset_of, size_of, unpack, unpack_all
from adidbg.abi.patch import (
    COLD_SITE,
    COLD_SIZE,
    PATCH_MAGIC,
    Edit,
    FunctionExtent,
    PatchHeader,
    PatchRegion,
    Row,
    Site,
    Trait,
)
from adidbg.errors import AdidbgError

_SUMMED_FROM = offset_of(PatchHeader, "file_size")
_BLOCK = 4096
_EVEN_WORDS = int.from_bytes((b"\xff" * 8 + bytes(8)) * (_BLOCK // 16), "little")
_HALVES = [(bits, (1 << bits) - 1) for bits in (4 * _BLOCK >> times for times in range(8))]


class DamagedPatch(AdidbgError):
    def __init__(self) -> None:
        super().__init__("its patch in the cache is damaged", "run it again")


def sum_of_words(data: bytes | bytearray | memoryview) -> int:
    """Modulo 2**64. Adding a block as one number is six times as fast as adding its words."""
    whole = even = 0
    for start in range(0, len(data), _BLOCK):
        block = int.from_bytes(data[start : start + _BLOCK], "little")
        whole += block
        even += block & _EVEN_WORDS
    # In both terms each sum has two words to itself, so no carry reaches the next.
    sums = even + (whole - even >> 64)
    for bits, low_half in _HALVES:
        sums = (sums >> bits) + (sums & low_half)
    return sums % (1 << 64)


def checksum(data: bytes | bytearray) -> int:
    return sum_of_words(memoryview(data)[_SUMMED_FROM:])


def is_sound(data: bytes) -> bool:
    """Whether these bytes are a whole, undamaged patch file."""
    if len(data) < size_of(PatchHeader) or len(data) % 8:
        return False
    header = unpack(PatchHeader, data)
    return (
        header.magic == PATCH_MAGIC
        and header.file_size == len(data)
        and header.checksum == checksum(data)
    )


def split_increments(data: bytes) -> list[bytes] | None:
    """The increments of a lazy patch that these bytes are, or None if any is damaged."""
    increments = []
    position = 0
    while position < len(data):
        size = int.from_bytes(data[position + _SUMMED_FROM : position + _SUMMED_FROM + 8], "little")
        increments.append(data[position : position + size])
        if not is_sound(increments[-1]):
            return None
        position += size
    return increments


class PatchFile:
    """A sound patch file. Each table is decoded when first asked for."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    @cached_property
    def header(self) -> PatchHeader:
        return unpack(PatchHeader, self.data)

    @property
    def traits(self) -> Trait:
        return Trait(self.header.traits)

    @property
    def note(self) -> str:
        start = self.header.note
        return self.data[start : self.data.index(0, start)].decode(errors="replace")

    @property
    def stubs(self) -> bytes:
        return self.data[self.header.stubs : self.header.stubs + self.header.stubs_size]

    @cached_property
    def edits(self) -> list[Edit]:
        return self._table(Edit, self.header.edits, self.header.edit_count)

    @cached_property
    def fixups(self) -> list[int]:
        start = self.header.fixups
        return list(memoryview(self.data)[start : start + 4 * self.header.fixup_count].cast("I"))

    @cached_property
    def functions(self) -> list[FunctionExtent]:
        return self._table(FunctionExtent, self.header.functions, self.header.function_count)

    @cached_property
    def retractions(self) -> list[Edit]:
        return self._table(Edit, self.header.retractions, self.header.retraction_count)

    @cached_property
    def rows(self) -> list[Row]:
        return self._table(Row, self.header.rows, self.header.row_count)

    @cached_property
    def regions(self) -> list[PatchRegion]:
        return self._table(PatchRegion, self.header.regions, self.header.region_count)

    @cached_property
    def sites(self) -> dict[int, Site]:
        """By the stub offset of their cold entry."""
        header = self.header
        return {
            entry: self.site_at(entry)
            for entry in range(header.cold, header.stubs_size - COLD_SIZE + 1, COLD_SIZE)
        }

    def edit_table(self) -> bytes:
        start = self.header.edits
        return self.data[start : start + self.header.edit_count * size_of(Edit)]

    def increment_site(self, cold_entry: int) -> Site:
        """Of an increment, by stub offset."""
        header = self.header
        start = header.stubs + header.cold + cold_entry - header.cold_at
        return unpack(Site, self.data, start + COLD_SITE)

    def site_at(self, cold_entry: int) -> Site:
        return unpack(Site, self.data, self.header.stubs + cold_entry + COLD_SITE)

    def row_at(self, stub_offset: int) -> Row | None:
        """The row that covers a stub offset of the hot code. Cold entries have a Site instead."""
        index = bisect_right(self.rows, stub_offset, key=lambda row: row.stub)
        return self.rows[index - 1] if index else None

    def region_at(self, address: int) -> PatchRegion | None:
        index = bisect_right(self.regions, address, key=lambda region: region.address)
        if index and address < self.regions[index - 1].address + self.regions[index - 1].length:
            return self.regions[index - 1]
        return None

    def _table(self, layout: type[T], start: int, count: int) -> list[T]:
        return list(unpack_all(layout, self.data[start : start + count * size_of(layout)]))
