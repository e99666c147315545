"""Reports blocks as they are allocated and freed. Only those subscribed to cost a stop."""

import struct
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.layout import pack, size_of, unpack_all
from adidbg.abi.patch import Interceptor
from adidbg.abi.services import (
    MOST_FILTERS,
    MOST_LOGGED,
    MOST_SERIALS,
    OBSERVER_SIZE,
    BlockFilter,
    FilterFlag,
    ObservedBlock,
    StackQuestion,
    Subscription,
)
from adidbg.abi.state import MAX_HEAP
from adidbg.engines.debuggee import dispatch_slots, heap_of, services_of, write_word
from adidbg.heap.identity import StackTest
from adidbg.host import Control, Host, Remover
from adidbg.target import read_struct, read_word

_OBSERVED = [each for each in Interceptor if each.is_allocator]
ANY_SIZE = range(MAX_HEAP + 1)


class Allocation(NamedTuple):
    serial: int
    address: int
    size: int


@dataclass(frozen=True, eq=False)
class Filter:
    """What becomes a `BlockFilter` in each process."""

    flags: FilterFlag
    sizes: range = ANY_SIZE
    stack: StackTest | None = None
    thread: int = 0
    nth: int = 0
    id: int = field(default_factory=count(1).__next__)

    def record(self) -> BlockFilter:
        flags = self.flags | (FilterFlag.BY_STACK if self.stack else 0)
        return BlockFilter(self.id, flags, self.thread, self.sizes[0], self.sizes[-1], self.nth)


class AllocEvent(NamedTuple):
    """What one call of the allocator did."""

    freed: ObservedBlock | None
    made: ObservedBlock | None
    resized: bool  # `made` is not new
    chosen_by: Collection[Filter]
    thread: int  # by the debugger's numbers


class AllocEvents:
    def __init__(
        self,
        host: Host,
        control: Control,
        on_event: Callable[[int, AllocEvent], Sequence[str] | None],
    ) -> None:
        self._host = host
        self._control = control
        self._on_event = on_event
        self._services = services_of(host)
        self._filters: dict[int, Filter] = {}  # by their place in the process's table
        self._removers: list[Remover] = []

    def subscribe(
        self, serials: Collection[int], filters: Collection[Filter], *, every: bool
    ) -> None:
        assert len(serials) <= MOST_SERIALS and len(filters) <= MOST_FILTERS
        self._place(filters)
        subscription = Subscription(
            every,
            sum(1 << place for place in self._filters),
            hash(tuple(sorted((n, each.id) for n, each in self._filters.items()))) & arch.WORD_MASK,
            struct.pack(f"<{len(serials)}Q", *serials),
        )
        self._host.write(self._services.subscription, pack(subscription))
        wanted = every or serials or filters
        if wanted and not self._removers:
            self._removers = [
                self._control.break_at(self._services.heap_hook, self._on_hook),
                self._host.add_breakpoint(self._services.stack_hook, self._on_question),
            ]
            self._swap_slots(observing=True)
        elif self._removers and not wanted:
            self._swap_slots(observing=False)
            self.close()

    def position_in_log(self, chosen: Filter, serial: int) -> int | None:
        """Which of a logging filter's blocks this is, from 1."""
        record = next((each for each in self._records() if each.id == chosen.id), None)
        if record is None or not record.log:
            return None
        log = self._host.read(record.log, 8 * min(record.seen, MOST_LOGGED))
        # A block that was resized in place has its stack from the last time.
        needle, end = serial.to_bytes(8, "little"), len(log)
        while (at := log.rfind(needle, 0, end)) > 0 and at % 8:
            end = at + 7
        return at // 8 + 1 if at >= 0 else None

    def close(self) -> None:
        while self._removers:
            self._removers.pop()()

    def _records(self) -> list[BlockFilter]:
        table = self._host.read(self._services.filters, MOST_FILTERS * size_of(BlockFilter))
        return list(unpack_all(BlockFilter, table))

    def _place(self, filters: Collection[Filter]) -> None:
        """One that the process has, if only from its parent, keeps its place and its count."""
        missing = {each.id: each for each in filters}
        records = enumerate(self._records() if missing else ())
        self._filters = {n: missing.pop(each.id) for n, each in records if each.id in missing}
        spare = [place for place in range(MOST_FILTERS) if place not in self._filters]
        for place, each in zip(spare, missing.values(), strict=False):
            self._filters[place] = each
            address = self._services.filters + place * size_of(BlockFilter)
            self._host.write(address, pack(each.record()))

    def _swap_slots(self, *, observing: bool) -> None:
        """Threads may be running, so each slot's value is saved before it is changed."""
        slots = dispatch_slots(self._host)
        for interceptor in _OBSERVED:
            slot = slots[interceptor]
            kept = self._services.observed + 8 * interceptor
            observer = self._services.observers + OBSERVER_SIZE * interceptor
            present = read_word(self._host, slot)
            if observing and present != observer:
                write_word(self._host, kept, present)
                write_word(self._host, slot, observer)
            elif not observing and present == observer:
                self._host.write(slot, self._host.read(kept, 8))

    def _on_question(self, thread: int) -> None:
        address = self._control.register(thread, arch.ARGUMENTS[0])
        stack_id = read_struct(self._host, StackQuestion, address).stack
        heap = heap_of(self._host)
        stack = heap.stack(stack_id)
        answers = {n: each.stack(stack, heap) for n, each in self._filters.items() if each.stack}
        filters = sum(answer.matches << place for place, answer in answers.items())
        depth = max((answer.depth for answer in answers.values()), default=0)
        self._host.write(address, pack(StackQuestion(stack_id, filters, depth)))

    def _on_hook(self, thread: int) -> Sequence[str] | None:
        old, fresh = (
            read_struct(self._host, ObservedBlock, self._control.register(thread, name))
            for name in arch.ARGUMENTS[:2]
        )
        resized = old.serial == fresh.serial
        bits = old.filters | fresh.filters
        event = AllocEvent(
            old if old.serial and not resized else None,
            fresh if fresh.serial else None,
            resized,
            [each for place, each in self._filters.items() if bits >> place & 1],
            thread,
        )
        return self._on_event(thread, event)
