"""Finds the live blocks that no pointer leads to, starting from the roots."""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from itertools import compress
from typing import NamedTuple

from adidbg.heap.explain import StackById
from adidbg.heap.roots import Snapshot, root_areas
from adidbg.heap.slot_index import Scanner, SlotIndex
from adidbg.model import Leak

_UNSEEN, _REACHED, _DIRECT, _INDIRECT = range(4)
_SERIALS = 5


class Leakage(NamedTuple):
    leaks: tuple[Leak, ...]
    reachable_blocks: int
    reachable_bytes: int
    unreadable: int  # bytes that might have held pointers


class _Graph:
    """Which slots each slot points to."""

    def __init__(self, index: SlotIndex, batches: Iterable[list[tuple[int, ...]]]) -> None:
        self._sources, self._targets = array("i"), array("i")
        target = index.target
        for batch in batches:
            self._sources.extend([each[0] for each in batch])
            self._targets.extend([target(each[2]) for each in batch])
        self._sources.append(len(index.live))

    def spread(self, start: Iterable[int], marks: bytearray, mark: int) -> None:
        """Marks whatever the slots lead to that is unseen, or was thought to be lost directly."""
        sources, targets = self._sources, self._targets
        pending = list(start)
        while pending:
            slot = pending.pop()
            at = bisect_left(sources, slot)
            while sources[at] == slot:
                target = targets[at]
                at += 1
                if target >= 0 and (before := marks[target]) in (_UNSEEN, _DIRECT):
                    marks[target] = mark
                    if before == _UNSEEN:
                        pending.append(target)


def find_leaks(
    snapshot: Snapshot,
    stacks: StackById,
    command: tuple[str, ...],
    inherited: int = 0,
    in_flight: Collection[int] = (),
) -> Leakage:
    """Blocks up to serial number `inherited` are a parent process's, and those `in_flight` are
    being allocated. They count as reachable."""
    layout = snapshot.heap.layout
    index, scanner = SlotIndex(snapshot.heap), Scanner(snapshot.target, layout)
    serials, live = index.column("serial"), index.slots()
    frames = (frame for thread in snapshot.threads for frame in thread.frames)
    registers = (value for frame in frames for value in frame.registers.values())
    roots = {
        index.target(value) for value in registers if layout.in_heap(value & layout.pointer_mask)
    }
    for area in root_areas(snapshot):
        for found in scanner.pointers(area.start, area.end):
            roots.update([index.target(value) for _, value in found])
    roots.update(slot for slot in live if serials[slot] <= inherited or serials[slot] in in_flight)
    roots.discard(-1)

    graph = _Graph(index, index.pointers_in_blocks(scanner, snapshot.regions))
    marks = bytearray(len(index.live))
    for slot in roots:
        marks[slot] = _REACHED
    graph.spread(roots, marks, _REACHED)
    lost = sorted((slot for slot in live if not marks[slot]), key=serials.__getitem__)
    # Of a cycle that nothing else points to, the oldest block counts as lost directly.
    for slot in lost:
        if not marks[slot]:
            marks[slot] = _INDIRECT
            graph.spread([slot], marks, _INDIRECT)
            marks[slot] = _DIRECT

    groups: dict[tuple[int, bool], list[int]] = defaultdict(list)
    stack_ids = index.column("allocated") if lost else []
    for slot in lost:
        groups[stack_ids[slot], marks[slot] == _DIRECT].append(slot)
    leaks = merged_leaks(
        Leak(
            size=sum(map(index.sizes.__getitem__, slots)),
            blocks=len(slots),
            direct=direct,
            allocated=stacks(stack_id) if stack_id else None,
            pid=snapshot.heap.header.pid,
            command=command,
            serials=tuple(serials[slot] for slot in slots[:_SERIALS]),
        )
        for (stack_id, direct), slots in groups.items()
    )
    live_bytes = sum(compress(index.sizes, index.live))
    reachable = live_bytes - sum(leak.size for leak in leaks)
    return Leakage(leaks, len(live) - len(lost), reachable, scanner.missing)


def merged_leaks(leaks: Iterable[Leak]) -> tuple[Leak, ...]:
    """One for each stack in the source and way of being lost: direct first, then largest first."""
    merged: dict[Hashable, Leak] = {}
    for leak in leaks:
        key = leak.direct, leak.allocated.places if leak.allocated else ()
        if (known := merged.setdefault(key, leak)) is not leak:
            serials = known.serials + leak.serials * (leak.pid == known.pid)
            merged[key] = known._replace(
                size=known.size + leak.size,
                blocks=known.blocks + leak.blocks,
                serials=tuple(sorted(serials)[:_SERIALS]),
            )
    return tuple(sorted(merged.values(), key=lambda leak: (not leak.direct, -leak.size)))
