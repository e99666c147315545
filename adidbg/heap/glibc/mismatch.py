"""Works out why a pointer's tag is not its memory's, in a heap that keeps no history.

Either the pointer's block is gone, or the pointer has left a block that is still live. One block in
15 has the pointer's tag by chance, so the tags alone do not say which. The rest of the evidence is
the faulting instruction's base register, and the other pointers that have the tag.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from adidbg.errors import MissingMemory
from adidbg.heap.glibc.arenas import FLAGS, HEADER
from adidbg.heap.glibc.heap import Chunk, GlibcHeap
from adidbg.heap.glibc.references import Pointer
from adidbg.heap.glibc.walk import SMALLEST
from adidbg.heap.tags import Fault, MemoryTags, tag_of, untagged
from adidbg.model import Holder
from adidbg.target import MIN_PAGE, Target, read_word

# How far from an address the other pointers of its tag are taken to bear on it.
REACH = 1 << 20
_NEAR = 256
_LASTING = (Holder.GLOBAL, Holder.THREAD_LOCAL, Holder.BLOCK, Holder.MAPPING)


class Cause(Enum):
    FREED = "freed"  # and the memory is still free, or is unmapped
    REUSED = "reused"
    OVERFLOW = "overflow"  # at either end
    UNKNOWN = "unknown"


class Mismatch(NamedTuple):
    cause: Cause
    here: Chunk | None  # the one that has the address, or whose header has
    # A live block with the pointer's tag: the one that it has left, or else a lookalike.
    tagged_alike: Chunk | None = None
    held: Sequence[Pointer] = ()  # the stale pointers that show where the freed block was


class MismatchJudge:
    """`others` are the pointers that have the access's tag, within REACH of it."""

    def __init__(
        self,
        target: Target,
        heap: GlibcHeap,
        tags: MemoryTags,
        access: Fault,
        others: Sequence[Pointer],
    ) -> None:
        self._target, self._heap, self._tags = target, heap, tags
        self._address, self._tag = untagged(access.pointer), tag_of(access.pointer)
        self._is_computed = access.is_computed
        self._bases = [untagged(each) for each in access.bases if tag_of(each) == self._tag]
        self._others = others
        self._here = heap.chunk_at(self._address)

    def judge(self) -> Mismatch:
        here, address = self._here, self._address
        if not self._tag or (self._tags.covers(address) and self._tags.at(address) is None):
            return Mismatch(Cause.UNKNOWN, here)
        if based := self._nearest(map(self._owner, self._bases)):
            return Mismatch(Cause.OVERFLOW, here, based)

        # What speaks for a block that is gone: pointers to where it was.
        stale = [each for each in self._others if self._may_be_of_its_block(untagged(each.value))]
        stored = [each for each in stale if each.place.address or each.place.name]
        starts = [each for each in stored if self._may_be_start(untagged(each.value))]
        at_start = any(
            self._may_be_of_its_block(each) and self._may_be_start(each)
            for each in (*self._bases, address, *(untagged(each.value) for each in stale))
        )
        # What speaks for one that is live: it is next to the address, or a register points to it.
        beside = self._nearest(self._neighbours())
        in_registers = (each for each in self._others if each.place.register)
        suspect = beside or self._nearest(self._owner(untagged(p.value)) for p in in_registers)

        # An overflow may compute a pointer to the next chunk's start, and even pass it to a
        # function, but hardly keeps it, in a global or a block, for a chunk that is free.
        is_kept = any(each.place.holder in _LASTING for each in starts)
        is_free = not (here and here.live)
        if beside:
            is_gone = is_kept and (is_free or beside.address > address)
        elif starts and not (is_kept or is_free):  # an element's address may have been passed on
            near = range(address, address - _NEAR, -HEADER)
            suspect = suspect or self._nearest(map(self._owner, near))
            is_gone = not suspect
        else:
            is_gone = bool(starts) or (at_start and not suspect and not self._is_computed)
        if is_gone:
            return Mismatch(self._fate(), here, beside, stored)
        if suspect:
            touches = beside is not None and self._distance(beside) < HEADER
            is_sure = not at_start and (touches or not stored)
            return Mismatch(Cause.OVERFLOW if is_sure else Cause.UNKNOWN, here, suspect, stored)
        alike = self._nearest(filter(self._is_alike, self._heap.chunks()))
        is_sure = here is not None and not alike and not any(self._heap.caveats())
        return Mismatch(self._fate() if is_sure else Cause.UNKNOWN, here, alike, stored)

    def _fate(self) -> Cause:
        here = self._here
        return Cause.REUSED if here and here.version else Cause.FREED

    def _is_alike(self, chunk: Chunk | None) -> bool:
        return chunk is not None and chunk.version == self._tag

    def _owner(self, address: int) -> Chunk | None:
        """The live block of the pointer's tag that an address is in, or at the end of."""
        inside = (each for each in (address, address - 1) if self._tags.at(each) == self._tag)
        return next(map(self._heap.chunk_at, inside), None)

    def _distance(self, chunk: Chunk) -> int:
        return max(chunk.address - 1 - self._address, self._address - chunk.address - chunk.size)

    def _nearest(self, chunks: Iterable[Chunk | None]) -> Chunk | None:
        # Of two that share a header, the first is by far the likelier to have run over.
        return min(
            filter(None, chunks),
            key=lambda each: (self._distance(each) // HEADER, each.address),
            default=None,
        )

    def _neighbours(self) -> Iterable[Chunk | None]:
        here, address = self._here, self._address
        if here is None:
            places = [(address & -MIN_PAGE) - 1, (address | MIN_PAGE - 1) + 1 + HEADER]
        elif address < here.address:
            places = [here.address - HEADER - 1, here.address]
        else:
            before, after = here.address - 1, here.address + here.size
            places = [before, before - HEADER, after, after + HEADER]
        return (self._heap.chunk_at(each) for each in places if self._tags.at(each) == self._tag)

    def _may_be_of_its_block(self, other: int) -> bool:
        """Whether a freed block can have had both this address and the one in question."""
        if not 0 <= self._address - other <= REACH or self._owner(other):
            return False
        return self._tag not in self._tags.over(other, (self._address - other) // HEADER + 1)

    def _may_be_start(self, address: int) -> bool:
        """Whether malloc may have returned it. A chunk that is merged leaves its header behind."""
        chunk = self._heap.chunk_at(address)
        if chunk is None:
            return address % MIN_PAGE == HEADER  # as in a mapping of its own
        if address == chunk.address:
            return True
        with suppress(MissingMemory):
            if not address % HEADER and address > chunk.address and not chunk.version:
                size = read_word(self._target, address - 8) & ~FLAGS
                reaches = self._address < address + size <= chunk.address + chunk.size + HEADER
                return size >= SMALLEST and not size % HEADER and reaches
        return False
