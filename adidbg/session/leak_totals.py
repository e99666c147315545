"""Tells a program that has asked for a search for leaks what was found."""

import os
from collections.abc import Sequence

from adidbg.abi.launch import LeakTotals
from adidbg.abi.layout import pack
from adidbg.heap.leaks import Leakage
from adidbg.heap.suppress import Suppressions


def write_totals(memory: int, address: int, leakage: Leakage, suppressions: Sequence[str]) -> None:
    """`memory` is a descriptor of the process's, and `suppressions` are paths."""
    cover = Suppressions.read(suppressions).cover
    covered = [leak for leak in leakage.leaks if cover(leak)]
    size, blocks = sum(leak.size for leak in covered), sum(leak.blocks for leak in covered)
    totals = LeakTotals(
        lost=sum(leak.size for leak in leakage.leaks) - size,
        possible=0,
        reachable=leakage.reachable_bytes,
        suppressed=size,
        lost_blocks=sum(leak.blocks for leak in leakage.leaks) - blocks,
        possible_blocks=0,
        reachable_blocks=leakage.reachable_blocks,
        suppressed_blocks=blocks,
    )
    os.pwrite(memory, pack(totals), address)
