"""Works out which block a pointer was made for. These are pure functions of the evidence.

`blocks` is what `journal.BlockRecord` lists: every remembered block of the slot that was reached,
and some blocks around it. One block in 13 has any given version, so a version alone proves little.
"""

from collections.abc import Iterable
from typing import NamedTuple

from adidbg.abi import journal
from adidbg.abi.operations import Family, Operation
from adidbg.abi.patch import Interceptor
from adidbg.abi.state import VERSION_FIRST, VERSION_FREE, VERSION_LAST
from adidbg.heap.address import HeapLayout
from adidbg.heap.evidence import SlotBlock
from adidbg.model import Doubt, Kind, Verdict

_VERSIONS = VERSION_LAST - VERSION_FIRST + 1
# With nothing else to go by, a block is blamed this far away, or as far as it is long.
_PLAUSIBLE_REACH = 4096
_SHARED_LINE = 15


class Finding(NamedTuple):
    """A verdict, and the blocks of a `model.Blame` before their stacks are looked up."""

    verdict: Verdict
    block: SlotBlock | None = None
    owner: SlotBlock | None = None
    alternative: SlotBlock | None = None
    doubt: Doubt | None = None


class Diagnosis(NamedTuple):
    kind: Kind
    finding: Finding


def _blocks_meant(
    version: int | None, bad: int, line_size: int, blocks: Iterable[SlotBlock]
) -> list[SlotBlock]:
    """Those of malloc or those of pools, whichever the pointer is about, with the newest first."""
    blocks = list(blocks)
    slotted = sorted((block for block in blocks if not block.pool), key=lambda block: block.age)
    pooled = sorted((block for block in blocks if block.pool), key=lambda block: -block.serial)
    here = [block for block in slotted if block.offset <= bad < block.slot_end]
    if here:
        own = next((block for block in here if block.version == version), None)
        inner = [
            block
            for block in pooled
            if (block.version == version or (not version and block.offset <= bad < block.end))
            and here[0].offset <= block.offset < here[0].slot_end
        ]
        if own and (own.age == 0 or not inner or inner[0].serial < own.serial):
            return slotted
        if not version and inner and inner[0].serial < here[0].serial:
            return slotted
        # A block at the end of its pool may overflow into the next slot.
        if not inner and not any(
            block.version == version and block.live and abs(bad - block.end) < line_size
            for block in pooled
        ):
            return slotted
    if not pooled:
        return slotted
    covering = [block for block in pooled if block.offset <= bad < block.end]
    ages = {block.serial: age for age, block in enumerate(covering)}
    depth = len(covering) * pooled[0].depth
    return [block._replace(age=ages.get(block.serial, 0), depth=depth) for block in pooled]


class _Fault:
    """A faulting access and the blocks around it, all as offsets in the heap."""

    def __init__(
        self,
        layout: HeapLayout,
        address: int,
        size: int,
        bad: int,
        base: int,
        blocks: Iterable[SlotBlock],
    ) -> None:
        self.line_size = layout.line_size
        self.start = layout.offset_of(address)
        self.end = self.start + size
        self.bad = layout.offset_of(bad)
        blocks = _blocks_meant(layout.version_of(address), self.bad, self.line_size, blocks)
        self.slot = [block for block in blocks if block.offset <= self.bad < block.slot_end]
        self.newest = self.slot[0] if self.slot else None
        self.owner = self.newest if self.newest and self.newest.live else None
        # An unversioned pointer matches whatever is there.
        self.version = layout.version_of(address) or (self.newest.version if self.newest else 0)
        self.base = layout.offset_of(base) if layout.version_of(base) == self.version else None
        matching = [block for block in blocks if block.version == self.version]
        self.own = [block for block in matching if block in self.slot]
        self.neighbour = min(
            (block for block in matching if block not in self.slot),
            key=lambda b: (not self.derives_from(b), not self.adjoins(b), not b.live, self.gap(b)),
            default=None,
        )

    def gap(self, block: SlotBlock) -> int:
        return max(block.offset - self.end, self.bad - block.end, 0)

    def derives_from(self, block: SlotBlock) -> bool:
        """Whether the access starts in the block, or was computed from a pointer into it."""
        anchors = (self.start,) if self.base is None else (self.start, self.base)
        return any(block.offset <= anchor < max(block.end, block.offset + 1) for anchor in anchors)

    def adjoins(self, block: SlotBlock) -> bool:
        if block.pool:
            return self.gap(block) < max(block.size, self.line_size)
        if self.newest:
            return block.slot_end == self.newest.offset or block.offset == self.newest.slot_end
        return max(block.offset - self.end, self.bad - block.slot_end) < block.slot_size

    def may_have_forgotten(self) -> bool:
        """Whether the slot may have had a block of the pointer's version that it cannot recall."""
        full = bool(self.slot) and self.slot[-1].age >= self.slot[-1].depth
        return full and VERSION_FIRST <= self.version <= VERSION_LAST

    def after_free(
        self, block: SlotBlock | None, other: SlotBlock | None = None, doubt: Doubt | None = None
    ) -> Finding:
        verdict = Verdict.STALE if self.owner else Verdict.FREED
        return Finding(verdict, block, self.owner, other, doubt)

    def beyond(
        self, block: SlotBlock, other: SlotBlock | None = None, doubt: Doubt | None = None
    ) -> Finding:
        verdict = Verdict.OUT_OF_BOUNDS if block.live else Verdict.FREED
        return Finding(verdict, block, self.owner, other, doubt)


