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
    left = [leak for leak in leakage.leaks if not cover(leak)]
    lost = [leak for leak in left if not leak.held]
    possible = [leak for leak in left if leak.held == "possible"]
    unreached = [*possible, *(leak for leak in covered if leak.held)]
    totals = LeakTotals(
        lost=sum(leak.size for leak in lost),
        possible=sum(leak.size for leak in possible),
        reachable=leakage.reachable_bytes - sum(leak.size for leak in unreached),
        suppressed=sum(leak.size for leak in covered),
        lost_blocks=sum(leak.blocks for leak in lost),
        possible_blocks=sum(leak.blocks for leak in possible),
        reachable_blocks=leakage.reachable_blocks - sum(leak.blocks for leak in unreached),
        suppressed_blocks=sum(leak.blocks for leak in covered),
    )
    os.pwrite(memory, pack(totals), address)
