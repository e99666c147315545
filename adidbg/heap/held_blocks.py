"""Sorts the blocks that are not lost into Memcheck's "still reachable" and "possibly lost".

A block is only possibly lost if every path to it has a pointer into the middle of a block.
Memcheck has the C and C++ libraries free their own blocks before it looks. Calling into them at an
exit could hang or change a program, so here those blocks are recognised and left out.
"""

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import cache
from itertools import compress, filterfalse
from operator import ne
from typing import TYPE_CHECKING

from adidbg.abi.patch import Trait
from adidbg.arch import WORD_SIZE
from adidbg.config import LeakRules
from adidbg.errors import MissingMemory
from adidbg.heap.graph import Graph
from adidbg.heap.records import LoadedModule
from adidbg.heap.slot_index import SlotIndex
from adidbg.heap.stacks import by_address
from adidbg.target import read_word

if TYPE_CHECKING:
    from adidbg.heap.objects.heap_objects import HeapObjects

_LIBRARIES = {
    "loader": ("ld-linux", "ld-2."),
    "libc": ("libc.so", "libc-", "libpthread", "libdl", "libnss_", "libresolv"),
    "cxx": ("libstdc++.so", "libc++.so", "libc++abi.so"),
}
_STRING_HEADER = 3 * WORD_SIZE  # length, capacity and count, in libstdc++'s old std::string
_FILE_MAGIC = 0xFBAD  # above the flags that start a FILE


def _library(module: LoadedModule | None) -> str | None:
    name = os.path.basename(module.path) if module else ""
    return next((each for each, starts in _LIBRARIES.items() if name.startswith(starts)), None)


def _reached(graph: Graph, start: Iterable[int], follows: Callable[[int, int], bool]) -> set[int]:
    """`follows` is given a pointer and its target."""
    found = set(start)
    pending, targets, values = list(found), graph.targets, graph.values
    while pending:
        slot = pending.pop()
        for edge in graph.out_of(slot):
            target = targets[edge]
            if target >= 0 and target not in found and follows(values[edge], target):
                found.add(target)
                pending.append(target)
    return found


def _possible(
    graph: Graph,
    held: Sequence[int],
    firm_roots: set[int],
    roots: Iterable[int],
    is_firm: Callable[[int, int], bool],
) -> set[int]:
    """Most heaps have few pointers into blocks, so only what lies beyond those is walked."""
    targets, values = graph.targets, graph.values
    odd = compress(range(len(targets)), map(ne, values, map(graph.starts.__getitem__, targets)))
    inner = (targets[at] for at in odd if targets[at] >= 0 and not is_firm(values[at], targets[at]))
    doubtful = _reached(
        graph, {*inner, *roots} - firm_roots, lambda _, slot: slot not in firm_roots
    )
    if not doubtful:
        return doubtful
    sure = set(held) - doubtful | firm_roots
    entries = compress(range(len(targets)), map(doubtful.__contains__, targets))
    start = (
        targets[at]
        for at in entries
        if graph.sources[at] in sure and is_firm(values[at], targets[at])
    )
    return doubtful - _reached(
        graph, start, lambda value, slot: slot in doubtful and is_firm(value, slot)
    )