def _earlier_block_or_neighbour(fault: _Fault, old: SlotBlock) -> Finding:
    neighbour = fault.neighbour
    if neighbour and fault.derives_from(neighbour):
        return fault.beyond(neighbour, old, Doubt.AMBIGUOUS)
    if not neighbour or not neighbour.live or not fault.adjoins(neighbour):
        # Versions come round, so the slot itself may remember two such blocks.
        if len(fault.own) > 1:
            return fault.after_free(old, fault.own[1], Doubt.AMBIGUOUS)
        return fault.after_free(old)
    if fault.bad >= old.end or (fault.gap(neighbour) == 0 and old.age > 1):
        return fault.beyond(neighbour, old, Doubt.AMBIGUOUS)
    return fault.after_free(old, neighbour, Doubt.AMBIGUOUS)


def _forgotten_block_or_neighbour(fault: _Fault) -> Finding:
    neighbour = fault.neighbour
    if not neighbour or not (neighbour.live and fault.adjoins(neighbour)):
        if neighbour and len(fault.slot) >= _VERSIONS and _within_reach(fault, neighbour):
            return fault.beyond(neighbour, doubt=Doubt.DISTANT)
        return fault.after_free(None, doubt=Doubt.OVERWRITTEN)
    from_slot_start = fault.base == fault.slot[0].offset
    if fault.gap(neighbour) == 0 or (
        fault.gap(neighbour) < fault.line_size and not from_slot_start
    ):
        return fault.beyond(neighbour, doubt=Doubt.OVERWRITTEN)
    return fault.after_free(None, neighbour, Doubt.OVERWRITTEN)


def _within_reach(fault: _Fault, block: SlotBlock) -> bool:
    return fault.gap(block) <= max(_PLAUSIBLE_REACH, block.size)


def _locate(fault: _Fault) -> Finding:
    """Explains an access that is known to be bad."""
    if fault.own and fault.own[0].live:
        return Finding(Verdict.OUT_OF_BOUNDS, fault.own[0])
    if fault.own:
        return _earlier_block_or_neighbour(fault, fault.own[0])
    neighbour = fault.neighbour
    if neighbour and fault.derives_from(neighbour):
        return fault.beyond(neighbour)
    if fault.may_have_forgotten():
        return _forgotten_block_or_neighbour(fault)
    if neighbour and fault.adjoins(neighbour):
        return fault.beyond(neighbour)
    if neighbour and _within_reach(fault, neighbour):
        return fault.beyond(neighbour, doubt=Doubt.DISTANT)
    return Finding(
        Verdict.UNALLOCATED, None, fault.owner, neighbour, Doubt.DISTANT if neighbour else None
    )


def check_pointer(
    layout: HeapLayout, address: int, size: int, blocks: Iterable[SlotBlock]
) -> Finding:
    """May `size` bytes at `address` be used? `blocks` are those around `address`.

    A VALID finding's alternative is an earlier block here that had the same version. Whether a
    pointer outside the tagged heap is UNTRACKED rather than NOT_HEAP is for the caller to know.
    """
    if not layout.in_heap(address):
        return Finding(Verdict.NOT_HEAP)
    fault = _Fault(layout, address, size, address, address, blocks)
    if fault.own and fault.own[0].live and fault.end <= fault.own[0].end:
        block, *earlier = fault.own
        if earlier:
            return Finding(Verdict.VALID, block, None, earlier[0], Doubt.AMBIGUOUS)
        return Finding(Verdict.VALID, block)
    return _locate(fault)


def memory_version(
    layout: HeapLayout, address: int, blocks: Iterable[SlotBlock], in_shadow: int | None = None
) -> int | None:
    """The version of a byte: its line's, unless that is unknown or pool blocks share the line."""
    if not layout.in_heap(address):
        return None
    if in_shadow not in (None, _SHARED_LINE):
        return in_shadow
    offset = layout.offset_of(address)
    here = [block for block in blocks if block.age == 0 and block.offset <= offset < block.slot_end]
    newest = max(here, key=lambda block: (block.pool, block.serial), default=None)
    if newest and newest.live and (newest.pool or in_shadow is None):
        return newest.version
    return VERSION_FREE if newest or in_shadow else None


