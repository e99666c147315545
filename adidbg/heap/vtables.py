"""Finds the C++ class of an object from its vtable pointer."""

from contextlib import suppress
from functools import lru_cache

from adidbg.abi.operations import Family
from adidbg.arch import WORD_SIZE
from adidbg.elf.demangle import demangle
from adidbg.elf.intervals import Intervals
from adidbg.errors import MissingMemory
from adidbg.heap.objects.memory import HeapMemory
from adidbg.heap.records import LoadedModule
from adidbg.heap.stacks import StackResolver
from adidbg.target import MIN_PAGE, Target, read_string, read_word

_VTABLE = "vtable for "


class ClassNames:
    def __init__(
        self, target: Target, modules: Intervals[LoadedModule], resolver: StackResolver
    ) -> None:
        self._target = target
        self._resolver = resolver
        self._modules = modules
        self.named_by = lru_cache(1 << 12)(self._look_up)  # is given a word that may be a vtable

    def of(self, memory: HeapMemory, start: int) -> str | None:
        """For a live block. In a freed one, destructors have left a base class's vtable."""
        size, first = memory.origin(start)[1], memory.word(start)
        if size < WORD_SIZE:
            return None
        # Where elements have destructors, `new[]` puts their number before them.
        if 0 < first <= size // WORD_SIZE and (size - WORD_SIZE) % first == 0 < size - WORD_SIZE:
            name = self.named_by(memory.word(start + WORD_SIZE))
            is_array = name and memory.block(start).family is Family.NEW_ARRAY
            return f"{name}[{first}]" if is_array else None
        return self.named_by(first) if first >= MIN_PAGE and not memory.in_heap(first) else None

    def _look_up(self, vtable: int) -> str | None:
        module = next(self._modules.covering(vtable), None)
        if module is None or vtable % WORD_SIZE:
            return None
        variables = self._resolver.variables(module)
        # With virtual bases and no virtual function, an object points just past its vtable.
        linked = vtable - module.info.bias
        symbol = variables.symbol(linked - WORD_SIZE) if variables else None
        if variables and symbol == variables.symbol(linked) and symbol:
            return symbol[0].removeprefix(_VTABLE) if symbol[0].startswith(_VTABLE) else None
        return self._by_type_info(vtable)

    def _by_type_info(self, vtable: int) -> str | None:
        """For stripped files. A vtable follows its offset in the object and its `type_info`."""
        with suppress(MissingMemory):
            info = read_word(self._target, vtable - WORD_SIZE)
            if read_word(self._target, vtable - 2 * WORD_SIZE) or not any(
                self._modules.covering(info)
            ):
                return None
            name = read_string(self._target, read_word(self._target, info + WORD_SIZE)).lstrip(b"*")
            # A class's name starts with a length, a scope, or `std`.
            if name.isascii() and name[:1] in b"123456789NZS" and len(name) > 1:
                plain = demangle(f"_ZTV{name.decode()}")
                return plain and plain.removeprefix(_VTABLE)
        return None
