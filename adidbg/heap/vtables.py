"""Finds the C++ class of an object from its vtable pointer."""

from contextlib import suppress
from functools import lru_cache

from adidbg.abi.operations import Family
from adidbg.arch import WORD_SIZE
from adidbg.elf.demangle import demangle
from adidbg.errors import MissingMemory
from adidbg.heap.slot_index import SlotIndex
from adidbg.heap.stacks import StackResolver, by_address
from adidbg.target import MIN_PAGE, Target, read_string, read_word

_VTABLE = "vtable for "


class ClassNames:
    def __init__(self, target: Target, index: SlotIndex, resolver: StackResolver) -> None:
        self._target = target
        self._index = index
        self._resolver = resolver
        self._modules = by_address(index.heap.modules)
        self._page = lru_cache(64)(lambda start: target.read(start, MIN_PAGE))
        self._name = lru_cache(1 << 12)(self._look_up)

    def of(self, slot: int) -> str | None:
        """None for a freed block too: its destructors have left a base class's vtable in it."""
        size = self._index.sizes[slot]
        if not self._index.live[slot] or size < WORD_SIZE:
            return None
        address = self._index.address(slot)
        try:
            first = self._word(address)
            # Where elements have destructors, `new[]` puts their number before them.
            if (
                0 < first <= size // WORD_SIZE
                and (size - WORD_SIZE) % first == 0 < size - WORD_SIZE
            ):
                is_array = self._index.block(slot).family is Family.NEW_ARRAY
                name = self._name(self._word(address + WORD_SIZE)) if is_array else None
                return name and f"{name}[{first}]"
        except MissingMemory:
            return None
        return self._name(first) if first >= MIN_PAGE else None

    def _word(self, address: int) -> int:
        at = address % MIN_PAGE
        return int.from_bytes(self._page(address - at)[at : at + WORD_SIZE], "little")

    def _look_up(self, vtable: int) -> str | None:
        module = next(self._modules.covering(vtable), None)
        if module is None or vtable % WORD_SIZE:
            return None
        variables = self._resolver.variables(module)
        if variables and (symbol := variables.symbol(vtable - module.info.bias)):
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