def _diagnose_release(
    layout: HeapLayout, error: journal.Error, blocks: Iterable[SlotBlock]
) -> Diagnosis:
    if not layout.in_heap(error.address):
        return Diagnosis(Kind.BFM, Finding(Verdict.NOT_HEAP))
    fault = _Fault(layout, error.address, 1, error.address, 0, blocks)
    at_start = fault.newest is not None and fault.newest.offset == fault.start
    if fault.own and fault.own[0].live:
        block = fault.own[0]
        mismatched = block.family != error.family and Family.ANY not in (block.family, error.family)
        # A valid release is refused only when another thread got there first.
        kind = Kind.BFM if block.pool or not at_start else Kind.FMM if mismatched else Kind.DFM
        inside = at_start or fault.start < block.end
        return Diagnosis(kind, Finding(Verdict.VALID if inside else Verdict.OUT_OF_BOUNDS, block))
    if at_start and fault.own:
        old, *older = fault.own
        finding = fault.after_free(old, older[0], Doubt.AMBIGUOUS) if older else None
        return Diagnosis(Kind.DFM, finding or fault.after_free(old))
    if at_start and fault.may_have_forgotten():
        neighbour = fault.neighbour
        past_end_of = (
            neighbour if neighbour and neighbour.live and neighbour.end == fault.start else None
        )
        return Diagnosis(Kind.DFM, fault.after_free(None, past_end_of, Doubt.OVERWRITTEN))
    finding = _locate(fault)
    # delete[] steps back over a count that only new[] would have put there.
    other = finding.block
    if error.family == Family.NEW_ARRAY and other and other.live and not other.pool:
        steps_back = other.offset - fault.start in (8, other.alignment or 16)
        if steps_back and other.family in (Family.MALLOC, Family.NEW):
            return Diagnosis(Kind.FMM, Finding(Verdict.VALID, other))
    return Diagnosis(Kind.BFM, finding)


def _live_block_at(layout: HeapLayout, address: int, blocks: Iterable[SlotBlock]) -> Finding:
    offset = layout.offset_of(address)
    around = (b for b in blocks if b.live and b.offset <= offset < max(b.end, b.offset + 1))
    block = max(around, key=lambda b: b.serial, default=None) if layout.in_heap(address) else None
    return Finding(Verdict.VALID if block else Verdict.NOT_HEAP, block)


def asks_size(error: journal.Error) -> bool:
    return error.via == journal.Via.INTERCEPTOR and error.detail == Interceptor.MALLOC_USABLE_SIZE


def diagnose(layout: HeapLayout, error: journal.Error, blocks: Iterable[SlotBlock]) -> Diagnosis:
    """The kind of a read, write, free or realloc that the runtime objected to."""
    if error.via == journal.Via.MISMATCH:
        slotted = (block for block in blocks if not block.pool)
        return Diagnosis(Kind.FMM, _live_block_at(layout, error.base, slotted))
    if error.via == journal.Via.OVERLAP:
        return Diagnosis(Kind.OLP, _live_block_at(layout, error.bad, blocks))
    if asks_size(error):
        kind, finding = _diagnose_release(layout, error, blocks)
        return Diagnosis(Kind.FMR if kind is Kind.DFM else Kind.BFM, finding)
    if error.operation in (Operation.FREE, Operation.REALLOC):
        return _diagnose_release(layout, error, blocks)
    blocks = list(blocks)
    write = error.operation == Operation.WRITE
    if protected := next((block for block in blocks if block.protected), None):
        return Diagnosis(Kind.PMW if write else Kind.PMR, Finding(Verdict.VALID, protected))
    if error.via == journal.Via.PADDING:
        start = layout.offset_of(error.base)
        padded = next((b for b in blocks if b.offset == start and b.live and not b.pool), None)
        return Diagnosis(Kind.ABW, Finding(Verdict.OUT_OF_BOUNDS, padded))
    if layout.in_heap(error.address):
        finding = _locate(_Fault(layout, error.address, error.size, error.bad, error.base, blocks))
    else:
        finding = Finding(Verdict.NOT_HEAP)
    if finding.verdict is Verdict.OUT_OF_BOUNDS:
        return Diagnosis(Kind.ABW if write else Kind.ABR, finding)
    if finding.verdict in (Verdict.FREED, Verdict.STALE):
        return Diagnosis(Kind.FMW if write else Kind.FMR, finding)
    return Diagnosis(Kind.UAW if write else Kind.UAR, finding)
