"""Finds jump islands: bytes that nothing executes, to hold the jump that a short jump leads to."""

from collections.abc import Iterator
from typing import Final

from adidbg.arch.x86_64.encode import JUMP_SIZE, SHORT_JUMP_SIZE
from adidbg.arch.x86_64.flow import ENDS, INVALID
from adidbg.patch.text import Text

_LONGEST_STARTUP_CODE: Final = 512
_FUNCTION_ALIGNMENT: Final = 16


# The kinds of island
PADDING: Final = b"\1"  # between functions
INTERIOR: Final = b"\2"  # within one


def reach_of(short_jump: int) -> range:
    """The bytes in which an island may lie, for a short jump at this address."""
    return range(short_jump + SHORT_JUMP_SIZE - 128, short_jump + SHORT_JUMP_SIZE + 127 + JUMP_SIZE)


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def padding_among(text: Text, gap: range) -> Iterator[range]:
    """The padding in a little code without unwind tables, such as every module's crt functions."""
    if not JUMP_SIZE < len(gap) <= _LONGEST_STARTUP_CODE:
        return
    listing = text.listing(gap.start, gap.stop)
    ops, addresses = listing.ops, listing.addresses
    if any(op.flow == INVALID for op in ops):
        return
    reached = {
        *listing.targets.values(),
        *(gap.start + at for at in text.marks(gap.start, gap.stop)),
    }
    for first in (at + 1 for at, op in enumerate(ops) if op.flow in ENDS):
        end = first
        while end < len(ops) and ops[end].padding:
            end += 1
        padding = range(addresses[first], addresses[end])
        if padding.stop % _FUNCTION_ALIGNMENT == 0 and reached.isdisjoint(padding):
            yield padding


class Islands:
    def __init__(self, span: range) -> None:
        self._start, self._end = span.start, span.stop
        self._kinds = bytearray(len(span))

    def add(self, start: int, end: int, kind: bytes = INTERIOR) -> None:
        if start < end:
            self._kinds[start - self._start : end - self._start] = kind * (end - start)

    def add_padding(self, padding: range) -> None:
        self.add(padding.start, padding.stop, PADDING)

    def take(self, within: range, kind: bytes | None = None) -> int | None:
        """Without `kind`, padding is preferred."""
        if kind is None:
            island = self.take(within, PADDING)
            return self.take(within, INTERIOR) if island is None else island
        base = self._start
        low, high = max(within.start, base), min(within.stop, self._end)
        found = self._kinds.find(kind * JUMP_SIZE, low - base, high - base) if low < high else -1
        if found < 0:
            return None
        self._kinds[found : found + JUMP_SIZE] = bytes(JUMP_SIZE)
        return base + found
