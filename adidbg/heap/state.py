"""Reads the runtime's state out of a process or core, which may have overwritten any of it."""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

from adidbg import arch
from adidbg.abi import journal, state
from adidbg.abi.launch import MAX_FRAMES
from adidbg.abi.layout import T, offset_of, size_of, unpack, unpack_all
from adidbg.abi.pools import MAX_PROTECTIONS, PoolBlock, PoolRegion, Protected
from adidbg.abi.state import VERSION_FIRST, VERSION_LAST, Header, Slot, Span, SpanFlag
from adidbg.errors import AdidbgError, LostMemory, MissingMemory, damaged
from adidbg.heap.address import (
    FORMAT_1,
    HeapLayout,
    RawFrame,
    decode_layout,
)
from adidbg.heap.evidence import (
    RawStack,
    SlotBlock,
    in_thread,
    move_index,
    moved_serial,
    slot_block,
    slot_field,
)
from adidbg.heap.pools import PoolIndex, pool_blocks_around, with_outer_frees
from adidbg.heap.records import JournalEntry, LoadedModule, decode_records
from adidbg.model import Line
from adidbg.target import RemoteTarget, Target, read_string, read_struct

SLOT_SIZE = size_of(Slot)

_MAX_DEPTH = 15
_MAX_MODULES = 1 << 16
_MAX_JOURNAL = 1 << 28
_MAX_SPAN_STRIDE = 1024
_MAX_POOL_BLOCKS = 1 << 25
# How many slots on either side are searched for a block of the pointer's version.
_NEIGHBOURS = 64


def _find_header(target: Target) -> bytes | None:
    """With the layout after it. A program's own memory may be where the state would have been."""
    is_damaged = False
    for address in arch.STATE_ADDRESSES:
        try:
            data = target.read(address, state.LAYOUT_OFFSET + size_of(state.LayoutRecord))
        except LostMemory:
            raise
        except MissingMemory:
            continue
        header = unpack(Header, data)
        if header.magic == state.STATE_MAGIC:
            return data
        is_damaged |= any(header)
    if is_damaged:
        raise damaged("the heap")
    return None


