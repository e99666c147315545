"""Finds the roots of a search for pointers: stacks, globals and the program's own mappings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from adidbg import arch
from adidbg.errors import MissingMemory
from adidbg.heap.state import HeapState
from adidbg.target import FIRST_STACK, MIN_PAGE, MemoryRegion, Target

_SMALLEST_STACK = 8192


class MachineFrame(NamedTuple):
    pc: int
    registers: Mapping[str, int]  # those that are known; the stack pointer always is


class ThreadStack(NamedTuple):
    number: int
    frames: Sequence[MachineFrame]  # innermost first, and at least one
    floor: int  # its stack holds no live data below this


class Area(NamedTuple):
    start: int
    end: int
    thread: ThreadStack | None = None  # whose stack it is


class Snapshot(NamedTuple):
    """A stopped process."""

    heap: HeapState
    target: Target
    regions: Sequence[MemoryRegion]
    threads: Sequence[ThreadStack]


class _PosixStack(NamedTuple):
    start: int
    control_block: int
    ended: bool


def root_areas(snapshot: Snapshot) -> list[Area]:
    """The writable memory that is the program's, but for the heap and dead parts of stacks."""
    heap, target, regions, threads = snapshot
    return areas_outside(_own_memory(heap), target, regions, threads)


def areas_outside(
    own: Sequence[tuple[int, int]],
    target: Target,
    regions: Sequence[MemoryRegion],
    threads: Sequence[ThreadStack],
) -> list[Area]:
    """`own` is the allocator's memory, by address."""
    # A file's data starts with a part that is made read-only after start-up. A static program's
    # C library keeps pointers to blocks there.
    relro = {
        low
        for low, high in pairwise(regions)
        if high.writable and low.end == high.start and low.path and low.path == high.path
    }
    writable = (region for region in regions if region.writable or region in relro)
    pieces = [piece for region in writable for piece in _without(region, own)]
    # The first thread's stack is the highest memory, except under an emulator.
    named = [region.end for region in regions if region.path == FIRST_STACK]
    first_stack_end = max(named or (end for _, end in pieces), default=0)
    areas = []
    for start, end in pieces:
        users = [thread for thread in threads if start <= thread.floor < end]
        user = min(users, key=lambda thread: thread.floor, default=None)
        # Only memory that is known to be all one stack is dead below the stack pointer.
        if user and end == first_stack_end:
            areas.append(Area(user.floor, end, user))
            continue
        stack = _posix_stack(target, start, end)
        if stack and user and stack.start <= user.floor:
            areas += [Area(start, stack.start), Area(user.floor, end, user)]
        elif stack and stack.ended and not user:  # glibc keeps it for the next thread
            areas += [Area(start, stack.start), Area(stack.control_block, end)]
        else:
            areas.append(Area(start, end))
    return [area for area in areas if area.start < area.end]


def _own_memory(heap: HeapState) -> list[tuple[int, int]]:
    header, layout = heap.header, heap.layout
    own = [
        (layout.state.start, layout.state.stop),
        (layout.mapped.start, layout.mapped.stop),
        (layout.record.dispatch, layout.record.dispatch + layout.record.dispatch_size),
        (header.shadow, header.shadow + layout.shadow_size),
        (header.runtime_base, header.runtime_end),
    ]
    loaded = (module for module in heap.module_infos() if module.loaded)
    for module in loaded:
        end = module.stubs + module.stubs_size
        # If the stubs lie on both sides of it, the program may have anything between them.
        own += [] if module.stubs < module.start < end else [(module.stubs, end)]
    return sorted(own)


def _without(region: MemoryRegion, holes: Sequence[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    start = region.start
    for low, high in holes:
        if low < region.end and start < high:
            if start < low:
                yield start, low
            start = high
    if start < region.end:
        yield start, region.end


def _posix_stack(target: Target, start: int, end: int) -> _PosixStack | None:
    """The stack that glibc made at the top of this memory, if it made one there."""
    top, tid_word = max(start, end - arch.linux.CONTROL_BLOCK_WITHIN), arch.linux.TID_OFFSET // 8
    if top % MIN_PAGE or end % MIN_PAGE or end - start <= _SMALLEST_STACK:
        return None
    with suppress(MissingMemory):
        words = memoryview(target.read(top, end - top)).cast("Q").tolist()
        for at in arch.linux.control_blocks(words[:-tid_word], top):
            # It notes the stack's start and size side by side, at a place that varies.
            for base, size in pairwise(words[at:]):
                if base + size == end and 0 < base < end - _SMALLEST_STACK:
                    tid = words[at + tid_word] & 0xFFFF_FFFF
                    return _PosixStack(max(base, start), top + 8 * at, not 0 < tid < 1 << 31)
    return None
