"""Works out why a pointer's tag is not its memory's, in a heap that keeps no history.

Either the pointer's block is gone, or the pointer has left a block that is still live. One block in
15 has the pointer's tag by chance, so the tags alone do not say which. The rest of the evidence is
what the code made the pointer from, and the other pointers that have the tag.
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
from adidbg.memory_tags import Age, Fault, MemoryTags, tag_of, untagged
from adidbg.model import Holder
from adidbg.target import MIN_PAGE, Target, read_word

# How far from an address the other pointers of its tag are taken to bear on it.
REACH = 1 << 20
_NEAR = 256
_LASTING = (Holder.GLOBAL, Holder.THREAD_LOCAL, Holder.BLOCK, Holder.MAPPING)
_OF_CALLS = (Holder.LOCAL, Holder.STACK)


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
        self._age = access.age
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
        bases = [each for each in self._bases if self._may_be_of_its_block(each)]
        at_start = any(
            self._may_be_of_its_block(each) and self._may_be_start(each)
            for each in (*bases, address, *(untagged(each.value) for each in stale))
        )
        # The code took it as it is from a variable, and may have added to it.
        is_taken = self._age >= Age.STORED and bool(bases) and bases[-1] == self._bases[-1]
        is_from_start = is_taken and self._may_be_start(bases[-1])
        # What speaks for one that is live: it is next to the address, or a register points to it.
        beside = self._nearest(self._neighbours())
        in_registers = (each for each in self._others if each.place.register)
        suspect = beside or self._nearest(self._owner(untagged(p.value)) for p in in_registers)

        # An overflow may compute a pointer to the next chunk's start, and even pass it to a
        # function, but hardly keeps it, in a global or a block, for a chunk that is free.
        is_kept = any(each.place.holder in _LASTING for each in starts)
        is_free = not (here and here.live)
        is_in_freed = here is not None and here.state == "freed" and address >= here.address
        near = self._nearest(map(self._owner, range(address, address - _NEAR, -HEADER)))
        if is_from_start and is_free and self._age is Age.OLD:
            is_gone = True
        elif beside:
            is_after = beside.address > address
            is_gone = is_kept and (is_free or is_after)
            is_gone |= is_free and is_after and (is_from_start or bool(starts))
        elif starts and not (is_kept or is_free):  # an element's address may have been passed on
            suspect = suspect or near
            is_gone = not suspect or (is_from_start and self._age is Age.OLD)
        elif starts or (is_from_start and not suspect):
            is_gone = True
        else:  # it points to a member or an element; a far overflow seldom finds a freed chunk
            is_old = is_taken and self._age is Age.OLD
            is_held = is_taken or bool(stored) or self._is_iterating()
            is_gone = is_in_freed and is_held and (is_old or not near) and not self._has_rival()
        if is_gone:
            return Mismatch(self._fate(), here, beside, stored)
        if suspect:
            touches = beside is not None and self._distance(beside) < HEADER
            is_sure = not at_start and (touches or not (stored or is_taken or is_in_freed))
            return Mismatch(Cause.OVERFLOW if is_sure else Cause.UNKNOWN, here, suspect, stored)
        alike = self._nearest(filter(self._is_alike, self._heap.chunks()))
        is_sure = here is not None and not alike and not any(self._heap.caveats())
        return Mismatch(self._fate() if is_sure else Cause.UNKNOWN, here, alike, stored)

    def _is_iterating(self) -> bool:
        """Whether a loop advances the pointer, and a register may have its end, in this chunk."""
        if self._age is not Age.ADVANCED:
            return False
        here, known = self._here, {self._address, *self._bases}
        values = {untagged(each.value) for each in self._others if each.place.register} - known
        return here is not None and any(0 <= each - here.address <= here.size for each in values)

    def _has_rival(self) -> bool:
        """Whether a call in progress has a live block of the tag, which it may have run over."""
        in_use = (p for p in self._others if p.place.register or p.place.holder in _OF_CALLS)
        owners = filter(None, (self._owner(untagged(each.value)) for each in in_use))
        return any(each.address < self._address + _NEAR for each in owners)

    def _fate(self) -> Cause:
        here = self._here
        return Cause.REUSED if here and here.version else Cause.FREED

    def _is_alike(self, chunk: Chunk | None) -> bool:
        return chunk is not None and chunk.version == self._tag

    def _owner(self, address: int) -> Chunk | None:
        """The live block of the pointer's tag that an address is in, or at the end of."""
        inside = (each for each in (address, address - 1) if self._tags.at(each) == self._tag)
        chunk = next(map(self._heap.chunk_at, inside), None)
        return chunk if chunk and chunk.state not in ("freed", "unused") else None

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
        if other > self._address or self._owner(other):
            return False
        if self._address - other > REACH:
            alike = filter(self._is_alike, self._heap.chunks())
            return not any(other <= each.address <= self._address for each in alike)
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
