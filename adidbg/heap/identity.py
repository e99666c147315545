"""What tells a block from all others in another run: its stack, its size and its count there."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

from adidbg.abi.state import SLOT_BITS, Span, StateFlag
from adidbg.heap.evidence import RawStack
from adidbg.heap.records import LoadedModule
from adidbg.heap.slot_index import records_of
from adidbg.heap.state import HeapState
from adidbg.model import Block, Stack

# Machine frames, innermost first: the module, and the pc as that was linked.
CallPath = tuple[tuple[str | None, int | None], ...]

_ALWAYS_MOVED = 4096  # by realloc, so the record of a block this small is never rewritten


class StackMatch(NamedTuple):
    matches: bool
    depth: int  # how many frames that depends on; more than there are if it depends on the end


StackTest = Callable[[RawStack, HeapState], StackMatch]


class Count(NamedTuple):
    """Which of the blocks that one thread allocated from one stack."""

    nth: int  # from 1
    same_size: bool  # blocks of other sizes are not counted


def call_path(stack: Stack | None) -> CallPath:
    """It may stop short of the raw stack, as start-up frames are left out."""
    frames = stack.frames if stack else ()
    return tuple(
        (frame.module, frame.offset)
        for frame, outer in zip_longest(frames, frames[1:])
        if not (frame.inlined and outer and outer.pc == frame.pc)
    )


def follows(path: CallPath, stack: RawStack, modules: Mapping[int, LoadedModule]) -> StackMatch:
    for depth, (wanted, frame) in enumerate(zip(path, stack.frames, strict=False), 1):
        module = modules.get(frame.module)
        if wanted != ((module.path, frame.pc - module.info.bias) if module else (None, None)):
            return StackMatch(False, depth)
    return StackMatch(len(stack.frames) >= len(path), len(path))


def site_depth(raw: RawStack, stack: Stack) -> int:
    """How many machine frames it takes to know the stack's site, and that site's caller."""
    origin, pcs = stack.origin, [frame.pc for frame in raw.frames]
    if origin is None or origin.is_library or origin.wrapper:
        return len(pcs) + 1
    # Whether a function is a wrapper can depend on what its callers do with the result.
    return pcs.index(origin.pc) + 3


def file_versions(path: CallPath) -> dict[str, tuple[int, int]]:
    """An offset means nothing in another build of its file."""
    versions = {}
    for module in filter(None, {module for module, _ in path}):
        with suppress(OSError, ValueError):
            status = os.stat(module)
            versions[module] = status.st_size, status.st_mtime_ns
    return versions


def _field(name: str) -> tuple[int, int]:
    _, shift, width = SLOT_BITS[name]
    return shift, (1 << width) - 1


def _earlier_in(heap: HeapState, span: Span, serial: int) -> Iterator[tuple[list[int], bool]]:
    """By array: the first words of the earlier blocks' records, and whether it has any record."""
    shift, mask = _field("serial")
    for array in range(1 + span.depth):
        words = memoryview(records_of(heap, span, array)).cast("Q")
        lows, highs = words[::2].tolist(), words[1::2].tolist()
        if not any(lows):  # a slot fills its arrays in order
            return
        pairs = zip(lows, highs, strict=True)
        yield [low for low, high in pairs if 0 < high >> shift & mask < serial], array == span.depth


def count_at_stack(heap: HeapState, block: Block) -> Count | None:
    """From the records of earlier blocks, so that the allocator need not count.

    None if the heap may have forgotten one that would count.
    """
    path, thread = call_path(block.allocated), block.allocated and block.allocated.thread
    header = heap.header
    resized = header.flags & StateFlag.RESIZED
    if not path or header.stacks_dropped or header.flags & StateFlag.UNTRACKED_BLOCKS:
        return None
    if resized and block.size > _ALWAYS_MOVED and not block.pool:
        return None

    @cache
    def is_own(stack_id: int) -> bool:
        stack = heap.stack(stack_id)
        return stack.thread == thread and follows(path, stack, heap.modules).matches

    stack_shift, stack_mask = _field("allocated")
    size_shift, size_mask = _field("size")
    sizes: list[int] = []  # of the earlier blocks from its stack
    remembered = 0

    def add(lows: list[int]) -> None:
        nonlocal remembered
        remembered += len(lows)
        own = set(filter(is_own, {low >> stack_shift & stack_mask for low in lows}))
        if own:
            chosen = (low for low in lows if low >> stack_shift & stack_mask in own)
            sizes.extend(low >> size_shift & size_mask for low in chosen)

    forgetful: set[int] = set()  # sizes of the slots whose history is full
    for span in heap.spans():
        for lows, is_last in _earlier_in(heap, span, block.serial):
            add(lows)
            forgetful.update([span.slot_size] * is_last)
    shift, mask = _field("serial")
    add([each.low for each in heap.pool_records if each.high >> shift & mask < block.serial])

    own_span = heap.span_at(heap.layout.offset_of(block.address))
    if remembered == block.serial - 1:
        all_sizes = own_size = True
    elif block.pool:
        # The blocks of client requests have no records there.
        is_recorded = any(each.high >> shift & mask == block.serial for each in heap.pool_records)
        all_sizes = own_size = is_recorded and not header.pool_blocks_dropped
    else:
        all_sizes = not forgetful
        own_size = bool(own_span and own_span.slot_size not in forgetful)
        # That engine places blocks of one size in slots of several.
        own_size &= all_sizes or not header.flags & StateFlag.GUARD
    if all_sizes and not resized:
        return Count(len(sizes) + 1, same_size=False)
    return Count(sizes.count(block.size) + 1, same_size=True) if own_size else None