class _Blocks:
    def __init__(
        self, objects: "HeapObjects", index: SlotIndex, graph: Graph, rules: LeakRules
    ) -> None:
        self._heap, self._target = objects.snapshot.heap, objects.snapshot.target
        self._index, self._starts, self._rules = index, graph.starts, rules
        self._stacks = [range(area.start, area.end) for area in objects.areas if area.thread]
        self._modules = by_address(self._heap.modules)
        self._stack_ids = index.column("allocated")
        self._maker = cache(self._library_of_stack)

    def offset(self, pointer: int, slot: int) -> int:
        return (pointer - self._starts[slot]) % self._heap.layout.size

    def is_firm(self, pointer: int, slot: int) -> bool:
        """Whether it is to the block's start, or to where some kind of object is pointed to."""
        if pointer == self._starts[slot] or not (offset := self.offset(pointer, slot)):
            return True
        size, allowed = self._index.sizes[slot], self._rules.heuristics
        if offset % WORD_SIZE or offset > size:
            return False
        first, rest = self._word(slot, 0), size - offset
        if offset == WORD_SIZE and "length64" in allowed and first == rest:
            return True
        if offset == WORD_SIZE and "newarray" in allowed and first and rest and not rest % first:
            return True
        if offset == _STRING_HEADER and "stdstring" in allowed:
            capacity = self._word(slot, WORD_SIZE)
            if first <= capacity == rest - 1:
                return True
        return (
            "multipleinheritance" in allowed
            and rest >= WORD_SIZE
            and self._is_vtable(first)
            and self._is_vtable(self._word(slot, offset))
        )

    def made_by(self, slot: int) -> str | None:
        """The library that called the allocator, if what it keeps is to be left out."""
        return self._maker(self._stack_ids[slot])

    def loaders(self, slots: Sequence[int]) -> set[int]:
        """Those that the dynamic loader made."""
        ids = list(map(self._stack_ids.__getitem__, slots))
        wanted = {each for each in set(ids) if self._maker(each) == "loader"}
        return set(compress(slots, map(wanted.__contains__, ids)))

    def is_library_data(self, place: int) -> bool:
        """Thread-locals count, as they are in no module."""
        module = self._module_at(place)
        if module:
            return _library(module) is not None
        return bool(place) and not any(place in stack for stack in self._stacks)

    def is_stream(self, slot: int) -> bool:
        """The library lists each FILE, but it is for the program to close."""
        return self._word(slot, 0) >> 16 & 0xFFFF == _FILE_MAGIC

    def _library_of_stack(self, stack_id: int) -> str | None:
        frames = self._heap.stack(stack_id).frames if stack_id else ()
        library = _library(self._heap.modules.get(frames[0][0])) if frames else None
        wanted = "libc" if library == "loader" else library
        return library if wanted in self._rules.libraries else None

    def _module_at(self, address: int) -> LoadedModule | None:
        return next(self._modules.covering(address), None)

    def _word(self, slot: int, offset: int) -> int:
        with suppress(MissingMemory):
            return read_word(self._target, self._index.address(slot) + offset)
        return 0

    def _is_vtable(self, address: int) -> bool:
        with suppress(MissingMemory):
            in_module = not address % WORD_SIZE and self._module_at(address)
            return bool(in_module and self._module_at(read_word(self._target, address)))
        return False


def held_blocks(
    objects: "HeapObjects",
    index: SlotIndex,
    graph: Graph,
    pointers: Sequence[tuple[int, int]],
    kept: Collection[int],
    held: Sequence[int],
    rules: LeakRules,
) -> dict[str, list[int]]:
    """The slots of `held` by their kind, but for the libraries' own.

    `pointers` are the roots' places and values, and the `kept` slots need none.
    """
    modules = objects.snapshot.heap.modules.values()
    if any(module.info.traits & Trait.LIBC and not _library(module) for module in modules):
        return {"reachable": list(held)}  # a static C library's blocks cannot be told apart
    blocks = _Blocks(objects, index, graph, rules)
    roots = [(at, value, slot) for at, value in pointers if (slot := index.target(value)) >= 0]
    firm = {*kept, *(slot for _, value, slot in roots if blocks.is_firm(value, slot))}
    possible = _possible(graph, held, firm, (slot for *_, slot in roots), blocks.is_firm)
    # Not by a pointer into a block, which is what `strtok` has of the program's. The lowest bit
    # may be a tree node's colour.
    library_roots = (
        slot
        for at, value, slot in roots
        if blocks.made_by(slot) and blocks.offset(value, slot) <= 1 and blocks.is_library_data(at)
    )
    own = _reached(graph, library_roots, lambda _, slot: bool(blocks.made_by(slot)))
    own = {slot for slot in own if not blocks.is_stream(slot)}
    own |= blocks.loaders(held)
    return {
        "possible": [slot for slot in held if slot in possible and slot not in own]
        if possible
        else [],
        "reachable": list(filterfalse((own | possible).__contains__, held)),
    }
