"""Divides a module's code into functions, and records where control may enter them."""

import mmap
import re
from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache

from adidbg.arch.x86_64.decode import SYSCALL_BYTES, Listing, decode, is_plt_entry
from adidbg.elf.eh_frame.tables import Fde, UnwindTables
from adidbg.elf.elffile import ElfFile
from adidbg.patch.discovery import discover

# Marks. Control may arrive at an address from outside its function's own direct branches:
ENTERED = 1  # by a direct branch or call, or because a function starts there
POINTED = 2  # through a pointer or a jump table
LABELLED = 4  # through an address that code computes

_MARKED = re.compile(b"\1")
_ANY_TO_ONE = b"\0" + b"\1" * 255  # one byte is found far faster than any of a set
_LONGEST_PADDING = 64
_PLT_ENTRY_SIZE = 8
_KEPT_INSTRUCTIONS = 800_000  # in each process, at about 70 bytes each


@lru_cache(maxsize=1 << 10)
def _is_padding(code: bytes) -> bool:
    return all(op.padding for op in decode(code, 0).ops)


class Text:
    """The marks are shared memory, so that worker processes see what is found after they start."""

    def __init__(self, image: ElfFile) -> None:
        self.image = image
        self.unwind = UnwindTables(image)
        self.segments = [range(s.address, s.end) for s in image.segments if s.executable]
        self.span = range(0)
        if self.segments:
            self.span = range(self.segments[0].start, self.segments[-1].stop)
        self._marks = mmap.mmap(-1, len(self.span) + 1)
        self._interior = mmap.mmap(-1, len(self.span) + 1)
        self.functions = list(self._disjoint(self.unwind.functions()))
        self._starts = [function.start for function in self.functions]
        self._listings: dict[int, Listing] = {}
        self._kept = 0
        self.unproven: set[int] = set()  # the starts of functions that may not be wholly code

    def add_functions_without_tables(self) -> None:
        """Adds those that .eh_frame leaves out. Call it before anything uses a function's index."""
        gaps = [gap for gap in self.gaps() if not self.is_padding(gap)]
        found = discover(self.image, self.span, sorted(gaps, key=lambda gap: gap.start))
        added = self.unwind.add(found.functions)
        # Most modules have only their start-up code here, whose padding is of more use as it is.
        if any(op.accesses for fde in added for op in self.listing(fde.start, fde.end).ops):
            self.unproven = found.unproven
            self.functions = sorted(self.functions + added)
            self._starts = [function.start for function in self.functions]
            for fde in added:
                self.mark(fde.start, ENTERED)

    def function_at(self, address: int) -> int | None:
        index = bisect_right(self._starts, address) - 1
        return index if index >= 0 and address < self.functions[index].end else None

    def listing(self, start: int, end: int) -> Listing:
        return decode(self.image.read(start, end - start), start)

    def function_listing(self, index: int) -> Listing:
        listing = self._listings.get(index)
        if listing is None:
            listing = self.listing(self.functions[index].start, self.functions[index].end)
            if self._kept < _KEPT_INSTRUCTIONS:
                self._kept += len(listing.ops)
                self._listings[index] = listing
        return listing

    def is_plt(self, address: int) -> bool:
        return is_plt_entry(self.image.read_some(address, _PLT_ENTRY_SIZE))

    def is_padding(self, gap: range) -> bool:
        return len(gap) <= _LONGEST_PADDING and _is_padding(self.image.read(gap.start, len(gap)))

    def gap_after(self, index: int) -> range:
        """From a function's end to the next function, or to the end of its segment."""
        end = self.functions[index].end
        limits = [segment.stop for segment in self.segments if end - 1 in segment]
        return range(end, min(limits + self._starts[index + 1 : index + 2]))

    def gaps(self) -> list[range]:
        """The code that no function covers."""
        found = []
        for area in self.code_areas():
            position = area.start
            first = max(bisect_right(self._starts, area.start) - 1, 0)
            for function in self.functions[first : bisect_right(self._starts, area.stop - 1)]:
                found.append(range(position, function.start))
                position = max(position, function.end)
            found.append(range(position, area.stop))
        return [gap for gap in found if gap]

    def code_areas(self) -> list[range]:
        """The executable segments, less the constants that some linkers put in them."""
        areas = self.image.code_sections
        if not areas:
            areas = self.segments
            if self.functions and any(self.image.eh_frame_hdr in area for area in areas):
                areas = [range(self.functions[0].start, self.functions[-1].end)]
        return [area for area in areas if self._is_code(area.start, area.stop)]

    def mark(self, address: int, mark: int) -> None:
        if address in self.span:
            self._marks[address - self.span.start] |= mark

    def marks(self, start: int, end: int) -> dict[int, int]:
        marks = self._marks[start - self.span.start : end - self.span.start]
        offsets = map(re.Match.start, _MARKED.finditer(marks.translate(_ANY_TO_ONE)))
        return {start + offset: marks[offset] for offset in offsets}

    def marks_at(self, address: int) -> int:
        return self._marks[address - self.span.start]

    def is_marked(self, stretch: range) -> bool:
        return any(self._marks[stretch.start - self.span.start : stretch.stop - self.span.start])

    def note_instructions(self, addresses: list[int]) -> None:
        """Records where the instructions of a cleanly decoded function start."""
        start, end = addresses[0], addresses[-1]
        interior = bytearray(b"\1") * (end - start + 1)
        for address in addresses:
            interior[address - start] = 0
        self._interior[start - self.span.start : end - self.span.start] = interior[:-1]

    def may_start_instruction(self, address: int) -> bool:
        return address in self.span and not self._interior[address - self.span.start]

    def _is_code(self, start: int, end: int) -> bool:
        return any(area.start <= start < end <= area.stop for area in self.segments)

    def _disjoint(self, found: list[Fde]) -> Iterator[Fde]:
        starts = {fde.start for fde in found}
        position = 0
        for fde in found:
            self.mark(fde.start, ENTERED)
            if fde.start < position or not self._is_code(fde.start, fde.end):
                continue
            # glibc's clone ends its FDE before the system call, which changes stacks.
            after = self.image.read_some(fde.end, len(SYSCALL_BYTES))
            cut_short = after == SYSCALL_BYTES and fde.end not in starts
            position = fde.end + len(SYSCALL_BYTES) if cut_short else fde.end
            yield fde._replace(end=position) if cut_short else fde
