"""Guesses what a block is from the code that allocated it: its results, locals and classes."""

from collections.abc import Iterator
from functools import cache

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.types import Type
from adidbg.elf.variables import Call
from adidbg.heap.evidence import RawStack
from adidbg.heap.objects.catalog import STANDARD, Catalog, is_system
from adidbg.heap.objects.library import library_shape
from adidbg.heap.objects.memory import HeapMemory
from adidbg.heap.objects.shapes import Array, Container, Pointer, Reach, Shape

_FRAMES = 16


def _is_struct(shape: Shape | None, size: int) -> bool:
    return bool(shape and shape.size == size and shape.type and shape.type.is_record)


class Origins:
    def __init__(self, catalog: Catalog, memory: HeapMemory) -> None:
        self._catalog, self._memory = catalog, memory
        self._shape = cache(self._find_shape)
        self.container = cache(self._find_container)

    def shape(self, start: int, stack: int, size: int) -> Shape | None:
        """What the block was allocated as: a struct, or an array of numbers or pointers."""
        shape = self._shape(stack, size)
        # A string may have any struct's size.
        is_telling = shape is not None and shape.pointers and size > 2 * WORD_SIZE
        return None if is_telling and self._memory.is_text(start, size) else shape

    def _calls(self, stack: int) -> Iterator[tuple[Call, int | None] | None]:
        """Innermost first, each with its line; None for a frame of which nothing is known."""
        catalog = self._catalog
        for frame in self._memory.heap.stack(stack).frames[:_FRAMES] if stack else ():
            module = catalog.modules.get(frame.module)
            variables = module and not is_system(module) and catalog.resolver.variables(module)
            calls = variables.calls(frame.pc - module.info.bias - 1) if module and variables else []
            if not calls:
                yield None
                continue
            places = catalog.resolver.resolve(RawStack(0, (frame,)), catalog.modules).frames
            lines = [each.line for each in places] if len(places) == len(calls) else None
            yield from zip(calls, lines or [None] * len(calls), strict=True)

    def _find_shape(self, stack: int, size: int) -> Shape | None:
        """Goes outwards for as long as each function may have returned the block."""
        in_library = False
        for call, line in filter(None, self._calls(stack)):
            result = self._pointer(call.result)
            if call.name.startswith(STANDARD):
                if result and result.reach is Reach.OWNER and _is_struct(result.target, size):
                    return result.target
                in_library = True
                continue
            if in_library:
                return None  # the library has kept it
            pointers = (self._pointer(kind) for at, kind in call.locals if at == line)
            declared = [each.target for each in pointers if each and each.target]
            if len(declared) > 1:
                return None
            if declared and declared[0].size and not size % declared[0].size:
                target, is_wrapper = declared[0], result is not None and result.target is None
                if target.type and target.type.is_record:
                    return target if target.size == size else None
                if not is_wrapper:
                    return Array(target, size // target.size)
            if result is None or _is_struct(result.target, size):
                return result.target if result else None
        return None

    def _pointer(self, kind: Type | None) -> Pointer | None:
        """A raw or a unique one."""
        if kind is None or kind.size != WORD_SIZE or kind.is_reference:
            return None
        pointers = self._catalog.shape(kind).pointers
        return pointers[0][1] if pointers else None

    def _find_container(self, stack: int) -> Container | None:
        """The one whose function has called a standard allocator."""
        allocates = False
        for found in self._calls(stack):
            if found is None or not found[0].name.startswith(STANDARD):
                return None
            call = found[0]
            allocates |= call.name.endswith("::allocate")
            if call.owner and (shape := library_shape(self._catalog, call.owner)):
                return shape if allocates and isinstance(shape, Container) else None
        return None
