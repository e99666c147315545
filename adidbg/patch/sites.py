"""Which instructions count as access sites."""

from typing import NamedTuple

from adidbg.abi.patch import NO_REGISTER, SiteKind
from adidbg.arch.x86_64.access import Access
from adidbg.arch.x86_64.decode import Listing
from adidbg.arch.x86_64.registers import DWARF_RBP, RAX, RBP
from adidbg.elf.unwind import Fde
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks

_ZEROS = Access(SiteKind.WRITE, 1, RAX)  # two zero bytes decode as `add [rax], al`
_SAMPLES, _SAMPLE_SIZE = 64, 2048


class Sites(NamedTuple):
    checkable: dict[int, tuple[Access, ...]]  # by instruction index, in order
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


def _is_wanted(access: Access, checks: Checks) -> bool:
    if checks in (Checks.NONE, Checks.HEAP):
        return access.kind is SiteKind.SYSCALL
    return checks is Checks.ALL or not access.only_reads
