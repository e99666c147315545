"""Divides a module's code into functions, and records where control may enter them."""

import mmap
import re
from bisect import bisect_left, bisect_right
from functools import lru_cache

from adidbg.arch.x86_64.decode import SYSCALL_BYTES, Listing, decode, is_plt_entry
from adidbg.elf.eh_frame.tables import Extent, Fde, UnwindTables
from adidbg.elf.elffile import ElfFile
from adidbg.patch.discovery import discover

# Marks. Control may arrive at an address from outside its function's own direct branches:
ENTERED = 1  # by a direct branch or call
POINTED = 2  # through a pointer or a jump table
LABELLED = 4  # through an address that code computes

_MARKED = re.compile(b"\1")
_ANY_TO_ONE = b"\0" + b"\1" * 255  # one byte is found far faster than any of a set
_LONGEST_PADDING = 64
_PLT_ENTRY_SIZE = 8


@lru_cache(maxsize=1 << 10)
def _is_padding(code: bytes) -> bool:
    return all(op.padding for op in decode(code, 0).ops)


class Text:
    """Functions are given by index.

    The marks are shared memory, so that worker processes see what is found after they start.
    """

    def __init__(self, image: ElfFile) -> None:
        self.image = image
        self.unwind = UnwindTables(image)
        self.segments = [range(s.address, s.end) for s in image.segments if s.executable]
        self.span = range(0)
        if self.segments:
            self.span = range(self.segments[0].start, self.segments[-1].stop)
        self._marks = mmap.mmap(-1, len(self.span) + 1)
        self._interior = mmap.mmap(-1, len(self.span) + 1)
        self._code_gaps: list[range] | None = None
        self._set_functions(self._disjoint(self.unwind.extents()))
        self.unproven: set[int] = set()  # the starts of functions that may not be wholly code

    def add_functions_without_tables(self) -> None:
        """Adds those that .eh_frame leaves out. Call it before anything uses a function's index."""
        found = discover(self.image, self.span, self.code_gaps())
        added = self.unwind.add(found.functions)
        # Most modules have only their start-up code here, whose padding is of more use as it is.
        if any(op.accesses for start, end, _ in added for op in self.listing(start, end).ops):
            self.unproven = found.unproven
            self._set_functions(sorted(self._extents + added))

    def function(self, index: int) -> Fde:
        function = self._functions.get(index)
        if function is None:
            start, end, address = self._extents[index]
            function = self.unwind.fde(address)
            if function.start != start:
                raise self.image.damaged("its unwind tables disagree with their index")
            if function.end != end:
                function = function._replace(end=end)
            self._functions[index] = function
        return function

    def extent(self, index: int) -> range:
        return range(self.starts[index], self.ends[index])

    def code_of(self, index: int) -> bytes:
        start = self.starts[index]
        return self.image.read(start, self.ends[index] - start)

    def function_at(self, address: int) -> int | None:
        index = bisect_right(self.starts, address) - 1
        return index if index >= 0 and address < self.ends[index] else None

    def listing(self, start: int, end: int) -> Listing:
        return decode(self.image.read(start, end - start), start)

    def is_plt(self, address: int) -> bool:
        return is_plt_entry(self.image.read_some(address, _PLT_ENTRY_SIZE))

    def is_padding(self, gap: range) -> bool:
        return len(gap) <= _LONGEST_PADDING and _is_padding(self.image.read(gap.start, len(gap)))

    def gap_after(self, index: int) -> range:
        """From a function's end to the next function, or to the end of its segment."""
        end = self.ends[index]
        limit = self.starts[index + 1] if index + 1 < len(self.starts) else self.span.stop
        for segment in self.segments:
            if end <= segment.stop < limit:
                limit = segment.stop
        return range(end, limit)

    def code_gaps(self) -> list[range]:
        """The code that no function covers, other than padding, in order."""
        if self._code_gaps is None:
            self._code_gaps = []
            for area in sorted(self.code_areas(), key=lambda area: area.start):
                self._code_gaps += self._gaps_in(area)
        return self._code_gaps

    def code_areas(self) -> list[range]:
        """The executable segments, less the constants that some linkers put in them."""
        areas = self.image.code_sections
        if not areas:
            areas = self.segments
            if self.starts and any(self.image.eh_frame_hdr in area for area in areas):
                areas = [range(self.starts[0], self.ends[-1])]
        return [area for area in areas if self._is_code(area.start, area.stop)]

    def mark(self, address: int, mark: int) -> None:
        if address in self.span:
            self._marks[address - self.span.start] |= mark

    def marks(self, start: int, end: int) -> dict[int, int]:
        """By offset from `start`."""
        marks = self._marks[start - self.span.start : end - self.span.start]
        offsets = map(re.Match.start, _MARKED.finditer(marks.translate(_ANY_TO_ONE)))
        return {offset: marks[offset] for offset in offsets}

    def marks_at(self, address: int) -> int:
        return self._marks[address - self.span.start]

    def is_marked(self, stretch: range) -> bool:
        return any(self._marks[stretch.start - self.span.start : stretch.stop - self.span.start])

    def note_instructions(self, start: int, interior: bytes) -> None:
        """Records where the instructions of a cleanly decoded function start. See Scan."""
        offset = start - self.span.start
        self._interior[offset : offset + len(interior)] = interior

    def may_start_instruction(self, address: int) -> bool:
        return address in self.span and not self._interior[address - self.span.start]

    def _is_code(self, start: int, end: int) -> bool:
        return any(area.start <= start < end <= area.stop for area in self.segments)

    def _set_functions(self, extents: list[Extent]) -> None:
        self._extents = extents
        self.starts = [extent[0] for extent in extents]
        self.ends = [extent[1] for extent in extents]
        self._functions: dict[int, Fde] = {}
        self._code_gaps = None

    def _gaps_in(self, area: range) -> list[range]:
        first = bisect_right(self.ends, area.start)
        last = max(bisect_left(self.starts, area.stop), first)
        data, shift = self.image.data, self.image.offset_of(area.start) - area.start
        starts, stops = [area.start, *self.ends[first:last]], [*self.starts[first:last], area.stop]
        return [
            range(start, stop)
            for start, stop in zip(starts, stops, strict=True)
            if start < stop
            and (
                stop - start > _LONGEST_PADDING
                or not _is_padding(data[start + shift : stop + shift])
            )
        ]

    def _disjoint(self, found: list[Extent]) -> list[Extent]:
        kept = []
        data, starts = self.image.data, {extent[0] for extent in found}
        position = shift = segment_end = 0
        for extent in found:
            start, end, fde = extent
            if start >= segment_end and self._is_code(start, start + 1):
                shift = self.image.offset_of(start) - start
                segment_end = next(each.stop for each in self.segments if start in each)
            if not position <= start < end <= segment_end:
                self.mark(start, ENTERED)
                continue
            position = end
            # glibc's clone ends its FDE before the system call, which changes stacks.
            after = end + len(SYSCALL_BYTES)
            if data[end + shift : after + shift] == SYSCALL_BYTES and end not in starts:
                position = min(after, segment_end)
            kept.append(extent if position == end else (start, position, fde))
        return kept
