"""Finds the address ranges that cover an address."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Generic, TypeVar

T = TypeVar("T")


class Intervals(Generic[T]):
    """Half-open ranges, which may overlap, with a value each."""

    def __init__(self, spans: Iterable[tuple[int, int, T]]) -> None:
        self._spans = sorted(spans, key=lambda span: span[0])
        self.starts = [start for start, _, _ in self._spans]
        self._reach = list(accumulate((end for _, end, _ in self._spans), max))

    def covering(self, address: int) -> Iterator[T]:
        """The latest start comes first, which for nested ranges is the innermost."""
        index = bisect_right(self.starts, address) - 1
        while index >= 0 and self._reach[index] > address:
            _, end, value = self._spans[index]
            if address < end:
                yield value
            index -= 1
