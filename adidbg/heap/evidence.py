"""The input of a diagnosis: blocks, modules and stacks, from a record or a live heap."""

import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

from adidbg.abi import journal, state
from adidbg.abi.annotations import Annotation
from adidbg.abi.journal import RecordType
from adidbg.abi.layout import size_of, unpack
from adidbg.abi.operations import Family, Operation
from adidbg.abi.uninit import UseRecord
from adidbg.heap.address import FORMAT_1, HeapLayout, RawFrame, decode_layout
from adidbg.heap.records import (
    JournalEntry,
    LoadedModule,
    decode_module,
    decode_strings,
    numbers,
    padded,
)


class SlotBlock(NamedTuple):
    """A block as its slot remembers it. It starts where the slot does."""

    address: int  # tagged with `version`
    offset: int
    slot_size: int
    age: int  # 0 for the slot's newest block
    depth: int  # how many earlier blocks the slot can remember
    serial: int
    size: int
    version: int
    live: bool
    family: Family
    allocated: int  # stack id, or 0
    freed: int
    pool: bool = False  # as journal.BlockFlag says
    protected: bool = False
    move: state.Move | None = None  # if realloc moved it
    alignment: int | None = None  # that a live one was asked for with

    @property
    def end(self) -> int:
        return self.offset + self.size

    @property
    def slot_end(self) -> int:
        return self.offset + self.slot_size


def slot_field(record: state.Slot | journal.BlockRecord, name: str) -> int:
    word, shift, width = state.SLOT_BITS[name]
    return (record.low if word == "low" else record.high) >> shift & (1 << width) - 1


def decode_alignment(code: int) -> int | None:
    return 1 << code - 1 if 0 < code <= 64 else None


def slot_block(layout: HeapLayout, record: journal.BlockRecord) -> SlotBlock | None:
    """Unpacks a slot's record; None if it holds no block."""
    if not record.low and not record.high:
        return None
    version, freed = slot_field(record, "version"), slot_field(record, "freed")
    is_unfreed = slot_field(record, "live")
    return SlotBlock(
        address=layout.pointer(record.offset, version),
        offset=record.offset,
        slot_size=record.slot_size,
        age=record.age,
        depth=record.depth,
        serial=slot_field(record, "serial"),
        size=slot_field(record, "size"),
        version=version,
        live=bool(is_unfreed) and record.age == 0,
        family=Family(slot_field(record, "family")),
        allocated=slot_field(record, "allocated"),
        freed=0 if is_unfreed else freed,
        alignment=decode_alignment(freed) if is_unfreed else None,
        pool=bool(record.flags & journal.BlockFlag.POOL),
        protected=bool(record.flags & journal.BlockFlag.PROTECTED),
    )


class RawStack(NamedTuple):
    thread: int
    frames: tuple[RawFrame, ...]  # innermost first
    thread_name: str | None = None
    started: "RawStack | None" = None  # the stack that started the thread


def move_index(address: int) -> int:
    return address * state.MOVE_MULTIPLIER % (1 << 64) >> 64 - state.MOVE_BITS


def moved_serial(move: state.Move) -> int:
    """That of the block which was moved."""
    return move.check ^ (move.serial ^ move.address ^ move.size) * state.MOVE_MULTIPLIER % (1 << 64)


def in_thread(
    frames: tuple[RawFrame, ...],
    number: int,
    thread: Callable[[int], state.ThreadRecord | None],
    frames_of: Callable[[int], tuple[RawFrame, ...]],
) -> RawStack:
    """A stack with what is known of its thread. The callbacks take a number and a stack's id."""

    def name(record: state.ThreadRecord | None) -> str | None:
        return os.fsdecode(record.name.partition(b"\0")[0]) or None if record else None

    record, started = thread(number), None
    if record and record.parent:
        started = RawStack(record.parent, frames_of(record.stack), name(thread(record.parent)))
    return RawStack(number, frames, name(record), started)


class Evidence(NamedTuple):
    """One ERROR record, decoded."""

    error: journal.Error
    layout: HeapLayout
    pid: int
    command: tuple[str, ...]
    entries: tuple[int, ...]  # of the shadow, around the bad byte's line
    blocks: tuple[SlotBlock, ...]
    stacks: dict[int, RawStack]  # by id
    modules: dict[int, LoadedModule]  # by index
    threads: dict[int, state.ThreadRecord]  # by number
    annotation: Annotation | None = None
    use: UseRecord | None = None

    def stack(self, stack_id: int, thread: int | None = None) -> RawStack | None:
        """`thread` is for the error's own stack, whose id names none."""

        def frames_of(stack_id: int) -> tuple[RawFrame, ...]:
            return self.stacks[stack_id].frames if stack_id in self.stacks else ()

        if thread is None:
            if stack_id not in self.stacks:
                return None
            thread = self.stacks[stack_id].thread
        return in_thread(frames_of(stack_id), thread, self.threads.get, frames_of)


def _parts(payload: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The records nested in an error, whose own checksum covers them."""
    while at < len(payload):
        header = unpack(journal.Record, payload, at)
        at += size_of(journal.Record)
        yield header.type, payload[at : at + header.size]
        at += padded(header.size)


def decode_error(entry: JournalEntry) -> Evidence:
    error = unpack(journal.Error, entry.payload)
    if error.operation not in list(Operation) or error.family > max(Family):
        raise ValueError("an error record has an unknown operation")
    layout = FORMAT_1
    command: tuple[str, ...] = ()
    entries: tuple[int, ...] = ()
    blocks: list[SlotBlock] = []
    stacks = {}
    modules = {}
    threads = {}
    moves = {}
    annotation = None
    use = None
    for kind, part in _parts(entry.payload, size_of(journal.Error)):
        if kind == RecordType.LAYOUT:
            layout = decode_layout(part)
        elif kind == RecordType.COMMAND:
            command = decode_strings(part)
        elif kind == RecordType.LINES:
            entries = numbers("H", part)
        elif kind == RecordType.BLOCK:
            block = slot_block(layout, unpack(journal.BlockRecord, part))
            if block and block not in blocks:
                blocks.append(block)
        elif kind == RecordType.STACK:
            frames = unpack(journal.Frames, part)
            words = numbers("Q", part[size_of(journal.Frames) :])
            stacks[frames.id] = RawStack(frames.thread or 1, layout.decode_frames(words))
        elif kind == RecordType.MODULE:
            module = decode_module(part)
            modules[module.info.index] = module
        elif kind == RecordType.THREAD:
            thread = unpack(state.ThreadRecord, part)
            threads[thread.number] = thread
        elif kind == RecordType.MOVE:
            move = unpack(state.Move, part)
            moves[moved_serial(move)] = move
        elif kind == RecordType.USE:
            use = unpack(UseRecord, part)
        elif kind == RecordType.ANNOTATION:
            annotation = unpack(Annotation, part)
    moved = tuple(block._replace(move=moves.get(block.serial)) for block in blocks)
    return Evidence(
        error, layout, entry.pid, command, entries, moved, stacks, modules, threads, annotation, use
    )
