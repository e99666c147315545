"""Defines a piece: the relocatable stubs of a function, or of a few that share jump islands."""

import marshal
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Final, NamedTuple

# The entry of a function that the runtime intercepts: its Interceptor, the function's start, the
# address and length of the instructions that were moved, the address of the five-byte jump (that
# same one, or a jump island), and the stub offset of the moved instructions.
InterceptedEntry = tuple[int, int, int, int, int, int]


@dataclass(slots=True)
class Piece:
    """Offsets count from its own `hot` or `cold`, and addresses from its first function.

    A target is an address or a `symbol`. Every field can be marshalled.
    """

    hot: bytearray = field(default_factory=bytearray)
    cold: bytearray = field(default_factory=bytearray)
    rows: bytes = b""
    alignment: int = 1
    # rel32 fields that hold the right value if `hot` and `cold` both start at 0:
    hot_to_cold: list[int] = field(default_factory=list)
    cold_to_hot: list[int] = field(default_factory=list)
    # Pairs of a blank rel32 field in `hot` and a target:
    to_original: list[int] = field(default_factory=list)
    to_copy: list[int] = field(default_factory=list)  # to the target's copy, if it has one
    copies: dict[int, int] = field(default_factory=dict)  # address: offset
    jumps: dict[int, int] = field(default_factory=dict)  # address of a jump to write: offset
    short_jumps: dict[int, int] = field(default_factory=dict)  # address: its jump island
    calls: dict[int, int] = field(default_factory=dict)  # address of a call's rel32: its target
    regions: list[tuple[int, int, int, int, int]] = field(default_factory=list)  # as PatchRegion
    undos: list[tuple[int, int, int, bool]] = field(default_factory=list)  # as Undo
    intercepted: list[InterceptedEntry] = field(default_factory=list)
    sites: int = 0
    checked: int = 0
    lacks_islands: bool = False  # some site or entry had no room for a jump

    def to_bytes(self) -> bytes:
        return marshal.dumps(_values_of(self))


_values_of: Final = attrgetter(*(each.name for each in fields(Piece)))


def load_piece(data: bytes) -> Piece:
    hot, cold, *rest = marshal.loads(data)
    return Piece(bytearray(hot), bytearray(cold), *rest)


class PlacedPiece(NamedTuple):
    """A piece in one module."""

    data: bytes  # as bytes, it takes a tenth of the room
    start: int  # the address of its first function
    targets: list[int]  # the address of each symbol
