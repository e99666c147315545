"""Checks the shadow against the blocks' records, and the padding of guarded blocks."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from adidbg.abi.pools import PADDING_BYTE
from adidbg.abi.state import VERSION_FREE, Span, SpanFlag
from adidbg.errors import MissingMemory
from adidbg.heap.address import encode_line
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


def _entry(version: int, valid: int) -> bytes:
    return _ENTRY.pack(encode_line(version, valid))


def _expected(version: int, size: int, start: int) -> bytes | None:
    """For the line at `start` in a slot. None if it must let no pointer through.

    Version 0 is no live block.
    """
    inside = version and (start < size or not start)
    return _entry(version, size - start) if inside else None


def _is_right(entry: bytes, expected: bytes | None, *, lazy: bool) -> bool:
    if expected is None:
        return entry in (b"\0\0", _entry(VERSION_FREE, 0))
    return entry == expected or (lazy and entry == b"\0\0")


@lru_cache(1 << 12)
def _first_wrong(
    entries: bytes, version: int, size: int, first: int, line_size: int, lazy: bool
) -> int | None:
    for line, at in enumerate(range(0, len(entries), _ENTRY.size), first):
        expected = _expected(version, size, line * line_size)
        if not _is_right(entries[at : at + _ENTRY.size], expected, lazy=lazy):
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
        _first_wrong(way, version, size, 0, line_size, False) is None
        for (way,), version, size in ways
    )


def shadow_mismatches(index: SlotIndex, target: Target) -> Iterator[Mismatch]:
    versions, sizes = index.live_versions, index.sizes
    layout, line_size = index.layout, index.layout.line_size
    overridden = index.heap.overridden()
    for span, first in zip(index.spans, index.first_slots, strict=False):
        lazy = bool(span.flags & SpanFlag.LARGE)
        if not lazy and _all_right(index, span, first):
            continue
        reported = None
        for slot, start, entries in _stretches(index, target, span, first):
            line = _first_wrong(entries, versions[slot], sizes[slot], start, line_size, lazy)
            if line is not None and slot != reported:
                reported, block = slot, index.block(slot)
                if block.live and block.serial in overridden:
                    continue
                within = line * line_size
                expected = _expected(versions[slot], block.size, within) or _entry(VERSION_FREE, 0)
                yield Mismatch(
                    block.address + within,
                    layout.decode_line(
                        _ENTRY.unpack_from(entries, (line - start) * _ENTRY.size)[0]
                    ),
                    layout.decode_line(_ENTRY.unpack(expected)[0]),
                    block,
                )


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
