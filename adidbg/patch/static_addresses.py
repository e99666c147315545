"""Finds the accesses whose addresses cannot be in the heap, since they are made from static ones.

A register is *static* if it holds an address in the module, plus displacements and *small* values:
those of 32 bits, which even when scaled reach less far than the heap is from any module. As in
liveness analysis, no calling convention is assumed, so nothing is known after a call.
"""

from typing import Final

from adidbg.arch.x86_64.decode import Op
from adidbg.arch.x86_64.flow import BRANCH, ENDS, JUMP, LANDING
from adidbg.arch.x86_64.registers import GENERAL
from adidbg.patch.body import Body

# What is known is a mask of the small registers, and above it a mask of the static ones.
_STATIC: Final = 16
_BOTH: Final = 1 | 1 << _STATIC
_UNREACHED: Final = -1
_LOWEST_ADDRESS: Final = 0x1_0000


def static_sites(body: Body) -> list[int]:
    """The sites that need no check, by instruction index."""
    if not any(op.is_static or op.constant >= _LOWEST_ADDRESS for op in body.ops):
        return []
    at_target = dict.fromkeys(body.branch_targets, _UNREACHED)
    for at in body.entry_points:
        at_target[at] = 0
    found: list[int] = []
    while _sweep(body, at_target, found):
        found.clear()
    return found


def _sweep(body: Body, at_target: dict[int, int], found: list[int]) -> bool:
    """Returns whether a backward branch has taken away something that was relied on."""
    known, again = 0, False
    is_target = [False] * body.count
    for at in at_target:
        is_target[at] = True
    for at, op in enumerate(body.ops):
        if is_target[at]:
            known &= at_target[at]
            known = at_target[at] = max(known, 0)
        if op.accesses and known > 0 and at in body.sites and _is_static(op, known):
            found.append(at)
        if op.flow == BRANCH or op.flow == JUMP:
            target = body.branches.get(at, -1)
            if target >= 0 and at_target[target] & ~known:
                at_target[target] &= known
                again |= target <= at
        if op.flow in ENDS:
            known = _UNREACHED
        elif op.flow > JUMP:
            known = 0
        elif op.flow != LANDING and known != _UNREACHED:
            known = _after(op, known)
    return again


def _is_static(op: Op, known: int) -> bool:
    bounded = (known | known >> _STATIC) & GENERAL
    for access in op.accesses or ():
        if not access.has_address or access.registers & ~bounded:
            return False
    return True


def _after(op: Op, known: int) -> int:
    written = op.writes & GENERAL
    small, static = known & GENERAL, known >> _STATIC
    known = known & ~(written * _BOTH) | op.narrows
    if op.is_static or (op.summed & static and not op.summed & ~small & ~static):
        known |= written << _STATIC
    elif op.summed & small and not op.adds:
        known |= written
    return known
