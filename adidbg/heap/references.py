"""Finds the pointers to a block, and the pointers to freed blocks, wherever they are held."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

from adidbg.abi.state import VERSION_FIRST, VERSION_LAST
from adidbg.heap.address import HeapLayout
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.objects.heap_objects import HeapObjects
from adidbg.heap.pools import live_records
from adidbg.heap.roots import Area
from adidbg.heap.slot_index import Scanner, SlotIndex
from adidbg.heap.variable_names import Named
from adidbg.model import Holder, Place, Reference, References, Verdict
from adidbg.progress import PROGRESS

Wanted = Callable[[int], bool]

_ORDER = list(Holder)


class PointerSearch:
    def __init__(self, objects: HeapObjects) -> None:
        self.objects = objects
        self._snapshot = snapshot = objects.snapshot
        self._layout = snapshot.heap.layout
        self._places = objects.variables
        self._areas = objects.areas
        self._history = cache(snapshot.heap.history)

    @cached_property
    def index(self) -> SlotIndex:
        return SlotIndex(self._snapshot.heap)

    def to_block(self, block: SlotBlock, limit: int | None) -> References:
        """With the stale pointers to its memory, if it is live."""
        offsets = range(block.offset, max(block.slot_end, block.offset + block.size) + 1)
        if not block.live or block.pool:
            return self._find(_made_for(self._layout, block), limit, offsets)
        index, low, high = self.index, block.offset, block.slot_end
        slot, offset_mask = index.slot_at(low), self._layout.size - 1

        def wanted(value: int) -> bool:
            offset = value & offset_mask
            if not low <= offset <= high:
                return False
            return index.target(value) == slot or (offset < high and self._dangles(value))

        return self._find(wanted, limit, offsets)

    def nearby(self, block: SlotBlock, limit: int, budget: int) -> References:
        """The pointers to a freed block, in the stacks and in at most `budget` other bytes."""
        left = budget
        kept = []
        for area in sorted(self._areas, key=lambda area: area.end - area.start):
            left -= 0 if area.thread else area.end - area.start
            if area.thread or left >= 0:
                kept.append(area)
        self._areas = sorted(kept, key=lambda area: area.start)
        left -= sum(span.used * span.slot_size for span in self._snapshot.heap.spans())
        found = self._find(_made_for(self._layout, block), limit, in_blocks=left >= 0)
        return found._replace(partial=left < 0)

    def dangling(self, limit: int | None) -> References:
        return self._find(self._dangles, limit, unresolved=True)

    def _dangles(self, value: int) -> bool:
        # Here no flags may be set, or random data would too often pass for a pointer.
        if self.index.target(value) >= 0 or (version := self._layout.version_of(value)) is None:
            return False
        if pooled := self._pool_block(value):
            return not pooled.live
        slot = self.index.slot_at(value)
        is_version = VERSION_FIRST <= version <= VERSION_LAST
        return is_version and slot is not None and self.index.had_version(slot, version)

    def _pool_block(self, value: int) -> SlotBlock | None:
        heap = self._snapshot.heap
        if not heap.header.pool_blocks:
            return None
        version = self._layout.version_of(value & self._layout.pointer_mask) or 0
        return heap.pool_index.made_for(self._layout.offset_of(value), version)

    def _find(
        self,
        wanted: Wanted,
        limit: int | None,
        offsets: range | None = None,
        *,
        in_blocks: bool = True,
        unresolved: bool = False,
    ) -> References:
        """`offsets` promises that no pointer to another part of the heap is wanted."""
        scanner = Scanner(self._snapshot.target, self._layout, offsets)
        # Pointers in threads are named at once. Others may be millions, so only the listed are.
        named = [(each.place, value) for each, value in self._in_registers(wanted)]
        in_memory: list[tuple[int, int]] = []
        held: list[tuple[int, ...]] = []
        places, regions = self._places, self._snapshot.regions
        for area in self._areas:
            for found in scanner.pointers(area.start, area.end):
                chosen = [each for each in found if wanted(each[1])]
                if area.thread:
                    named += [(places.on_stack(area.thread, at).place, v) for at, v in chosen]
                else:
                    in_memory += chosen
        if in_blocks:
            for batch in self.index.pointers_in_blocks(
                scanner, regions, wanted, unresolved=unresolved
            ):
                held += zip(*batch, strict=True)
        listed = [places.in_memory(at).place for at, _ in in_memory[:limit]]
        listed = list(map(self.objects.named_in_mapping, listed))
        shown = named + [(place, each[1]) for place, each in zip(listed, in_memory, strict=False)]
        shown += self._name_in_blocks(held[:limit])
        chosen_pointers = _choose(shown, limit)
        targets = [self._target(value) for _, value in chosen_pointers]
        self.objects.reach({block.address for block, _ in targets if block and block.live})
        return References(
            found=tuple(
                Reference(value, verdict, block and self.objects.describe(block), place)
                for (place, value), (block, verdict) in zip(chosen_pointers, targets, strict=True)
            ),
            total=len(named) + len(in_memory) + len(held),
            leftovers=sum(place.leftover for place, _ in named),
            unreadable=scanner.missing,
        )

    def _in_registers(self, wanted: Wanted) -> Iterator[tuple[Named, int]]:
        for thread in self._snapshot.threads:
            for level, frame in enumerate(thread.frames):
                for register, value in frame.registers.items():
                    if self._layout.in_heap(value & self._layout.pointer_mask) and wanted(value):
                        for named in self._places.in_register(thread, level, register):
                            yield named, value

    def in_roots(self) -> Iterator[tuple[int, Callable[[], list[Named]]]]:
        """Every pointer outside the heap's blocks, with what names it, since that is slow."""
        for named, value in self._in_registers(bool):
            yield value, [named].copy
        scanner = Scanner(self._snapshot.target, self._layout)
        for area in self._areas:
            for found in scanner.pointers(area.start, area.end):
                yield from ((value, partial(self._in_area, area, at)) for at, value in found)

    def _in_area(self, area: Area, address: int) -> list[Named]:
        places = self._places
        return [places.on_stack(area.thread, address) if area.thread else places.in_memory(address)]

    def _name_in_blocks(self, hits: list[tuple[int, ...]]) -> Iterator[tuple[Place, int]]:
        objects, blocks = self.objects, [self.index.block(slot) for slot, _, _ in hits]
        withins = [
            self._layout.offset_of(h[1]) - b.offset for h, b in zip(hits, blocks, strict=True)
        ]
        objects.reach({objects.holder(*each)[0] for each in zip(blocks, withins, strict=True)})
        for number, (block, within) in enumerate(zip(blocks, withins, strict=True)):
            PROGRESS.report("naming pointers", number, len(hits))
            place = Place(Holder.BLOCK, block.address + within, block=objects.describe(block))
            if name := objects.name_in_block(block, within):
                place = place._replace(name=name.text, role=name.role, guess=name.guess)
            yield place, hits[number][2]

    def _target(self, value: int) -> tuple[SlotBlock | None, Verdict]:
        heap = self._snapshot.heap
        version = self._layout.version_of(value & self._layout.pointer_mask)
        offset = self._layout.offset_of(value)
        # A pointer just past a block that fills its slot lies in the next one.
        owners = [
            self._history(span, (byte - span.offset) // span.slot_size)
            for byte in (offset, offset - 1)
            if (span := heap.span_at(byte))
        ]
        fitting = [block for slot in owners for block in slot if version in (0, block.version)]
        block = min(fitting, key=lambda block: not block.live, default=None)
        reused = any(b.live for slot in owners for b in slot if b.offset == (block or b).offset)
        if (pooled := self._pool_block(value)) and not (block and block.serial > pooled.serial):
            block, reused = pooled, bool(live_records(heap.pool_index.at(pooled.offset)))
        verdict = Verdict.STALE if reused else Verdict.FREED
        return block, Verdict.VALID if block and block.live else verdict


def _choose(found: list[tuple[Place, int]], limit: int | None) -> list[tuple[Place, int]]:
    """In order. A limit takes the later elements of arrays first, so that one cannot fill it."""
    found.sort(key=lambda each: (each[0].leftover, _ORDER.index(each[0].holder)))
    seen: Counter[object] = Counter()
    ranks = []
    for number, (place, _) in enumerate(found):
        family = place.frame, re.sub(r"\[\d+\]", "", place.name or str(number))
        seen[family] += 1
        ranks.append((place.leftover, seen[family], number))
    return [found[number] for number in sorted(rank[2] for rank in sorted(ranks)[:limit])]


def _made_for(layout: HeapLayout, block: SlotBlock) -> Wanted:
    low, high, mask = block.address, block.address + block.size, layout.pointer_mask
    return lambda value: low <= value & mask <= high
