"""Values that depend on unwritten bytes: one int for each content that those are given."""

from collections.abc import Callable
from itertools import repeat

from adidbg.abi.uninit import Use

# A tuple only if its lanes differ. The first lane is what the program really has.
Value = int | tuple[int, ...]


class Stop(Exception):
    """The emulation cannot go on, and proves nothing more."""


class Used(Exception):
    """What the program does next differs between the lanes."""

    def __init__(self, use: Use, size: int = 0) -> None:
        self.use = use
        self.size = size


def joined(lanes: tuple[int, ...]) -> Value:
    return lanes[0] if lanes.count(lanes[0]) == len(lanes) else lanes


def lift(function: Callable[..., int], *values: Value) -> Value:
    """Applies a function of ints to each lane."""
    if tuple not in map(type, values):
        return function(*values)
    return joined(tuple(map(function, *(repeat(v) if isinstance(v, int) else v for v in values))))


def real(value: Value) -> int:
    return value if isinstance(value, int) else value[0]


def known(value: Value, use: Use, size: int = 0) -> int:
    if isinstance(value, int):
        return value
    raise Used(use, size)


def mask_of(size: int) -> int:
    return (1 << 8 * size) - 1


def low(value: Value, size: int) -> Value:
    mask = (1 << 8 * size) - 1
    return value & mask if isinstance(value, int) else joined(tuple(v & mask for v in value))


def signed(value: int, size: int) -> int:
    return value - (value >> 8 * size - 1 << 8 * size)


def differing_bits(value: Value) -> int:
    bits = 0
    for lane in () if isinstance(value, int) else value:
        bits |= lane ^ real(value)
    return bits
