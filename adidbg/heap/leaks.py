"""Finds the live blocks that no pointer leads to, starting from the roots."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from functools import reduce
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

from adidbg.config import LeakRules
from adidbg.heap.annotations import kept_slots
from adidbg.heap.graph import Graph
from adidbg.heap.held_blocks import held_blocks
from adidbg.heap.slot_index import Scanner, SlotIndex
from adidbg.model import Leak
from adidbg.progress import PROGRESS

if TYPE_CHECKING:
    from adidbg.heap.objects.heap_objects import HeapObjects

Typed = tuple[str | None, bool]  # a type's name, and whether it is a guess

# Lost blocks take their types from reachable siblings, and a walk of so many steps finds some.
TYPING_STEPS = 200_000

_UNSEEN, _REACHED, _DIRECT, _INDIRECT = range(4)
_SERIALS = 5
_UNTYPED: Typed = None, False


class Leakage(NamedTuple):
    leaks: tuple[Leak, ...]
    reachable_blocks: int
    reachable_bytes: int
    unreadable: int  # bytes that might have held pointers


def _spread(graph: Graph, start: Iterable[int], marks: bytearray, mark: int) -> None:
    """Marks whatever the slots lead to that is unseen, or was thought to be lost directly."""
    sources, targets = graph.sources, graph.targets
    pending, done = list(start), 0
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
        if not (done := done + 1) & 0xFFF:
            PROGRESS.report("marking blocks", done)


def _lost_through(graph: Graph, marks: bytearray, lost: Iterable[int]) -> dict[int, int]:
    """For each slot that is lost indirectly, the first that is lost directly and leads to it."""
    roots: dict[int, int] = {}
    for root in (slot for slot in lost if marks[slot] == _DIRECT):
        pending = [root]
        while pending:
            for edge in graph.out_of(pending.pop()):
                target = graph.targets[edge]
                if target >= 0 and marks[target] == _INDIRECT and target not in roots:
                    roots[target] = root
                    pending.append(target)
    return roots


def _types(
    objects: "HeapObjects", index: SlotIndex, groups: Iterable[list[int]]
) -> Iterator[Typed]:
    """Of each group of slots."""
    starts = index.pointers()
    addresses = [[starts[slot] for slot in slots] for slots in groups]
    objects.reach([each for group in addresses for each in group])
    for group in addresses:
        yield reduce(_common, (each or _UNTYPED for each in set(objects.types_at(group))))


def _common(one: Typed, other: Typed) -> Typed:
    return (one[0], one[1] or other[1]) if one[0] == other[0] else _UNTYPED


def find_leaks(
    objects: "HeapObjects",
    command: tuple[str, ...],
    inherited: int = 0,
    in_flight: Collection[int] = (),
    rules: LeakRules | None = None,
    described: Collection[str] = ("definite", "indirect"),
) -> Leakage:
    """Blocks up to serial number `inherited` are a parent process's, and those `in_flight` are
    being allocated. They count as reachable.

    With `rules`, blocks that are not lost are leaks too. Only the kinds that are `described` get
    stacks and types."""
    snapshot, stacks = objects.snapshot, objects.stacks
    layout = snapshot.heap.layout
    index, scanner = SlotIndex(snapshot.heap), Scanner(snapshot.target, layout)
    serials, live = index.column("serial"), index.slots()
    frames = (frame for thread in snapshot.threads for frame in thread.frames)
    registers = (value for frame in frames for value in frame.registers.values())
    pointers = [(0, value) for value in registers if layout.in_heap(value & layout.pointer_mask)]
    for area in objects.areas:
        for found in scanner.pointers(area.start, area.end):
            pointers += found
    kept = {slot for slot in live if serials[slot] <= inherited or serials[slot] in in_flight}
    kept.update(kept_slots(index))
    kept.discard(-1)
    roots = kept | {index.target(value) for _, value in pointers} - {-1}

    graph = Graph(index, scanner, snapshot.regions)
    marks = bytearray(len(index.live))
    for slot in roots:
        marks[slot] = _REACHED
    _spread(graph, roots, marks, _REACHED)
    lost = sorted((slot for slot in live if not marks[slot]), key=serials.__getitem__)
    # Of a cycle that nothing else points to, the oldest block counts as lost directly.
    for slot in lost:
        if not marks[slot]:
            marks[slot] = _INDIRECT
            _spread(graph, [slot], marks, _INDIRECT)
            marks[slot] = _DIRECT

    kinds = {
        "definite": [slot for slot in lost if marks[slot] == _DIRECT],
        "indirect": [slot for slot in lost if marks[slot] == _INDIRECT],
    }
    if rules:
        held = [slot for slot in live if marks[slot] == _REACHED and serials[slot] > inherited]
        kinds |= held_blocks(objects, index, graph, pointers, kept, held, rules)
    groups: dict[tuple[int, str], list[int]] = defaultdict(list)
    stack_ids = index.column("allocated") if lost or any(map(kinds.get, described)) else []
    for kind, slots in kinds.items():
        if kind in described:
            for slot in slots:
                groups[stack_ids[slot], kind].append(slot)
        elif slots:
            groups[0, kind] = slots
    through = _lost_through(graph, marks, lost) if _INDIRECT in marks else {}
    below: Counter[int] = Counter()
    for slot, root in through.items():
        below[root] += index.sizes[slot]

    typed = {key: slots for key, slots in groups.items() if key[1] in described}
    types = dict(zip(typed, _types(objects, index, typed.values()), strict=True)) if typed else {}
    leaks = merged_leaks(
        Leak(
            size=sum(map(index.sizes.__getitem__, slots)),
            blocks=len(slots),
            direct=kind != "indirect",
            allocated=stacks(stack_id) if stack_id else None,
            pid=snapshot.heap.header.pid,
            command=command,
            serials=tuple(sorted(map(serials.__getitem__, slots))[:_SERIALS]),
            type=name,
            type_guess=guess,
            held=kind if marks[slots[0]] == _REACHED else None,
            indirect_size=sum(map(below.__getitem__, slots)) if kind == "definite" else 0,
            roots=tuple(
                {stack_ids[through[slot]] for slot in slots} if kind == "indirect" else {stack_id}
            ),
        )
        for (stack_id, kind), slots in groups.items()
        for name, guess in [types.get((stack_id, kind), _UNTYPED)]
    )
    live_bytes = sum(compress(index.sizes, index.live))
    reachable = live_bytes - sum(leak.size for leak in leaks if not leak.held)
    return Leakage(leaks, len(live) - len(lost), reachable, scanner.missing)


def merged_leaks(leaks: Iterable[Leak]) -> tuple[Leak, ...]:
    """One for each stack in the source and way of being lost: direct first, then largest first."""
    merged: dict[Hashable, Leak] = {}
    for leak in leaks:
        key = leak.memcheck_kind, leak.allocated.places if leak.allocated else ()
        if (known := merged.setdefault(key, leak)) is not leak:
            serials = known.serials + leak.serials * (leak.pid == known.pid)
            name, guess = _common((known.type, known.type_guess), (leak.type, leak.type_guess))
            merged[key] = known._replace(
                type=name,
                type_guess=guess,
                size=known.size + leak.size,
                blocks=known.blocks + leak.blocks,
                indirect_size=known.indirect_size + leak.indirect_size,
                roots=known.roots + leak.roots,
                serials=tuple(sorted(serials)[:_SERIALS]),
            )
    return tuple(sorted(merged.values(), key=lambda leak: (not leak.direct, -leak.size)))
