"""Reads which bytes of the heap were never written, from the marks that `--uninit` keeps."""

from itertools import groupby

from adidbg import arch
from adidbg.abi import uninit
from adidbg.abi.layout import size_of
from adidbg.abi.memory_map import MARKS_SIZE
from adidbg.abi.uninit import MARK_CHANGED, MARK_OWN, MARK_ZERO, ChangedWord, MarkTables
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.state import HeapState
from adidbg.target import read_struct


class Marks:
    def __init__(self, heap: HeapState) -> None:
        self._heap = heap
        self._tables = read_struct(heap, MarkTables, heap.header.mark_tables)

    @classmethod
    def of(cls, heap: HeapState) -> "Marks | None":
        """None unless the process ran with `--uninit`."""
        return cls(heap) if heap.header.mark_tables else None

    def any_at(self, address: int, size: int) -> bool:
        """What an inline test asks."""
        heap = self._heap
        return heap.layout.in_heap(address) and any(self._marks(address, size))

    def unwritten(self, block: SlotBlock, start: int, end: int) -> list[range]:
        """Among those offsets in a live block. A byte counts if any of its bits does."""
        runs: list[range] = []
        at, end, unit = max(start, 0), min(end, block.size), self._heap.layout.unit
        while at < end:
            stop = min(end, at + unit - (block.offset + at) % unit)
            for is_unwritten, run in groupby(self._flags(block.address + at, stop - at)):
                first, at = at, at + sum(1 for _ in run)
                if is_unwritten:
                    joins = runs and runs[-1].stop == first
                    runs.append(range(runs.pop().start if joins else first, at))
            at = stop
        return runs

    def _marks(self, address: int, size: int) -> bytes:
        layout, tables = self._heap.layout, self._tables
        owner = self._heap.read(tables.owners + address % MARKS_SIZE // layout.unit, 1)[0]
        if owner != 1 + layout.offset_of(address) // MARKS_SIZE:
            return b""
        return self._heap.read(tables.marks + address % MARKS_SIZE, size)

    def _flags(self, address: int, size: int) -> list[bool]:
        """Within one unit."""
        heap = self._heap
        unit = heap.layout.offset_of(address) // heap.layout.unit
        is_untouched = heap.read(self._tables.unmarked + unit, 1)[0]
        marks = bytes([MARK_ZERO]) * size if is_untouched else self._marks(address, size)
        if not any(marks):
            return []
        return [
            bool(mark) and self._holds(address + at, mark | MARK_OWN, byte)
            for at, (mark, byte) in enumerate(zip(marks, heap.read(address, size), strict=True))
        ]

    def _holds(self, address: int, mark: int, byte: int) -> bool:
        if mark != MARK_CHANGED:
            return byte == (0 if mark == MARK_ZERO else mark)
        number, within = divmod(address, arch.WORD_SIZE)
        entry = number % (1 << uninit.CHANGED_WORD_BITS) * size_of(ChangedWord)
        check, value, bits = read_struct(self._heap, ChangedWord, self._tables.changed + entry)
        is_its = check == address - within + value + bits & arch.WORD_MASK
        return is_its and value >> 8 * within & 0xFF == byte and bits >> 8 * within & 0xFF != 0


def unwritten_in(
    heap: HeapState, block: SlotBlock | None, address: int, size: int
) -> tuple[range, ...] | None:
    """As offsets in the block. None if that is not live, or there are no marks."""
    marks = Marks.of(heap)
    if marks is None or block is None or not block.live:
        return None
    start = heap.layout.offset_of(address) - block.offset
    return tuple(marks.unwritten(block, start, start + size))
