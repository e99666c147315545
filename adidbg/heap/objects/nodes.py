"""The objects that a walk has reached, each with the way by which it was reached."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple

from adidbg.heap.objects.memory import Extent
from adidbg.heap.objects.shapes import Container, Piece, Pointer, Shape


class Fit:
    """How much an object says about the block that it is in, best first. Not an enum, for speed."""

    STORAGE: Final = 0  # a container has allocated the block
    EXACT: Final = 1
    ELEMENTS: Final = 2  # an array of numbers or pointers, unless a struct is found to start so
    START: Final = 3  # the block starts with it, but has another size
    NONE: Final = 4


class Node:
    """An object that a pointer leads to. `via` is None if nothing says that the word is one."""

    __slots__ = ("address", "fit", "guess", "holder", "parent", "shape", "via")

    def __init__(
        self,
        parent: Node | None,
        holder: int,
        via: Pointer | Container | None,
        address: int,
        shape: Shape | None,
        fit: int,
        guess: bool,
    ) -> None:
        """`holder` is the address of the pointer or container, in the parent."""
        self.parent = parent
        self.holder = holder
        self.via = via
        self.address = address
        self.shape = shape
        self.fit = fit
        self.guess = guess  # something on the way to it is

    @property
    def anchor(self) -> int:
        """An address in its block."""
        return self.address


class Root(Node):
    """A variable, or a block that none leads to."""

    __slots__ = ("name",)

    def __init__(
        self, name: str, address: int, shape: Shape | None, fit: int = Fit.NONE, guess: bool = False
    ) -> None:
        super().__init__(None, 0, None, address, shape, fit, guess)
        self.name = name


class Start(NamedTuple):
    """A variable, and the bytes of it that may hold pointers."""

    root: Root
    extent: Extent
    second: bool = False  # a library's or a compiler's variable, whose name says less


class Element(Node):
    """One piece of a container."""

    __slots__ = ("piece", "pieces")

    via: Container

    def __init__(
        self,
        parent: Node,
        holder: int,
        via: Container,
        piece: Piece,
        pieces: Sequence[Piece],
        guess: bool,
    ) -> None:
        # Without a call to `Node`, since there may be millions.
        self.parent, self.holder, self.via = parent, holder, via
        _, self.address, self.shape, _ = piece
        self.fit, self.guess = Fit.STORAGE, guess
        self.piece, self.pieces = piece, pieces

    @property
    def anchor(self) -> int:
        return self.piece.storage
