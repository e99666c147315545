"""Divides a module's code into functions, and records where control may enter them."""

import mmap
from bisect import bisect_left, bisect_right
from typing import Final

from adidbg.arch.x86_64.decode import SYSCALL_BYTES, Listing, decode, is_plt_entry
from adidbg.elf.eh_frame.tables import Extents, Fde, UnwindTables
from adidbg.elf.elffile import ElfFile, Segment
from adidbg.patch.discovery import discover

# Marks. Control may arrive at an address from outside its function's own direct branches:
ENTERED: Final = 1  # by a direct branch or call
POINTED: Final = 2  # through a pointer or a jump table
LABELLED: Final = 4  # through an address that code computes

_ONE: Final = b"\1"
_ANY_TO_ONE: Final = b"\0" + b"\1" * 255  # one byte is found far faster than any of a set
_LONGEST_PADDING: Final = 64
_PLT_ENTRY_SIZE: Final = 8
_MOST_FILLINGS: Final = 1 << 12
_FILLINGS: Final[dict[bytes, bool]] = {}  # whether each is padding


def _is_padding(code: bytes) -> bool:
    known = _FILLINGS.get(code)
    if known is None:
        if len(_FILLINGS) > _MOST_FILLINGS:
            _FILLINGS.clear()
        known = _FILLINGS[code] = all(op.padding for op in decode(code, 0).ops)
    return known


class _Loaded:
    """A segment, in the form that compiled code reads fastest."""

    def __init__(self, segment: Segment) -> None:
        self.start = segment.address
        self.end = segment.end
        self.shift = segment.offset - segment.address


