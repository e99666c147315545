"""Defines a piece: the relocatable stubs of a function, or of a few that share jump islands."""

import marshal
from typing import Final, NamedTuple

# The version of marshal in which equal values have equal bytes. It is also the fastest.
WITHOUT_REFERENCES: Final = 2

# The entry of a function that the runtime intercepts: its Interceptor, the function's start, the
# address and length of the instructions that were moved, the address of the five-byte jump (that
# same one, or a jump island), and the stub offset of the moved instructions.
InterceptedEntry = tuple[int, int, int, int, int, int]


class Piece:
    """Offsets count from its own `hot` or `cold`, and addresses from its first function.

    A target is an address or a `symbol`. Every field can be marshalled.
    """

    def __init__(self) -> None:
        self.hot = bytearray()
        self.cold = bytearray()
        self.rows = b""
        self.alignment = 1
        # rel32 fields that hold the right value if `hot` and `cold` both start at 0:
        self.hot_to_cold: list[int] = []
        self.cold_to_hot: list[int] = []
        self.to_links: list[int] = []  # blank rel32 fields in `hot`, for the check table's address
        # Pairs of a blank rel32 field in `hot` and a target:
        self.to_original: list[int] = []
        self.to_copy: list[int] = []  # to the target's copy, if it has one
        self.copies: dict[int, int] = {}  # address: offset
        self.jumps: dict[int, int] = {}  # address of a jump to write: offset
        self.short_jumps: dict[int, int] = {}  # address: its jump island
        self.calls: dict[int, int] = {}  # address of a call's rel32: its target
        self.regions: list[tuple[int, int, int, int, int]] = []  # as PatchRegion
        self.undos: list[tuple[int, int, int, bool]] = []  # as Undo
        self.intercepted: list[InterceptedEntry] = []
        self.sites = 0
        self.checked = 0
        self.lacks_islands = False  # some site or entry had no room for a jump

    def to_bytes(self) -> bytes:
        """In two parts, since the linker needs each at a different time."""
        counts = self.sites, self.checked
        contents = self.hot, self.cold, self.rows, self.alignment, counts
        entries = self.copies, self.intercepted, self.undos
        fields = self.hot_to_cold, self.cold_to_hot, self.to_links, self.to_original, self.to_copy
        edits = self.jumps, self.short_jumps, self.calls, self.regions
        first = marshal.dumps((contents, entries), WITHOUT_REFERENCES)
        second = marshal.dumps((fields, edits), WITHOUT_REFERENCES)
        return first + second + len(first).to_bytes(4, "little")


def load_contents(data: bytes) -> Piece:
    """What is needed to lay the piece out."""
    piece = Piece()
    contents, entries = marshal.loads(data)
    hot, cold, piece.rows, piece.alignment, (piece.sites, piece.checked) = contents
    piece.hot += hot
    piece.cold += cold
    piece.copies, piece.intercepted, piece.undos = entries
    return piece


def load_references(data: bytes) -> Piece:
    """What is needed to link it, once all pieces have their places."""
    piece = Piece()
    fields, edits = marshal.loads(data[int.from_bytes(data[-4:], "little") :])
    piece.hot_to_cold, piece.cold_to_hot, piece.to_links, piece.to_original, piece.to_copy = fields
    piece.jumps, piece.short_jumps, piece.calls, piece.regions = edits
    return piece


class PlacedPiece(NamedTuple):
    """A piece in one module."""

    data: bytes  # as bytes, it takes a tenth of the room
    start: int  # the address of its first function
    targets: list[int]  # the address of each symbol
