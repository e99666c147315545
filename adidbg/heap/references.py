"""Finds the pointers to a block, and the pointers to freed blocks, wherever they are held."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import islice

from adidbg.abi.state import VERSION_FIRST, VERSION_LAST
from adidbg.heap.address import HeapLayout
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.explain import StackById, describe_block
from adidbg.heap.field_names import FieldNames, TypedPointer
from adidbg.heap.pools import live_records
from adidbg.heap.roots import Snapshot, root_areas
from adidbg.heap.slot_index import Scanner, SlotIndex
from adidbg.heap.stacks import StackResolver
from adidbg.heap.variable_names import Named, VariableNames
from adidbg.model import Holder, Place, Reference, References, Verdict

Wanted = Callable[[int], bool]

_MOST_ROOTS = 2000
_ORDER = list(Holder)


class PointerSearch:
    def __init__(self, snapshot: Snapshot, resolver: StackResolver, stacks: StackById) -> None:
        self._snapshot = snapshot
        self._layout = snapshot.heap.layout
        self._resolver = resolver
        self._stacks = stacks
        self._places = VariableNames(
            snapshot.target, snapshot.heap.modules, resolver, snapshot.heap.header.runtime_base
        )
        self._scanner = Scanner(snapshot.target, self._layout)
        self._areas = root_areas(snapshot)
        self._history = cache(snapshot.heap.history)

    @cached_property
    def index(self) -> SlotIndex:
        return SlotIndex(self._snapshot.heap)

    def to_block(self, block: SlotBlock, limit: int | None) -> References:
        """With the stale pointers to its memory, if it is live."""
        if not block.live or block.pool:
            return self._find(_made_for(self._layout, block), limit)
        index, low, high = self.index, block.offset, block.slot_end
        slot, offset_mask = index.slot_at(low), self._layout.size - 1

        def wanted(value: int) -> bool:
            offset = value & offset_mask
            if not low <= offset <= high:
                return False
            return index.target(value) == slot or (offset < high and self._dangles(value))

        return self._find(wanted, limit)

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
        self, wanted: Wanted, limit: int | None, *, in_blocks: bool = True, unresolved: bool = False
    ) -> References:
        # Pointers in threads are named at once. Others may be millions, so only the listed are.
        named = [(each.place, value) for each, value in self._in_registers(wanted)]
        in_memory: list[tuple[int, int]] = []
        held: list[tuple[int, ...]] = []
        places, regions = self._places, self._snapshot.regions
        for area in self._areas:
            for found in self._scanner.pointers(area.start, area.end):
                chosen = [each for each in found if wanted(each[1])]
                if area.thread:
                    named += [(places.on_stack(area.thread, at).place, v) for at, v in chosen]
                else:
                    in_memory += chosen
        if in_blocks:
            for batch in self.index.pointers_in_blocks(
                self._scanner, regions, wanted, unresolved=unresolved
            ):
                held += batch
        shown = named + [(places.in_memory(at).place, value) for at, value in in_memory[:limit]]
        shown += self._name_in_blocks(held[:limit])
        return References(
            found=tuple(self._reference(*each) for each in _choose(shown, limit)),
            total=len(named) + len(in_memory) + len(held),
            leftovers=sum(place.leftover for place, _ in named),
            unreadable=self._scanner.missing,
        )

    def _in_registers(self, wanted: Wanted) -> Iterator[tuple[Named, int]]:
        for thread in self._snapshot.threads:
            for level, frame in enumerate(thread.frames):
                for register, value in frame.registers.items():
                    if self._layout.in_heap(value & self._layout.pointer_mask) and wanted(value):
                        for named in self._places.in_register(thread, level, register):
                            yield named, value

    def _name_in_blocks(self, hits: list[tuple[int, ...]]) -> Iterator[tuple[Place, int]]:
        if not hits:
            return
        paths = FieldNames(self._snapshot.target, self.index, self._resolver)
        paths.explore(self._typed_roots(), {slot for slot, _, _ in hits})
        for slot, address, value in hits:
            block = self.index.block(slot)
            within = self._layout.offset_of(address) - block.offset
            name, tagged = paths.name(slot, within), block.address + within
            place = Place(Holder.BLOCK, tagged, name, block=describe_block(block, self._stacks))
            yield place, value

    def _typed_roots(self) -> Iterator[TypedPointer]:
        """The user's globals and then locals that point to live blocks."""
        places = self._places

        def is_live(value: int) -> bool:
            return self.index.target(value) >= 0

        found: list[tuple[Named, int]] = []
        for area in self._areas:
            if area.thread or (places.module_at(area.start) and not places.is_system(area.start)):
                batches = self._scanner.pointers(area.start, area.end)
                for address, value in islice((e for b in batches for e in b), _MOST_ROOTS):
                    if is_live(value) and area.thread:
                        found.append((places.on_stack(area.thread, address), value))
                    elif is_live(value):
                        found.append((places.in_memory(address), value))
        found += self._in_registers(is_live)
        found.sort(key=lambda each: each[0].place.holder is not Holder.GLOBAL)
        return (TypedPointer(n.place.name, n.pointee, value) for n, value in found if n.place.name)

    def _reference(self, place: Place, value: int) -> Reference:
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
        return Reference(
            value=value,
            verdict=Verdict.VALID if block and block.live else verdict,
            target=describe_block(block, self._stacks) if block else None,
            place=place,
        )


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
