"""Names the fields of blocks. A block has no type, so it takes that of a pointer to it."""

from collections import deque
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from adidbg.elf.dwarf.types import Type
from adidbg.errors import MissingMemory
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.slot_index import SlotIndex, pointers_in
from adidbg.heap.stacks import StackResolver
from adidbg.heap.vtables import ClassNames
from adidbg.target import Target

# So many pointers are followed in all, and so many bytes of each block are looked at.
_BUDGET = 20_000
_BYTES = 1 << 13
_CALLERS = 8
_LONGEST = 100


class TypedPointer(NamedTuple):
    """A pointer, with an expression for it."""

    expression: str
    pointee: Type | None
    value: int


class _Typed(NamedTuple):
    expression: str
    type: Type
    start: int  # of the object, in its block


def _shortened(expression: str) -> str:
    parts = expression.split("->")
    if len(expression) <= _LONGEST or len(parts) < 6:
        return expression
    return "->".join([*parts[:2], "...", *parts[-2:]])


def _step(typed: _Typed, block_size: int, offset: int) -> tuple[str, Type | None] | None:
    """The expression for the word at an offset in the block, and what that points to."""
    kind, offset = typed.type, offset - typed.start
    if offset < 0 or not kind.size:
        return None
    # The standard library links its nodes by a base class, which is not all that they hold.
    is_array = (
        not typed.start
        and block_size > kind.size
        and block_size % kind.size == 0
        and not (kind.is_record and (kind.name or "").startswith("_"))
    )
    # Beyond the size, a field is found only in a flexible array member.
    field = kind.field(offset) if offset >= kind.size or not is_array else None
    if field and kind.is_record:
        return f"{typed.expression}->{field.path[1:]}", field.pointee
    index, within = divmod(offset, kind.size)
    field = kind.field(within) if is_array or not index else None
    return (f"{typed.expression}[{index}]{field.path}", field.pointee) if field else None


class FieldNames:
    def __init__(self, target: Target, index: SlotIndex, resolver: StackResolver) -> None:
        self._target = target
        self._index = index
        self._resolver = resolver
        self._classes = ClassNames(target, index, resolver)
        self._typed: dict[int, _Typed] = {}  # by slot
        self._types_by_site: dict[tuple[int, int], Type] = {}  # by allocation stack and size
        self._definitions: dict[tuple[str, int], Type | None] = {}

    def explore(self, roots: Iterable[TypedPointer], wanted: Collection[int]) -> None:
        """Follows pointers, shortest path first, until the `wanted` slots all have a type."""
        queue, unreached = deque(roots), set(wanted)
        for _ in range(_BUDGET):
            if not queue or not unreached:
                return
            pointer = queue.popleft()
            slot = self._index.target(pointer.value)
            if slot < 0 or (typed := self._take(slot, pointer)) is None:
                continue
            if not typed.start:
                unreached.discard(slot)
            address, size = self._index.address(slot), self._index.sizes[slot]
            with suppress(MissingMemory):
                data = self._target.read(address, min(size, _BYTES))
                found = pointers_in(self._index.layout, data, address)
                for place, value in found if len(queue) < _BUDGET else ():
                    if step := _step(typed, size, place - address):
                        queue.append(TypedPointer(_shortened(step[0]), step[1], value))

    def name(self, slot: int, offset: int) -> str | None:
        """An expression if a path was found; else `type::field`, by a similar block or a vtable."""
        block = self._index.block(slot)
        if slot in self._typed and (step := _step(self._typed[slot], block.size, offset)):
            return step[0]
        kind = self._types_by_site.get((block.allocated, block.size)) or self._class(slot, block)
        field = kind.field(offset) if kind and kind.name and kind.is_record else None
        return f"{kind.name}::{field.path[1:]}" if kind and field else None

    def _take(self, slot: int, pointer: TypedPointer) -> _Typed | None:
        """None unless the pointer tells more about the block than is known."""
        known = self._typed.get(slot)
        if known and not known.start:
            return None
        block = self._index.block(slot)
        start = self._index.layout.offset_of(pointer.value) - block.offset
        kind, expression = pointer.pointee, pointer.expression
        if kind and kind.is_opaque and kind.name:
            kind = self._definition(kind.name, block)
        actual = None if start else self._class(slot, block)
        if actual and (kind is None or actual.name != kind.name):
            kind, expression = actual, f"(({actual.name} *){expression})"
        # A pointer to bytes says nothing of what they hold.
        if kind is None or kind.size <= 1 or (known and start):
            return None
        if block.allocated and not start:
            self._types_by_site.setdefault((block.allocated, block.size), kind)
        self._typed[slot] = _Typed(expression, kind, start)
        return self._typed[slot]

    def _class(self, slot: int, block: SlotBlock) -> Type | None:
        name = self._classes.of(slot)
        if name is None:
            return None
        scoped, bracket, arguments = name.partition("<")
        return self._definition(scoped.rpartition("::")[2] + bracket + arguments, block)

    def _definition(self, name: str, block: SlotBlock) -> Type | None:
        """Whoever allocated an object knew its type."""
        key = name, block.allocated
        if key not in self._definitions:
            heap, found = self._index.heap, None
            for frame in heap.stack(block.allocated).frames[:_CALLERS]:
                module = heap.modules.get(frame.module)
                if module and not found and (variables := self._resolver.variables(module)):
                    found = variables.record_named(name, frame.pc - module.info.bias - 1)
            self._definitions[key] = found
        return self._definitions[key]
