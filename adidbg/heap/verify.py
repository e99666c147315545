"""Checks the shadow against the blocks' records, and the padding of guarded blocks."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from adidbg.abi.pools import PADDING_BYTE
from adidbg.abi.state import VERSION_FREE, Span, SpanFlag
from adidbg.errors import MissingMemory
from adidbg.heap.address import HeapLayout
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.slot_index import SlotIndex
from adidbg.model import Line
from adidbg.target import Target

_ENTRY = struct.Struct("<H")
# Of a large block, so many lines are compared at either end.
_ENDS = 1 << 12


class Mismatch(NamedTuple):
    """The first wrong line of a slot."""

    address: int
    found: Line
    expected: Line
    block: SlotBlock


def _expected(layout: HeapLayout, version: int, size: int, start: int) -> int:
    """For the line at `start` in a slot. Version 0 is no live block."""
    if version and (start < size or not start):
        return layout.encode_line(version, size - start)
    return layout.encode_line(VERSION_FREE, 0)


@lru_cache(1 << 12)
def _first_wrong(
    entries: bytes, version: int, size: int, first: int, layout: HeapLayout, lazy: bool
) -> int | None:
    free = layout.encode_line(VERSION_FREE, 0)
    for line, (entry,) in enumerate(_ENTRY.iter_unpack(entries), first):
        expected = _expected(layout, version, size, line * layout.line_size)
        # A blank entry lets no pointer through, and a large block's are set only when first used.
        if entry != expected and (entry or not (lazy or expected == free)):
            return line
    return None


def _stretches(
    index: SlotIndex, target: Target, span: Span, first: int
) -> Iterator[tuple[int, int, bytes]]:
    """A slot, one of its lines, and the shadow's entries from there on."""
    heap, line_size = index.heap, index.layout.line_size
    lines = span.slot_size // line_size
    shadow, step = heap.header.shadow + span.offset // line_size * _ENTRY.size, lines * _ENTRY.size
    if not span.flags & SpanFlag.LARGE:
        data = heap.read(shadow, span.used * step)
        yield from ((first + n, 0, data[n * step : (n + 1) * step]) for n in range(span.used))
        return
    for n in range(span.used):
        for line in sorted({0, max(0, index.sizes[first + n] // line_size + 2 - _ENDS)}):
            with suppress(MissingMemory):  # a core leaves out what the records can tell
                at, count = shadow + n * step + line * _ENTRY.size, min(_ENDS, lines - line)
                yield first + n, line, target.read(at, count * _ENTRY.size)


def _all_right(index: SlotIndex, span: Span, first: int) -> bool:
    """For small blocks, which are many but have few distinct patterns in the shadow."""
    line_size = index.layout.line_size
    step = span.slot_size // line_size * _ENTRY.size
    shadow = index.heap.header.shadow + span.offset // line_size * _ENTRY.size
    entries = struct.iter_unpack(f"{step}s", index.heap.read(shadow, span.used * step))
    slots = slice(first, first + span.used)
    ways = set(zip(entries, index.live_versions[slots], index.sizes[slots], strict=True))
    return all(
        _first_wrong(way, version, size, 0, index.layout, False) is None
        for (way,), version, size in ways
    )


def shadow_mismatches(index: SlotIndex, target: Target) -> Iterator[Mismatch]:
    versions, sizes = index.live_versions, index.sizes
    layout, line_size = index.layout, index.layout.line_size
    overridden = index.heap.overridden()
    for span, first in zip(index.spans, index.first_slots, strict=False):
        lazy = bool(span.flags & SpanFlag.LARGE or index.heap.header.noaccess)
        if not lazy and _all_right(index, span, first):
            continue
        reported = None
        for slot, start, entries in _stretches(index, target, span, first):
            line = _first_wrong(entries, versions[slot], sizes[slot], start, layout, lazy)
            if line is not None and slot != reported:
                reported, block = slot, index.block(slot)
                if block.live and block.serial in overridden:
                    continue
                within = line * line_size
                (entry,) = _ENTRY.unpack_from(entries, (line - start) * _ENTRY.size)
                expected = layout.decode_line(_expected(layout, versions[slot], block.size, within))
                yield Mismatch(block.address + within, layout.decode_line(entry), expected, block)


def damaged_padding(index: SlotIndex, target: Target) -> Iterator[tuple[int, SlotBlock]]:
    """The first changed byte on each side of each live block that has guard pages."""
    page = index.layout.record.page_size
    for span, first in zip(index.spans, index.first_slots, strict=False):
        slots = range(first, first + span.used) if span.flags & SpanFlag.GUARDED else ()
        for slot in filter(index.live.__getitem__, slots):
            start = index.address(slot)
            end = start + index.sizes[slot]
            for at, size in ((start & -page, start % page), (end, -end % page)):
                with suppress(MissingMemory):
                    if rest := target.read(at, size).lstrip(bytes([PADDING_BYTE])):
                        block = index.block(slot)
                        yield block.address + at - start + size - len(rest), block
