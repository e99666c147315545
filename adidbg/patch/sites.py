"""Decides which instructions count as access sites."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from adidbg.abi.patch import NO_REGISTER, SiteKind
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.decode import SYSCALL_BYTES, Listing, is_implausible
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL, RETURN, SYSCALL
from adidbg.arch.x86_64.registers import DWARF_RBP, RAX, RBP
from adidbg.elf.eh_frame.tables import Fde
from adidbg.patch.discovery import is_go
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks

_ZEROS = MemoryAccess(SiteKind.WRITE, 1, RAX)  # two zero bytes decode as `add [rax], al`
_SAMPLES, _SAMPLE_SIZE = 64, 2048
_LAST_FLOWS = ENDS | {CALL, INDIRECT_CALL}
_LONGER_THAN_CHANCE = 32  # about one instruction in six of random bytes is implausible


class Sites(NamedTuple):
    checkable: dict[int, tuple[MemoryAccess, ...]]  # by instruction index, in order
    uncheckable: int


def find_sites(text: Text, function: Fde, listing: Listing, checks: Checks) -> Sites:
    checkable = {}
    uncheckable = 0
    framed = None
    globals_ = range(0) if text.image.pic else range(text.image.start, text.image.end)
    selective = checks is not Checks.ALL
    for index, op in enumerate(listing.ops):
        accesses = op.accesses
        if not accesses:
            if accesses is None and checks is not Checks.NONE:
                uncheckable += 1
            continue
        access = accesses[0]
        if access.base == RBP:
            if framed is None:
                framed = text.unwind.framed_ranges(function, DWARF_RBP)
            address = listing.addresses[index]
            if framed and any(address in stretch for stretch in framed):
                continue
        elif access.base == NO_REGISTER and access.displacement in globals_:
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


def likely_code(text: Text, listing: Listing) -> Iterator[Listing]:
    """The parts of a listing outside any function that look like code rather than data."""
    addresses, ops, _ = listing
    base = addresses[0]
    code = text.image.read(base, addresses[-1] - base)
    pieces = (code[start - base : end - base] for start, end in pairwise(addresses))
    breaks = [index for index, raw in enumerate(pieces) if is_implausible(raw)]
    for before, limit in pairwise([-1, *breaks, len(ops)]):
        first = before + 1
        lasts = (at for at in reversed(range(first, limit)) if ops[at].flow in _LAST_FLOWS)
        end = next(lasts, before) + 1
        is_function = end > first == 0 and (not breaks or ops[end - 1].flow is RETURN)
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


def count_system_calls(text: Text, listing: Listing) -> int:
    start, end = listing.addresses[0], listing.addresses[-1]
    if SYSCALL_BYTES not in text.image.read(start, end - start):
        return 0
    return sum(op.flow is SYSCALL for op in listing.ops)


def unchecked_note(text: Text, checks: Checks, gap_sites: int, unhooked: int) -> str:
    """What the user is told of code that is not proved to be code, and of unhooked system calls."""
    unproven = [range(f.start, f.end) for f in text.functions if f.start in text.unproven]
    sites = gap_sites + sum(estimate_sites(text.listing(f.start, f.stop), checks) for f in unproven)
    if sites and is_go(text.image):
        return "its Go code runs on stacks too small for checks; only its C code has them"
    notes = []
    if sites:
        notes.append(
            f"about {sites:,} of its access sites are in code that has no unwind tables;"
            " build that with -fasynchronous-unwind-tables, or keep its symbols"
        )
    if unhooked > 0:
        notes.append(
            f"{unhooked} of its system calls cannot be hooked, and a child forked by one would"
            " share its parent's heap"
        )
    return "; ".join(notes)


def _is_wanted(access: MemoryAccess, checks: Checks) -> bool:
    if checks in (Checks.NONE, Checks.HEAP):
        return access.kind is SiteKind.SYSCALL
    return checks is Checks.ALL or not access.only_reads