class HeapState:
    """The state at one moment. Once the program has run, open it again."""

    def __init__(self, target: Target, header: Header, layout: HeapLayout) -> None:
        self._target = target
        self.header = header
        self.layout = layout

    @classmethod
    def open(cls, target: Target) -> "HeapState | None":
        """None if the runtime has not started in this process."""
        data = _find_header(target)
        if data is None:
            return None
        header = unpack(Header, data)
        if not 1 <= header.format <= state.FORMAT:
            raise AdidbgError(
                f"the heap is in format {header.format}, and this adidbg reads {state.FORMAT}",
                "use the version of adidbg that ran the program",
            )
        try:
            layout = FORMAT_1 if header.format == 1 else decode_layout(data[state.LAYOUT_OFFSET :])
        except ValueError:
            raise damaged("the heap's layout") from None
        if (
            header.span_count > layout.size // layout.unit + 1
            or not size_of(Span) <= header.span_stride <= _MAX_SPAN_STRIDE
            or header.pool_block_count > _MAX_POOL_BLOCKS
            or header.pool_region_count > layout.size // layout.record.region
            or header.module_count > _MAX_MODULES
            or max(header.journal_used, header.error_count * 8) > _MAX_JOURNAL
        ):
            raise damaged("the heap")
        return cls(target, header, layout)

    def read(self, address: int, size: int) -> bytes:
        """For addresses that the state itself gave, where a hole means damage."""
        try:
            return self._target.read(address, size)
        except LostMemory:
            raise
        except MissingMemory:
            raise damaged(f"the table at {address:#x}") from None

    def field_address(self, name: str) -> int:
        """Where that field of the header is."""
        return self.layout.state.start + offset_of(Header, name)

    def _array(self, element: type[T], address: int, count: int) -> list[T]:
        data = self.read(address, count * size_of(element)) if count else b""
        return list(unpack_all(element, data))

    def _checked_span(self, span: Span) -> Span:
        layout = self.layout
        guarded = span.flags & SpanFlag.GUARDED
        if not (
            span.offset % layout.unit < (layout.record.page_size if guarded else 1)
            and span.slot_size % layout.line_size == 0 < span.slot_size
            and span.offset + span.slots * span.slot_size <= layout.size
            and span.used <= span.slots
            and span.depth <= _MAX_DEPTH
        ):
            raise damaged("the heap's spans")
        return span

    def block_in(self, span: Span, index: int, slot: Slot, age: int = 0) -> SlotBlock | None:
        """The block in a slot's record; None if there is none."""
        offset = span.offset + index * span.slot_size
        record = journal.BlockRecord(offset, span.slot_size, *slot, age, span.depth)
        block = slot_block(self.layout, record)
        if block and not (
            block.size <= span.slot_size and VERSION_FIRST <= block.version <= VERSION_LAST
        ):
            raise damaged(f"the block at heap offset {offset:#x}")
        return block

    def spans(self) -> list[Span]:
        """Those that have had a block."""
        stride = self.header.span_stride
        data = self.read(self.header.spans, self.header.span_count * stride)
        spans = (unpack(Span, data, at) for at in range(stride, len(data), stride))
        return [self._checked_span(span) for span in spans if span.used]

    def span_at(self, offset: int) -> Span | None:
        if not 0 <= offset < self.layout.size:
            return None
        (index,) = struct.unpack(
            "<I", self.read(self.header.units + offset // self.layout.unit * 4, 4)
        )
        if not index:
            return None
        if index >= self.header.span_count:
            raise damaged("the heap's spans")
        address = self.header.spans + index * self.header.span_stride
        span = self._checked_span(read_struct(self, Span, address))
        if offset < span.offset & -self.layout.unit:
            raise damaged("the heap's spans")
        return span

    def records(self, span: Span, first: int, count: int, array: int = 0) -> bytes:
        """Packed `Slot`s. Array 0 has the newest blocks, and the others the history."""
        start = span.records + (array * span.slots + first) * SLOT_SIZE
        return self.read(start, count * SLOT_SIZE)

    def history(self, span: Span, index: int) -> list[SlotBlock]:
        """Every block that a slot remembers, newest first."""
        if not 0 <= index < span.used:
            return []
        slots = [unpack(Slot, self.records(span, index, 1))]
        turn = slot_field(slots[0], "turn")
        arrays = (1 + (turn - age) % span.depth for age in range(1, span.depth + 1))
        slots += (unpack(Slot, self.records(span, index, 1, array)) for array in arrays)
        blocks = (self.block_in(span, index, slot, age) for age, slot in enumerate(slots))
        return [self.with_move(block) for block in blocks if block]

    def with_move(self, block: SlotBlock) -> SlotBlock:
        """Adds where realloc moved it to, if it did."""
        if block.live or not self.header.moves:
            return block
        at = self.header.moves + move_index(block.address) * size_of(state.Move)
        move = read_struct(self, state.Move, at)
        return block._replace(move=move) if moved_serial(move) == block.serial else block

    def blocks_around(self, address: int) -> list[SlotBlock]:
        """What `diagnose.check_pointer` needs to know about an address."""
        if not self.layout.in_heap(address):
            return []
        offset, version = self.layout.offset_of(address), self.layout.version_of(address) or 0
        blocks = self.history_at(offset)
        for step in (-1, 1):
            side = list(islice(self._neighbours(offset, step), _NEIGHBOURS))
            twins = [block for block in side if block.version == version]
            blocks += dict.fromkeys(side[:1] + twins[:1])
        history_lost = bool(self.header.pool_blocks_dropped)
        return blocks + pool_blocks_around(
            self.layout, self.pool_records, offset, version, history_lost=history_lost
        )

    def history_at(self, offset: int) -> list[SlotBlock]:
        span = self.span_at(offset)
        return self.history(span, (offset - span.offset) // span.slot_size) if span else []

    @cached_property
    def pool_records(self) -> list[PoolBlock]:
        """Every remembered block of a custom allocator."""

        def outer(offset: int, serial: int) -> SlotBlock | None:
            return next((b for b in self.history_at(offset) if b.serial == serial), None)

        return with_outer_frees(self._raw_pool_records, outer)

    @cached_property
    def _raw_pool_records(self) -> list[PoolBlock]:
        return self._array(PoolBlock, self.header.pool_blocks, self.header.pool_block_count)

    @cached_property
    def pool_index(self) -> PoolIndex:
        return PoolIndex(self.layout, self.pool_records)

    def overridden(self) -> set[int]:
        """Serials of blocks whose shadow is overridden: they hold pools, or are protected."""
        outers = {each.outer for each in self._raw_pool_records}
        return outers | {each.serial for each in self.protections()}

    @cached_property
    def pool_regions(self) -> list[PoolRegion]:
        return self._array(PoolRegion, self.header.pool_regions, self.header.pool_region_count)

    def as_heap_address(self, address: int) -> int:
        """An ordinary address in a pool's block becomes its unversioned place in the heap."""
        for region in () if self.layout.in_heap(address) else self.pool_regions:
            within = address - region.address
            offset = region.offset + within
            if 0 <= within < self.layout.record.region and self.pool_index.at(offset):
                return self.layout.pointer(offset, 0)
        return address

    def protections(self) -> list[Protected]:
        """Those of live blocks, oldest block first."""
        count = MAX_PROTECTIONS if self.header.protections else 0
        entries = self._array(Protected, self.header.protections, count)
        active = (each for each in entries if each.protection and self._is_live(each))
        return sorted(active, key=lambda each: each.serial)

    def _is_live(self, protected: Protected) -> bool:
        blocks = self.blocks_around(self.layout.pointer(protected.offset, 0))
        return any(block.live and block.serial == protected.serial for block in blocks)

    def _neighbours(self, offset: int, step: int) -> Iterator[SlotBlock]:
        """The newest blocks of the slots before or after `offset`'s, nearest first."""
        own, unit = self.span_at(offset), self.layout.unit
        beyond = offset + step * unit
        if own:
            start = own.offset & -unit
            end = start + own.slots * own.slot_size
            beyond = start - 1 if step < 0 else -(-end // unit) * unit
        for span in filter(None, (own, self.span_at(beyond))):
            index = (offset - span.offset) // span.slot_size
            if step < 0:
                last = min(index, span.used)
                indices = range(max(0, last - _NEIGHBOURS), last)
            else:
                first = max(index + 1, 0)
                indices = range(first, min(first + _NEIGHBOURS, span.used))
            slots = unpack_all(Slot, self.records(span, indices.start, len(indices)))
            blocks = [self.block_in(span, *each) for each in zip(indices, slots, strict=True)]
            yield from filter(None, blocks[::step])

    def lines(self, address: int, count: int) -> list[Line]:
        """The shadow's entries from a heap address's line on; nothing is known outside the heap."""
        layout = self.layout
        first = layout.offset_of(address) // layout.line_size
        before = min(max(-first, 0), count)
        inside = max(0, min(count, layout.size // layout.line_size - first) - before)
        data = bytes(before * 2) + self.read(self.header.shadow + max(first, 0) * 2, inside * 2)
        entries = struct.unpack(f"<{count}H", data.ljust(count * 2, b"\0"))
        return list(map(layout.decode_line, entries))

    def may_be_bad(self, address: int, size: int) -> bool:
        """What an inline check asks of an access. Only the runtime knows the exceptions."""
        version, step = self.layout.version_of(address), self.layout.line_size
        end = address % step + size
        starts = range(0, end, step)
        return bool(version) and not all(
            line.version == version and line.valid >= min(step, end - start)
            for start, line in zip(starts, self.lines(address, len(starts)), strict=True)
        )

    def true_lines(self, address: int, count: int) -> list[Line]:
        """As `lines`, with those of large blocks filled in, as the runtime would at first use."""
        step, unit = self.layout.line_size, self.layout.unit
        lines, start = self.lines(address, count), self.layout.offset_of(address) & -step
        offset, end = start, start + count * step
        while offset < end:
            span, following = self.span_at(offset), offset + unit & -unit
            if span and span.flags & SpanFlag.LARGE:
                index = (offset - span.offset) // span.slot_size
                following = span.offset + (index + 1) * span.slot_size
                for block in self.history(span, index)[:1]:
                    for at in range(offset, min(end, block.end), step):
                        if lines[(at - start) // step].version is None:
                            live = Line(block.version, min(step, block.end - at))
                            freed = Line(state.VERSION_FREE, 0)
                            lines[(at - start) // step] = live if block.live else freed
            offset = following
        return lines

    def stack(self, stack_id: int) -> RawStack:
        thread, words = self._stack_words(stack_id)
        if thread:
            shared, words = self._stack_words(words[0]) if len(words) == 1 else (thread, ())
            if shared:
                raise damaged("a stack")
        return in_thread(self.layout.decode_frames(words), thread or 1, self._thread, self._frames)

    def _frames(self, stack_id: int) -> tuple[RawFrame, ...]:
        return self.layout.decode_frames(self._stack_words(stack_id)[1])

    def _thread(self, number: int) -> state.ThreadRecord | None:
        index, within = divmod(number, state.THREADS_PER_PAGE)
        if not self.header.thread_pages or index >= state.THREAD_PAGES:
            return None
        page = int.from_bytes(self.read(self.header.thread_pages + 8 * index, 8), "little")
        at = page + within * size_of(state.ThreadRecord)
        return read_struct(self, state.ThreadRecord, at) if page else None

    def _stack_words(self, stack_id: int) -> tuple[int, tuple[int, ...]]:
        if not stack_id:
            return 0, ()
        at = stack_id * state.STACK_ALIGN
        if at >= self.header.stacks_used:
            raise damaged("a stack")
        stack = read_struct(self, state.StackHeader, self.header.stacks + at)
        if stack.count > MAX_FRAMES:
            raise damaged("a stack")
        data = self.read(self.header.stacks + at + size_of(state.StackHeader), stack.count * 8)
        return stack.thread, struct.unpack(f"<{stack.count}Q", data)

    def module_address(self, index: int) -> int:
        return self.header.modules + index * size_of(state.Module)

    def module_infos(self) -> list[state.Module]:
        return self._array(state.Module, self.header.modules, self.header.module_count)[1:]

    @cached_property
    def modules(self) -> dict[int, LoadedModule]:
        """By index, those since unloaded too."""
        return {
            index: LoadedModule(info, self._text(info.path), self._text(info.note))
            for index, info in enumerate(self.module_infos(), 1)
        }

    def file_of(self, module: LoadedModule) -> str:
        """Where this machine has it; empty if it does not."""
        target = self._target
        return (
            (target.local_copy(module) or "") if isinstance(target, RemoteTarget) else module.path
        )

    def _text(self, address: int) -> str:
        try:
            return os.fsdecode(read_string(self._target, address)) if address else ""
        except MissingMemory:
            return ""  # a note lies in its module's patch, which goes when the module does

    def journal(self) -> list[JournalEntry]:
        """The records that the process keeps in memory, oldest first."""
        return decode_records(self.read(self.header.journal, self.header.journal_used))

    def error_at(self, address: int) -> JournalEntry:
        """The record that the runtime passed to the debugger's hook."""
        size = min(read_struct(self, journal.Record, address).size, journal.RECORD_LIMIT)
        entries = decode_records(self.read(address, size_of(journal.Record) + size + 7 & ~7))
        if not entries or entries[0].type != journal.RecordType.ERROR:
            raise damaged("an error")
        return entries[0]

    def error_counts(self) -> tuple[int, ...]:
        """How often each error has happened, by its index."""
        count = self.header.error_count
        return struct.unpack(f"<{count}Q", self.read(self.header.error_counts, count * 8))


def layout_of(target: Target) -> HeapLayout:
    """For work that must go on when the state is lost or damaged, such as writing a core."""
    with suppress(AdidbgError):
        if heap := HeapState.open(target):
            return heap.layout
    return FORMAT_1
