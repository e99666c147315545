"""Answers what allocators.py asks about the x86-64 code of a module's own allocator."""

import re
from collections.abc import Iterator, Mapping
from itertools import takewhile

from adidbg.arch.x86_64.decode import Listing, decode
from adidbg.arch.x86_64.flow import CALL, INDIRECT_CALL, INDIRECT_JUMP, INVALID, JUMP, LANDING, NEXT
from adidbg.patch.allocators import Allocator, allocator_of
from adidbg.patch.own_malloc import CallGraph, Uses
from adidbg.patch.text import Text

_STRAIGHT = (NEXT, CALL)
_PLT_JUMP_END = 11  # after endbr64 and a bnd prefix
_FRAME_SETUP_SIZE = 8
_FRAME_SETUP = re.compile(rb"(\xf3\x0f\x1e\xfa)?\x55\x48\x89\xe5")  # push rbp; mov rbp, rsp
_FORWARDER_SIZE = 11  # endbr64, and a jump through a slot with a bnd prefix


def find_allocator(text: Text) -> Allocator:
    return allocator_of(_AllocatorCode(text))


class _AllocatorCode:
    def __init__(self, text: Text) -> None:
        self._text = text
        self.image = text.image

    def only_forwards(self, address: int, operators: set[int]) -> bool:
        target = _first_jump(self._text, address)
        if target is None or target in operators:
            return target is not None
        slot = _first_jump(self._text, target) if self._text.is_plt(target) else target
        return slot is not None and self.image.import_at(slot) == "free"

    def call_graph(self, names: Mapping[str, int]) -> CallGraph:
        return _CallGraph(self._text, names)


def _first_jump(text: Text, address: int) -> int | None:
    """The target, or the slot, of a jump that nothing but endbr64 precedes."""
    listing = decode(text.image.read_some(address, _FORWARDER_SIZE), address)
    for index, op in enumerate(listing.ops):
        if op.flow != LANDING:
            jumps = op.flow in (JUMP, INDIRECT_JUMP)
            return listing.targets.get(index) if jumps else None
    return None


class _CallGraph(CallGraph):
    def __init__(self, text: Text, names: Mapping[str, int]) -> None:
        super().__init__(text.image, names)
        self._text = text

    def extent_at(self, address: int) -> range | None:
        index = self._text.function_at(address)
        return None if index is None else self._text.extent(index)

    def all_code(self) -> Iterator[range]:
        text = self._text
        found = (*map(text.extent, range(len(text.starts))), *text.code_gaps())
        return (code for code in found if not text.is_plt(code.start))

    def is_unoptimised(self, function: int) -> bool:
        return bool(_FRAME_SETUP.match(self._text.read_some(function, _FRAME_SETUP_SIZE)))

    def import_at(self, target: int) -> str | None:
        if not self._text.is_plt(target):
            return None
        slots = self._text.listing(target, target + _PLT_JUMP_END).targets
        return self.import_in(slots[min(slots)])

    def uses_of(self, code: range, *, while_alive: bool = False) -> Uses:
        text, uses = self._text, Uses()
        listing = text.listing(code.start, code.stop)
        fatal = self._fatal_paths(listing) if while_alive else set()
        for index, op in enumerate(listing.ops):
            if index in fatal:
                continue
            target = listing.targets.get(index, 0 if text.image.pic else op.constant)
            uses.accesses |= bool(op.accesses)
            if target in self.imports:
                uses.imports.add(self.imports[target])
            elif op.flow in (INDIRECT_CALL, INVALID):
                uses.opaque = True
            elif op.flow == INDIRECT_JUMP and (op.rip_field or not op.accesses):
                uses.opaque = True  # perhaps only a switch
            elif self.is_variable(target):
                uses.variables.add(target)
            elif op.relative and not op.rip_field and target not in code:
                self.add_callee(uses, target)
        return uses

    def _fatal_paths(self, listing: Listing) -> set[int]:
        """The instructions that lead straight to the process's end, as after running out."""
        found: set[int] = set()
        for index, target in listing.targets.items():
            if listing.ops[index].flow == CALL and self.is_fatal(target):
                before = range(index, -1, -1)
                found.update(takewhile(lambda at: listing.ops[at].flow in _STRAIGHT, before))
        return found
