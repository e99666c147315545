"""Chooses the contents that a look-ahead tries for the unwritten bytes of a load."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from adidbg.arch.x86_64.emulator.lanes import Value, joined, lift
from adidbg.arch.x86_64.emulator.machine import Comparison

_MOST_EQUALITIES = 6


class Contents:
    """Each is the whole of the loaded bytes as one number. The first is the real one."""

    def __init__(self, real: int, bits: bytes, others: Sequence[int]) -> None:
        self._bits = bits
        self._lanes = [real, *others]
        mask = int.from_bytes(bits, "little")
        self.value = joined(tuple(real & ~mask | lane & mask for lane in self._lanes))

    @classmethod
    def typical(cls, real: int, bits: bytes) -> "Contents":
        """0, -1, 1, large and positive with each byte different, and spaces."""
        starts = bytes(bool(byte and not (at and bits[at - 1])) for at, byte in enumerate(bits))
        texts = starts, bytes(range(0x41, 0x41 + len(bits))), b" " * len(bits)
        return cls(real, bits, [0, -1, *(int.from_bytes(text, "little") for text in texts)])

    def for_equalities(self, comparisons: Sequence[Comparison]) -> "Contents":
        """Guesses at those that make these comparisons equal, which none of ours did."""
        real = self._lanes[0]
        moves = (each.distance << 8 * self.source_of(each.value) for each in comparisons)
        guesses = [real + move for move in dict.fromkeys(moves)]
        return Contents(real, self._bits, guesses[:_MOST_EQUALITIES])

    def source_of(self, value: Value) -> int:
        """The loaded byte that is the value's lowest, or else the first that is unwritten."""
        lowest = lift(0xFF.__and__, value)
        unwritten = [at for at, bits in enumerate(self._bits) if bits]
        same = (at for at in unwritten if self.byte(at) == lowest)
        return next(same, unwritten[0])

    def byte(self, at: int) -> Value:
        return lift(lambda lane: lane >> 8 * at & 0xFF, self.value)

    def pieces(self, address: int, width: int) -> Iterator[tuple[int, "Contents"]]:
        """Each aligned run of unwritten bytes by itself, with its first byte."""
        places = range(len(self._bits))
        for (is_unwritten, _), run in groupby(
            places, lambda at: (bool(self._bits[at]), (address + at) // width)
        ):
            inside = list(run)
            bits = bytes(self._bits[at] if at in inside else 0 for at in places)
            if is_unwritten:
                yield inside[0], Contents(self._lanes[0], bits, self._lanes[1:])
