"""Decides what a pointer leads to: by its declared type, a vtable, and the size of the block."""

from collections.abc import Callable
from functools import cache, lru_cache

from adidbg.abi.operations import Family
from adidbg.arch import WORD_MASK, WORD_SIZE
from adidbg.elf.dwarf.types import Type
from adidbg.heap.objects.catalog import Catalog, shared_header
from adidbg.heap.objects.memory import SAMPLE, Extent, HeapMemory
from adidbg.heap.objects.nodes import Fit
from adidbg.heap.objects.shapes import Array, Pointer, Reach, Record, Shape

# An object's address and shape, and one of `Fit`.
Fitted = tuple[int, Shape | None, int]

_MOST_PADDING = 16


class Fitting:
    def __init__(self, catalog: Catalog, memory: HeapMemory) -> None:
        self._catalog, self._memory = catalog, memory
        self._array: Callable[..., Array] = lru_cache(1 << 12)(Array)
        self._defined = cache(self._define)
        # The objects of blocks from `make_shared`, by the pointer, its offset and the vtable.
        self._shared: dict[tuple[Pointer | None, int, int], Shape] = {}

    def of(self, pointer: Pointer | None, value: int, block: Extent) -> Fitted:
        start, size = block
        key = (pointer, value - start, self._memory.word(start)) if value != start else None
        if key and (known := self._shared.get(key)) and value + known.size <= start + size:
            return value, known, Fit.EXACT
        address, shape = self._object(pointer, value, block)
        room = start + size - address
        if shape is None or address % min(shape.size & -shape.size or 1, 4):
            return value, None, Fit.NONE
        is_array = pointer is not None and pointer.reach is Reach.ARRAY_OWNER
        if address == start:
            return address, *self._from_start(shape, start, size, is_array)
        if not 0 < shape.size <= room:
            return value, None, Fit.NONE
        # `new[]` puts the number of elements before them if they have a destructor.
        if (
            address - start <= 2 * WORD_SIZE
            and self._memory.word(address - WORD_SIZE) * shape.size == room
            and self._memory.block(start).family is Family.NEW_ARRAY
        ):
            return address, self._array(shape, room // shape.size), Fit.EXACT
        if room - shape.size < _MOST_PADDING and self._is_shared(start, address, shape):
            if key and address == value:
                self._shared[key] = shape
            return address, shape, Fit.EXACT
        return (address, shape, Fit.NONE) if shape.size > 1 else (value, None, Fit.NONE)

    def _is_shared(self, start: int, address: int, shape: Shape) -> bool:
        """Whether this is the object of a block from `make_shared`."""
        if not shared_header(self._catalog.classes.named_by(self._memory.word(start))):
            return False
        found = self._catalog.object_in(start)
        return found is None or (start + found[0], found[1].size) == (address, shape.size)

    def _object(
        self, pointer: Pointer | None, value: int, block: Extent
    ) -> tuple[int, Shape | None]:
        """The whole object, if a vtable tells."""
        catalog, word = self._catalog, self._memory.word
        start, size = block
        shape = pointer.target if pointer else None
        declared = pointer.type.target if pointer and pointer.type else None
        if declared and declared.is_opaque and shape and shape.size != size:
            shape = self._defined(declared, self._memory.origin(start)[0])
        if shape and shape.size and not shape.has_vtable:
            return value, shape
        if shape is None and value > start and shared_header(catalog.classes.named_by(word(start))):
            held = catalog.object_in(start)
            if held and start + held[0] == value:
                return value, held[1]
        vtable = word(value) if value + WORD_SIZE <= start + size else 0
        if catalog.module_at(vtable):
            # Two words below a vtable's address is the way to the start of the whole object.
            whole = value + word(vtable - 2 * WORD_SIZE) & WORD_MASK if shape else value
            kind = catalog.class_with(word(whole)) if start <= whole <= value else None
            if kind and 0 < kind.size <= start + size - whole:
                return whole, catalog.shape(kind)
        return value, shape

    def _define(self, declared: Type, stack: int) -> Shape:
        return self._catalog.shape(self._catalog.defined(declared, self._memory.heap.stack(stack)))

    def _from_start(
        self, shape: Shape, start: int, size: int, is_array: bool
    ) -> tuple[Shape | None, int]:
        if not shape.size:
            return shape, Fit.START if shape.type and shape.type.name else Fit.NONE
        count, rest = divmod(size, shape.size)
        is_record = bool(shape.type and shape.type.is_record)
        if is_array:
            return self._array(shape, count), Fit.EXACT
        if count == 1 and not rest:
            return shape, Fit.EXACT if is_record else Fit.ELEMENTS
        if isinstance(shape, Record) and shape.is_flexible and size >= shape.parts[-1].offset:
            return shape.resized(size), Fit.EXACT
        if not count:
            return (
                (shape.resized(size), Fit.START) if isinstance(shape, Record) else (None, Fit.NONE)
            )
        if rest:
            return shape, Fit.START
        family = self._memory.block(start).family
        if family is Family.NEW_ARRAY and is_record:
            return self._array(shape, count), Fit.EXACT
        if not is_record:
            sure = self._are_elements(shape, start, size, family)
            return self._array(shape, count), Fit.ELEMENTS if sure else Fit.START
        if family is Family.MALLOC and self._may_repeat(shape, start, size):
            return self._array(shape, count, guess=True), Fit.START
        return shape, Fit.START

    def _are_elements(self, shape: Shape, start: int, size: int, family: Family) -> bool:
        """A pointer to a number or a pointer may as well be to a struct's first member."""
        memory = self._memory
        if shape.size == 1:
            return memory.is_text(start, size)  # a pointer to bytes says nothing of what they hold
        if family in (Family.NEW, Family.NEW_ARRAY):
            return family is Family.NEW_ARRAY
        held = () if shape.pointers else memory.pointers(start, min(size, SAMPLE))
        return not any(memory.find(value) for _, value in held)

    def _may_repeat(self, shape: Shape, start: int, size: int) -> bool:
        """In C a struct is as often the header of a larger one, as it is an array's element."""
        if isinstance(shape, Record) and shape.is_linked:
            return False
        for place, value in self._memory.pointers(start, min(size, SAMPLE)):
            within = (place - start) % shape.size
            field = shape.field(self._memory, place - within, within)
            is_pointer = field and field.shape and (field.shape.pointers or field.shape.links)
            if not is_pointer and self._memory.find(value):
                return False
        return True
