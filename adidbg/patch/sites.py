"""Decides which instructions count as access sites."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Final, NamedTuple

from adidbg.abi.patch import NO_REGISTER, SiteKind
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.decode import Listing, is_implausible
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL, RETURN
from adidbg.arch.x86_64.registers import RAX, RBP
from adidbg.patch.context import Context
from adidbg.patch.text import Text
from adidbg.patch.unchecked import coverage_note
from adidbg.patch.variant import Checks

_ZEROS: Final = MemoryAccess(SiteKind.WRITE, 1, RAX)  # two zero bytes decode as `add [rax], al`
_SAMPLES, _SAMPLE_SIZE = 64, 2048
_LAST_FLOWS: Final = ENDS | {CALL, INDIRECT_CALL}
_LONGER_THAN_CHANCE: Final = 32  # about one instruction in six of random bytes is implausible


class Sites(NamedTuple):
    checkable: dict[int, tuple[MemoryAccess, ...]]  # by instruction index, in order
    uncheckable: int


def find_sites(listing: Listing, context: Context, checks: Checks) -> Sites:
    checkable: dict[int, tuple[MemoryAccess, ...]] = {}
    uncheckable = 0
    addresses, framed, in_module = listing.addresses, context.framed, context.globals
    selective = checks is not Checks.ALL
    for index, op in enumerate(listing.ops):
        accesses = op.accesses
        if not accesses:
            if accesses is None and checks is not Checks.NONE:
                uncheckable += 1
            continue
        access = accesses[0]
        if access.base == RBP and access.has_address:
            offset = addresses[index] - addresses[0]
            if any(low <= offset < high for low, high in framed):
                continue
        elif access.base == NO_REGISTER and access.displacement in in_module:
            continue
        if selective:
            accesses = tuple(access for access in accesses if _is_wanted(access, checks))
        if accesses:
            checkable[index] = accesses
    return Sites(checkable, uncheckable)


def estimate_sites(listing: Listing, checks: Checks) -> int:
    """For code whose unwind rules are not known: just below rbp is taken for the frame."""
    return sum(
        any(
            _is_wanted(access, checks) and not (access.base == RBP and access.displacement < 0)
            for access in op.accesses
        )
        for index, op in enumerate(listing.ops)
        if op.accesses
        and not (
            op.accesses[0] == _ZEROS
            and op.writes
            and listing.addresses[index + 1] - listing.addresses[index] == 2
        )
    )


def likely_code(code: bytes, listing: Listing) -> Iterator[Listing]:
    """The parts of a listing outside any function that look like code rather than data."""
    addresses, ops, _ = listing
    pieces = (code[start:end] for start, end in pairwise(addresses))
    breaks = [index for index, raw in enumerate(pieces) if is_implausible(raw)]
    for before, limit in pairwise([-1, *breaks, len(ops)]):
        first = before + 1
        lasts = (at for at in reversed(range(first, limit)) if ops[at].flow in _LAST_FLOWS)
        end = next(lasts, before) + 1
        is_function = end > first == 0 and (not breaks or ops[end - 1].flow == RETURN)
        if is_function or end - first >= _LONGER_THAN_CHANCE:
            yield Listing(addresses[first : end + 1], ops[first:end], {})


def sample_sites(text: Text, checks: Checks) -> int:
    """An estimate for a whole module, in a time that does not grow with it."""
    total = 0
    for area in text.code_areas():
        step = max(len(area) // _SAMPLES, _SAMPLE_SIZE)
        for start in range(area.start, area.stop, step):
            stands_for = min(step, area.stop - start)
            size = min(_SAMPLE_SIZE, stands_for)
            total += estimate_sites(text.listing(start, start + size), checks) * stands_for // size
    return total


def unchecked_note(text: Text, checks: Checks, gap_sites: int, unhooked: int) -> str:
    """What the user is told of code that is not proved to be code, and of unhooked system calls."""
    unproven = [text.extent(i) for i in map(text.function_at, text.unproven) if i is not None]
    sites = gap_sites + sum(estimate_sites(text.listing(f.start, f.stop), checks) for f in unproven)
    return coverage_note(text.image, sites, unhooked)


def _is_wanted(access: MemoryAccess, checks: Checks) -> bool:
    if checks in (Checks.NONE, Checks.HEAP):
        return access.kind in (SiteKind.SYSCALL, SiteKind.CLIENT_REQUEST)
    return checks is Checks.ALL or not access.only_reads
