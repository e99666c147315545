"""Gathers all that a function's stubs depend on besides its own code.

Stubs are generated from a Scan's code and a Context alone, so the two make the key of the cache.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

from adidbg.abi.patch import HOOK_AFTER, HOOK_BEFORE
from adidbg.arch.x86_64.encode import JUMP_SIZE
from adidbg.arch.x86_64.registers import DWARF_RBP
from adidbg.patch.islands import padding_among
from adidbg.patch.scan import Scan
from adidbg.patch.text import ENTERED, Text

PADDED_TO: Final = 8
NO_INTERCEPTOR: Final = -1


class FunctionTask(NamedTuple):
    """What the survey has decided about a function."""

    function: int  # index
    safe: bool  # otherwise it is left alone, and its sites are unchecked
    red_zone_free: bool  # as far as the spill slots go
    interceptor: int


class Context(NamedTuple):
    """Offsets count from the function's start. Every field can be marshalled."""

    safe: bool
    red_zone_free: bool
    interceptor: int
    marks: dict[int, int]
    landing_pads: list[int]
    framed: list[tuple[int, int]]  # the stretches where rbp is the frame pointer
    globals: list[int]  # those of the Scan's `indexed` that are in the module
    overwritten: list[int]  # for each relocation, `overwritten_first` of where it leads
    lines: list[int]  # the line table's rows, in order
    misalignment: int  # its address modulo PADDED_TO, if it has padding
    padding_after: int  # bytes that nothing leads to
    islands: list[tuple[int, int]]  # padding in the code without unwind tables that follows it
    neighbours: list[int]  # the starts of the functions whose hooks could reach into it


def context_of(
    text: Text,
    task: FunctionTask,
    scan: Scan,
    targets: list[int],
    overwritten: Mapping[int, int],
    lines: Sequence[int] | None,
) -> Context:
    """`overwritten` is by address. `lines` are addresses in order, and are None for copies."""
    image, index = text.image, task.function
    function = text.function(index)
    start, end = function.start, function.end
    marks = text.marks(start, end)
    marks[0] = marks.get(0, 0) | ENTERED
    framed = text.unwind.framed_ranges(function, DWARF_RBP) if scan.uses_rbp else []
    gap = text.gap_after(index)
    is_padding = not gap or text.is_padding(gap)
    padding = len(gap) if is_padding and not text.is_marked(gap) else 0
    islands = [] if is_padding or lines is None else padding_among(text, gap)
    rows = lines[bisect_left(lines, start) : bisect_left(lines, end)] if lines else ()
    first = bisect_right(text.starts, start - HOOK_AFTER)
    last = bisect_left(text.starts, gap.stop + HOOK_BEFORE + JUMP_SIZE)
    return Context(
        task.safe,
        task.red_zone_free,
        task.interceptor,
        marks,
        [pad - start for pad in text.unwind.landing_pads(function) if start <= pad < end],
        [(stretch.start - start, stretch.stop - start) for stretch in framed],
        [] if image.pic else [at for at in scan.indexed if image.start <= at < image.end],
        [overwritten.get(start + at, 0) for at in targets] if overwritten else [],
        [row - start for row in rows],
        start % PADDED_TO if scan.has_padding else 0,
        padding,
        [(island.start - start, island.stop - start) for island in islands],
        [other - start for other in text.starts[first:last] if other != start],
    )
