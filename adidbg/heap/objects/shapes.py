"""Shapes: the parts of an object as its user thinks of them, and which of them are pointers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.types import Type
from adidbg.heap.objects.memory import Memory
from adidbg.model import Role

# The steps from an object to a part of it, such as (".items", "[2]"). `names.py` has the kinds.
Path = tuple[str, ...]
LIBRARY = ".<library>"  # the step to any private member of the standard library's

# An array of more elements is searched for pointers, instead of having each listed.
_FLATTENED = 16


class Part(NamedTuple):
    offset: int
    path: Path
    shape: Shape


class Field(NamedTuple):
    """What has a word of an object."""

    path: Path
    shape: Shape | None = None  # None if no member has it
    role: Role | None = None
    guess: bool = False

    def after(self, path: Path) -> Field:
        return Field(path + self.path, self.shape, self.role, self.guess)


def unnamed(offset: int) -> Field:
    return Field((f".({offset:+})",))


class Shape:
    """By itself, a number, or something of which nothing is known."""

    # Pointers are followed at once. What the other links hold depends on the object.
    pointers: Sequence[tuple[int, Pointer]] = ()
    links: Sequence[tuple[int, Shape]] = ()
    has_vtable = False

    def __init__(self, kind: Type | None, size: int | None = None) -> None:
        self.type = kind
        self.size = kind.size if kind and size is None else size or 0

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        """For the word that is `offset` bytes into the object; None if that fits no member."""
        fits = memory.names_bytes or (not offset and self.size == WORD_SIZE)
        return Field((), self) if fits else None


class Reach(Enum):
    """How a pointer leads to its object."""

    PLAIN = "plain"
    REFERENCE = "reference"
    OWNER = "owner"  # a smart pointer to one object
    ARRAY_OWNER = "array owner"
    WEAK = "weak"


class Pointer(Shape):
    def __init__(
        self, kind: Type | None, find_target: Callable[[], Shape | None], reach: Reach = Reach.PLAIN
    ) -> None:
        """The target is found late, since types refer to each other, and most are never needed."""
        super().__init__(kind, WORD_SIZE)
        self.reach = reach
        self.pointers = ((0, self),)
        self._find_target = find_target

    @cached_property
    def target(self) -> Shape | None:
        return self._find_target()

    @cached_property
    def exact_size(self) -> int | None:
        """A block of this size that it points to is sure to be its target."""
        shape = self.target
        if shape and shape.type and shape.type.is_record and not shape.has_vtable:
            return None if self.reach in (Reach.ARRAY_OWNER, Reach.WEAK) else shape.size or None
        return None

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        return None if offset else Field((), self, Role.WEAK if self.reach is Reach.WEAK else None)


class Record(Shape):
    """A struct or class. `gap` is the role of the bytes that are in no part."""

    def __init__(
        self,
        kind: Type | None,
        parts: Sequence[Part],
        size: int | None = None,
        gap: Role | None = None,
    ) -> None:
        super().__init__(kind, size)
        self.parts = parts
        self.pointers = [(p.offset + at, each) for p in parts for at, each in p.shape.pointers]
        self.links = [(p.offset + at, each) for p in parts for at, each in p.shape.links]
        self.has_vtable = any(
            not part.offset and (part.shape.has_vtable or "".join(part.path).startswith("._vptr"))
            for part in parts
        )
        self.is_resized = False
        self._gap = gap
        self._resized: dict[int, Record] = {}

    @cached_property
    def is_flexible(self) -> bool:
        """Whether it ends in an array that is as long as its block allows."""
        last = self.parts[-1].shape if self.parts else None
        return isinstance(last, Array) and last.count <= 1 and last.element.size > 0

    @cached_property
    def is_linked(self) -> bool:
        """Whether it points to its own type, as the node of a list or tree does."""
        targets = (each.type.target for _, each in self.pointers if each.type)
        return any(each and self.type and each.name == self.type.name for each in targets)

    def wraps(self, inner: Shape | None) -> bool:
        """Whether a struct of that type fills it, as a base or a member."""
        return any(
            isinstance(shape, Record)
            and shape.size == self.size
            and (shape is inner or shape.wraps(inner))
            for _, _, shape in self.parts
        )

    def resized(self, size: int) -> Record:
        """Without the parts that do not fit, and with its flexible array as long as does."""
        if size not in self._resized:
            parts = [part for part in self.parts if part.offset + part.shape.size <= size]
            if self.is_flexible and isinstance((last := self.parts[-1]).shape, Array):
                count = max(size - last.offset, 0) // last.shape.element.size
                array = last._replace(shape=Array(last.shape.element, count))
                parts = [*(part for part in parts if part is not last), array]
            self._resized[size] = Record(self.type, parts, size, self._gap)
            self._resized[size].is_resized = True
        return self._resized[size]

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        found = _field_among(self.parts, memory, address, offset)
        return found or (Field((), self, self._gap) if self._gap else None)


def _field_among(parts: Sequence[Part], memory: Memory, address: int, offset: int) -> Field | None:
    for start, path, shape in parts:
        # A base's virtual bases may lie beyond it.
        reaches = offset < start + shape.size or isinstance(shape, WithVirtualBases)
        inside = start <= offset and reaches
        if inside and (inner := shape.field(memory, address + start, offset - start)):
            return inner.after(path)
    return None


class Array(Shape):
    """`first` is its first element's index. If it is a `guess`, there may be only that one."""

    def __init__(self, element: Shape, count: int, first: int = 0, *, guess: bool = False) -> None:
        super().__init__(None, element.size * count)
        self.element, self.count, self.first, self.guess = element, count, first, guess
        if count == 1:
            self.pointers, self.links = element.pointers, element.links
        elif count and (element.pointers or element.links):
            self.links = ((0, self),)

    @property
    def is_long(self) -> bool:
        return self.count > _FLATTENED

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        if not 0 <= offset < self.size:
            return None
        index, within = divmod(offset, self.element.size)
        step = (f"[{self.first + index}]",)
        if self.element.size == 1:
            return Field(step)
        inner = self.element.field(memory, address + offset - within, within)
        if self.guess and index:
            return inner.after(step)._replace(guess=True) if inner and inner.shape else None
        return (inner or unnamed(within)).after(step)


