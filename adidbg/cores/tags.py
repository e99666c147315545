"""Reads the tags in a core's PT_AARCH64_MEMTAG_MTE segments."""

import os
from bisect import bisect_right
from collections.abc import Sequence

from adidbg.elf.corefile import TAGGED_PER_BYTE, Load
from adidbg.errors import LostMemory
from adidbg.memory_tags import GRANULE, MemoryTags
from adidbg.target import MIN_PAGE

_LOW, _HIGH = bytes(byte & 15 for byte in range(256)), bytes(byte >> 4 for byte in range(256))


def tags_in(fd: int, segments: Sequence[Load]) -> MemoryTags | None:
    whole = [each for each in segments if not (each.start | each.end) % MIN_PAGE]
    starts = [each.start for each in whole]

    def read(address: int, count: int) -> bytes:
        parts = []
        while count:
            segment = whole[bisect_right(starts, address) - 1]
            taken = (
                min(count, (segment.end - address) // GRANULE) if address < segment.end else count
            )
            parts.append(unpack(segment, address, taken))
            address, count = address + taken * GRANULE, count - taken
        return b"".join(parts)

    def unpack(segment: Load, address: int, count: int) -> bytes:
        """A byte has the tags of two granules, the first in its low half."""
        skipped = address // GRANULE % 2
        size = (skipped + count + 1) // 2
        packed = os.pread(fd, size, segment.offset + (address - segment.start) // TAGGED_PER_BYTE)
        if len(packed) < size:
            raise LostMemory(
                f"the core is truncated, and has lost the tags at {address:#x}",
                "get a whole core: raise `ulimit -c`, or copy it again",
            )
        tags = bytearray(2 * size)
        tags[::2], tags[1::2] = packed.translate(_LOW), packed.translate(_HIGH)
        return bytes(tags[skipped : skipped + count])

    # `mprotect` and `madvise` split a heap's mapping.
    ranges: list[range] = []
    for each in whole:
        start = ranges.pop().start if ranges and ranges[-1].stop == each.start else each.start
        ranges.append(range(start, each.end))
    return MemoryTags(ranges, read) if whole else None
