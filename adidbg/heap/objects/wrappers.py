"""Library types that hold at most one thing: strings, optionals, functions, shared pointers."""

from collections.abc import Callable, Sequence

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.types import Type
from adidbg.heap.objects.memory import Memory
from adidbg.heap.objects.shapes import (
    Container,
    Contents,
    Field,
    Part,
    Piece,
    Pointer,
    Reach,
    Shape,
    Varying,
)
from adidbg.model import Role


class String(Container):
    """By each library's ABI, since clang leaves the definition of `std::string` to the library."""

    def __init__(self, kind: Type, *, is_gnu: bool) -> None:
        super().__init__(kind, (4 if is_gnu else 3) * WORD_SIZE)
        self._is_gnu = is_gnu
        self._pointer_at = 0 if is_gnu else 2 * WORD_SIZE

    def text(self, memory: Memory, address: int) -> tuple[int, int]:
        """Where its characters are, and how many."""
        if self._is_gnu or self._is_long(memory, address):
            return memory.word(address + self._pointer_at), memory.word(address + WORD_SIZE)
        return address + 1, memory.number(address, 1) >> 1

    def _is_long(self, memory: Memory, address: int) -> bool:
        first = memory.word(address)
        return first != address + 2 * WORD_SIZE if self._is_gnu else bool(first & 1)

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        if not self._is_long(memory, address):
            return Contents()
        start, length = self.text(memory, address)
        return Contents([Piece(start)] if memory.holds(start, length + 1) else [])

    def field(self, memory: Memory, address: int, offset: int) -> Field:
        in_use = offset == self._pointer_at and (self._is_gnu or self._is_long(memory, address))
        return Field((), self, Role.INTERNAL if in_use else Role.UNUSED)


class Choice(Varying):
    """An `optional` or a `variant`: a number in it says which part it has, if any."""

    def __init__(
        self, kind: Type, number_at: int, width: int, parts: Sequence[Part | None]
    ) -> None:
        super().__init__(kind)
        self._number_at, self._width, self._parts = number_at, width, parts

    def parts_of(self, memory: Memory, address: int) -> Sequence[Part] | None:
        number = memory.number(address + self._number_at, self._width)
        if number >= len(self._parts):
            return None
        part = self._parts[number]
        return (part,) if part else ()


class WeakPointer(Varying):
    """The control block counts the owners after its vtable; libc++ counts from -1."""

    def __init__(self, pointer: Pointer, control: "ControlBlock", expired: int) -> None:
        super().__init__(control.type)
        self._pointer, self._control, self._expired = pointer, control, expired

    def parts_of(self, memory: Memory, address: int) -> Sequence[Part]:
        control = memory.word(address + WORD_SIZE)
        owned = memory.holds(control, 2 * WORD_SIZE) and (
            memory.number(control + WORD_SIZE, 4) != self._expired
        )
        if not owned:
            return (Part(WORD_SIZE, (), self._control.of_expired),)
        return Part(0, (), self._pointer), Part(WORD_SIZE, (), self._control)

    def field(self, memory: Memory, address: int, offset: int) -> Field | None:
        found = super().field(memory, address, offset)
        return found and found._replace(role=Role.WEAK)


class ControlBlock(Container):
    """The second word of a shared or weak pointer. `make_shared` puts the object there too."""

    def __init__(self, kind: Type, *, expired: bool = False) -> None:
        super().__init__(kind, WORD_SIZE)
        self._expired = expired
        self.spare_role = Role.UNUSED if expired else Role.INTERNAL
        self.of_expired: ControlBlock = self if expired else ControlBlock(kind, expired=True)

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        control = memory.word(address)
        block = memory.find(control)
        if block is None or (
            not self._expired and memory.find(memory.word(address - WORD_SIZE)) == block
        ):
            return Contents()
        return Contents([Piece(control)])

    def storage_name(self, has_elements: bool) -> str:
        return "control block"


# Is given the object's address, and finds where its target is and its shape.
FindTarget = Callable[[Memory, int], tuple[int, Shape] | None]


class Function(Varying):
    """A `std::function`, which keeps a small target in itself and any other in a block."""

    def __init__(self, kind: Type, pointer_at: int, find: FindTarget) -> None:
        super().__init__(kind)
        self._find = find
        self._elsewhere = Part(pointer_at, (), _FunctionTarget(kind, pointer_at, find))

    def parts_of(self, memory: Memory, address: int) -> Sequence[Part] | None:
        found = self._find(memory, address)
        if found is None:
            return None
        offset = found[0] - address
        return (Part(offset, (), found[1]) if 0 <= offset < self.size else self._elsewhere,)


class _FunctionTarget(Container):
    def __init__(self, kind: Type, pointer_at: int, find: FindTarget) -> None:
        super().__init__(kind, WORD_SIZE)
        self._pointer_at, self._find = pointer_at, find

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        found = self._find(memory, address - self._pointer_at)
        if found is None or not memory.holds(found[0], found[1].size):
            return Contents()
        return Contents([Piece(memory.word(address), *found)])

    def storage_name(self, has_elements: bool) -> str:
        return "target"


def owns(shape: Shape | None) -> bool:
    """Whether a word of this shape decides how long the block that it points to lives."""
    if isinstance(shape, Pointer):
        return shape.reach in (Reach.OWNER, Reach.ARRAY_OWNER)
    return isinstance(shape, Container)