class Text:
    """Functions are given by index.

    If `is_shared`, processes that are forked later see each other's marks.
    """

    def __init__(self, image: ElfFile, is_shared: bool = False) -> None:
        self.image = image
        self._data = image.data
        self._loaded = [_Loaded(segment) for segment in image.segments]
        self.unwind = UnwindTables(image)
        self.segments = [range(s.address, s.end) for s in image.segments if s.executable]
        self.span = range(0)
        if self.segments:
            self.span = range(self.segments[0].start, self.segments[-1].stop)
        self._low = self.span.start
        self._high = self.span.stop
        flags = mmap.MAP_SHARED if is_shared else mmap.MAP_PRIVATE
        self._marks = mmap.mmap(-1, len(self.span) + 1, flags)
        self._interior = mmap.mmap(-1, len(self.span) + 1, flags)
        self._code_gaps: list[range] | None = None
        self._set_functions(self._disjoint(self.unwind.extents()))
        self.unproven: set[int] = set()  # the starts of functions that may not be wholly code

    def add_functions_without_tables(self) -> None:
        """Adds those that .eh_frame leaves out. Call it before anything uses a function's index."""
        found = discover(self.image, self.span, self.code_gaps())
        added = self.unwind.add(found.functions)
        # Most modules have only their start-up code here, whose padding is of more use as it is.
        bounds = list(zip(added.starts, added.ends, strict=True))
        if any(op.accesses for start, end in bounds for op in self.listing(start, end).ops):
            self.unproven = found.unproven
            extents = Extents(self.starts, self.ends, self._fdes)
            self._set_functions(extents.merged_with(added))

    def function(self, index: int) -> Fde:
        function = self._functions.get(index)
        if function is None:
            function = self.unwind.fde(self._fdes[index])
            if function.start != self.starts[index]:
                raise self.image.damaged("its unwind tables disagree with their index")
            if function.end != self.ends[index]:
                function = function._replace(end=self.ends[index])
            self._functions[index] = function
        return function

    def has(self, address: int) -> bool:
        """Whether it is in `span`."""
        return self._low <= address < self._high

    def read_some(self, address: int, size: int) -> bytes:
        """As the image's, and several times as fast when compiled."""
        for segment in self._loaded:
            if segment.start <= address < segment.end:
                end = min(address + size, segment.end)
                return self._data[address + segment.shift : end + segment.shift]
        return b""

    def extent(self, index: int) -> range:
        return range(self.starts[index], self.ends[index])

    def code_of(self, index: int) -> bytes:
        start = self.starts[index]
        return self.read_some(start, self.ends[index] - start)

    def function_at(self, address: int) -> int | None:
        index = bisect_right(self.starts, address) - 1
        return index if index >= 0 and address < self.ends[index] else None

    def listing(self, start: int, end: int) -> Listing:
        return decode(self.image.read(start, end - start), start)

    def is_plt(self, address: int) -> bool:
        return is_plt_entry(self.read_some(address, _PLT_ENTRY_SIZE))

    def is_padding(self, gap: range) -> bool:
        size = len(gap)
        return size <= _LONGEST_PADDING and _is_padding(self.read_some(gap.start, size))

    def gap_after(self, index: int) -> range:
        """From a function's end to the next function, or to the end of its segment."""
        end = self.ends[index]
        limit = self.starts[index + 1] if index + 1 < len(self.starts) else self._high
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

    def code_bounds(self) -> list[range]:
        """Each executable segment, from its first function or code area to its last."""
        known = self.code_areas() + ([range(self.starts[0], self.ends[-1])] if self.starts else [])
        low = min([area.start for area in known], default=0)
        high = max([area.stop for area in known], default=0)
        bounds = [range(max(each.start, low), min(each.stop, high)) for each in self.segments]
        return [each for each in bounds if each]

    def mark(self, address: int, mark: int) -> None:
        if self.has(address):
            self._marks[address - self._low] |= mark

    def marks(self, start: int, end: int) -> dict[int, int]:
        """By offset from `start`."""
        marks = self._marks[start - self._low : end - self._low]
        marked = marks.translate(_ANY_TO_ONE)
        found: dict[int, int] = {}
        offset = marked.find(_ONE)
        while offset >= 0:
            found[offset] = marks[offset]
            offset = marked.find(_ONE, offset + 1)
        return found

    def marks_at(self, address: int) -> int:
        return self._marks[address - self._low]

    def is_marked(self, stretch: range) -> bool:
        return any(self._marks[stretch.start - self._low : stretch.stop - self._low])

    def note_instructions(self, start: int, interior: bytes) -> None:
        """Records where the instructions of a cleanly decoded function start. See Scan."""
        offset = start - self._low
        self._interior[offset : offset + len(interior)] = interior

    def may_start_instruction(self, address: int) -> bool:
        return self.has(address) and not self._interior[address - self._low]

    def _is_code(self, start: int, end: int) -> bool:
        return any(area.start <= start < end <= area.stop for area in self.segments)

    def _set_functions(self, extents: Extents) -> None:
        self.starts = extents.starts
        self.ends = extents.ends
        self._fdes = extents.fdes
        self._functions: dict[int, Fde] = {}
        self._code_gaps = None

    def _gaps_in(self, area: range) -> list[range]:
        first = bisect_right(self.ends, area.start)
        last = max(bisect_left(self.starts, area.stop), first)
        data, shift = self._data, self.image.offset_of(area.start) - area.start
        starts, stops = [area.start, *self.ends[first:last]], [*self.starts[first:last], area.stop]
        gaps = []
        for number, start in enumerate(starts):
            stop = stops[number]
            if start < stop and (
                stop - start > _LONGEST_PADDING
                or not _is_padding(data[start + shift : stop + shift])
            ):
                gaps.append(range(start, stop))
        return gaps

    def _disjoint(self, found: Extents) -> Extents:
        """Changes `found`."""
        data, starts, ends = self._data, found.starts, found.ends
        dropped: set[int] = set()
        position = shift = segment_end = 0
        for index, start in enumerate(starts):
            end = ends[index]
            if start >= segment_end and self._is_code(start, start + 1):
                shift = self.image.offset_of(start) - start
                segment_end = next(each.stop for each in self.segments if start in each)
            if not position <= start < end <= segment_end:
                self.mark(start, ENTERED)
                dropped.add(index)
                continue
            position = end
            # glibc's clone ends its FDE before the system call, which changes stacks.
            if end < segment_end and data[end + shift] == SYSCALL_BYTES[0]:
                after = end + len(SYSCALL_BYTES)
                if data[end + shift : after + shift] == SYSCALL_BYTES and not _has(starts, end):
                    position = ends[index] = min(after, segment_end)
        return found.without(dropped)


def _has(addresses: list[int], address: int) -> bool:
    index = bisect_left(addresses, address)
    return index < len(addresses) and addresses[index] == address
