"""Finds the variables that a walk starts from, with those whose names say most first."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from adidbg import arch
from adidbg.arch import WORD_SIZE
from adidbg.elf.intervals import Intervals
from adidbg.errors import MissingMemory
from adidbg.heap.objects.catalog import is_system
from adidbg.heap.objects.memory import Extent, HeapMemory
from adidbg.heap.objects.nodes import Start
from adidbg.heap.roots import Area, Snapshot
from adidbg.heap.variable_names import VariableNames

_MOST_GLOBALS = 100_000
_BYTES_A_STEP = 1 << 10
# Thread-locals are looked for in a mapping of up to this size, among so many of its pointers.
_SMALL, _MOST_THREAD_LOCALS = 1 << 22, 500
_FOR_MAPPINGS = 1 << 18  # bytes of a module's data are searched for pointers into mappings


def find_starts(
    snapshot: Snapshot,
    areas: Sequence[Area],
    variables: VariableNames,
    memory: HeapMemory,
    budget: int,
) -> tuple[list[Start], list[Extent]]:
    """Also the program's own mappings."""
    loose = [a for a in areas if not a.thread and not variables.module_at(a.start)]
    mappings = [(area.start, area.end - area.start) for area in loose]
    found = [*islice(_globals(areas, loose, variables, memory, budget), min(budget, _MOST_GLOBALS))]
    if variables.has_thread_locals:
        for area in areas:
            found += _thread_locals(area, variables, memory)
    for thread in snapshot.threads:
        # An outer frame's variable is more likely to own what it points to.
        for level in reversed(range(len(thread.frames))):
            module = variables.module_at(thread.frames[level].pc)
            if module and not is_system(module):
                found += variables.locals(thread, level)
    return list(dict.fromkeys(found)), mappings


def _globals(
    areas: Sequence[Area],
    loose: Sequence[Area],
    variables: VariableNames,
    memory: HeapMemory,
    budget: int,
) -> Iterator[Start]:
    mappings = Intervals((area.start, area.end, area) for area in loose)
    for area in areas:
        module = None if area.thread else variables.module_at(area.start)
        if module is None:
            continue
        size, system = min(area.end - area.start, budget * _BYTES_A_STEP), is_system(module)
        places = (place for place, _ in memory.pointers(area.start, size))
        into_mappings = [] if system else _pointing_into(mappings, memory, area.start, size)
        for group in (places, into_mappings):
            end = 0
            for place in group:
                # A system library's debug information is slow to read, and is not the user's.
                if place >= end and (start := variables.global_at(place, typed=not system)):
                    end = sum(start.extent)
                    yield start


def _pointing_into(
    mappings: Intervals[Area], memory: HeapMemory, start: int, size: int
) -> list[int]:
    with suppress(MissingMemory):
        data = memory.target.read(start, min(size, _FOR_MAPPINGS) & -WORD_SIZE)
        lowest = min(mappings.starts, default=arch.WORD_MASK)
        words = enumerate(memoryview(data).cast("Q"))
        return [
            start + WORD_SIZE * n for n, w in words if w >= lowest and any(mappings.covering(w))
        ]
    return []


def _thread_locals(area: Area, variables: VariableNames, memory: HeapMemory) -> Iterator[Start]:
    """A thread's are above its frames, and the first thread's are in a mapping."""
    start = (
        max(area.start, area.thread.frames[-1].registers[arch.SP]) if area.thread else area.start
    )
    if start < area.end <= start + _SMALL and not variables.module_at(start):
        for place, _ in islice(memory.pointers(start, area.end - start), _MOST_THREAD_LOCALS):
            if found := variables.thread_local_at(place):
                yield found