class Union(Shape):
    """Nothing says which member is in use, so the block that a pointer leads to must decide."""

    def __init__(self, kind: Type, parts: Sequence[Part]) -> None:
        super().__init__(kind)
        self.parts = parts
        if any(part.shape.pointers or part.shape.links for part in parts):
            self.links = ((0, self),)

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        block = memory.find(value := memory.word(address + offset))
        size = block[1] if block and block[0] == value else None

        def fit(field: Field) -> int:
            if isinstance(field.shape, Pointer):
                return 3 if field.shape.target and field.shape.target.size == size else 2
            return field.role is not None

        found = [_field_among((part,), memory, address, offset) for part in self.parts]
        ranked = sorted(filter(None, found), key=fit, reverse=True)
        if len(ranked) > 1 and fit(ranked[1]) == fit(ranked[0]):
            return ranked[0]._replace(guess=True)
        return ranked[0] if ranked else None


class Varying(Shape):
    """An object whose own bytes say which parts it has, as those of a `std::variant` do."""

    def __init__(self, kind: Type | None, size: int | None = None) -> None:
        super().__init__(kind, size)
        self.links = ((0, self),)

    def parts_of(self, memory: Memory, address: int) -> Sequence[Part] | None:
        """None if they cannot be told."""
        raise NotImplementedError

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        parts = self.parts_of(memory, address)
        if parts is None:
            return Field((), self, Role.INTERNAL)
        return _field_among(parts, memory, address, offset) or Field((), self, Role.UNUSED)


class WithVirtualBases(Varying):
    """The bases' own virtual bases are found from them in turn."""

    def __init__(self, own: Record, bases: Sequence[tuple[int, Shape]]) -> None:
        super().__init__(own.type, own.size)
        self.has_vtable = True
        self._own, self._bases = own, bases

    def parts_of(self, memory: Memory, address: int) -> Sequence[Part]:
        vtable = memory.word(address)
        bases = [Part(memory.word(vtable - below), (), base) for below, base in self._bases]
        sound = (part for part in bases if memory.holds(address, part.offset + WORD_SIZE))
        return [Part(0, (), self._own), *sound]

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        return _field_among(self.parts_of(memory, address), memory, address, offset)


class Piece(NamedTuple):
    """Memory that a container has allocated, and the elements in it."""

    storage: int
    address: int = 0
    shape: Shape | None = None  # None if it has no elements
    position: int = 0  # in the container's order


class Contents(NamedTuple):
    pieces: Sequence[Piece] = ()
    sound: bool = True  # otherwise its links or its size are wrong, and the pieces are a guess


class Container(Shape):
    """An object whose elements are in other blocks."""

    spare_role = Role.INTERNAL  # of the words in those blocks that are in no element

    def __init__(self, kind: Type | None, size: int | None = None) -> None:
        super().__init__(kind, size)
        self.links = ((0, self),)

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        """Up to about `limit` pieces."""
        raise NotImplementedError

    def storage_name(self, has_elements: bool) -> str:
        """What its block is called, after the container's type."""
        return "storage"

    def may_have_elements(self, size: int) -> bool:
        """For a block of its own, of which only the size is known."""
        return True

    def element(self, memory: Memory, pieces: Sequence[Piece], piece: Piece, path: Path) -> Path:
        """The path from the container, given that from a piece's shape."""
        return path

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        return Field((), self, Role.INTERNAL)
