"""Places the checks of a superblock: as few as cover its accesses, where the flags are dead."""

from typing import Final

from adidbg.abi.patch import SiteKind
from adidbg.arch.x86_64.access import WIDEST, MemoryAccess
from adidbg.arch.x86_64.registers import FLAGS
from adidbg.patch.body import Body, Superblock
from adidbg.patch.stubs import Check

_FURTHEST_HOIST: Final = 8
_READ: Final = SiteKind.READ
_CLIENT_REQUEST: Final = SiteKind.CLIENT_REQUEST


def place_checks(
    body: Body, superblock: Superblock, sites: list[int], live: list[int]
) -> dict[int, list[Check]]:
    """The checks, by the instruction that they come before. `sites` are in order.

    A check never moves above a branch, since the access might then not happen, nor above a client
    request, which may change what is valid.
    """
    placed: dict[int, list[Check]] = {}
    # Those whose registers have not changed since, with the block that each is in.
    earlier: list[tuple[int, Check]] = []
    watched = 0
    ops = body.ops
    block = sites[0]
    while block > superblock.first and not ops[block - 1].flow:
        block -= 1
    position = 0
    for at in range(sites[0], sites[-1] + 1):
        if at == sites[position]:
            position += 1
            original = body.addresses[at]
            for access in body.sites[at]:
                is_shared = access.has_address and not access.mask
                if is_shared and _join(earlier, block, original, access):
                    continue
                check = Check(original, access)
                before = at
                if access.has_address and live[at] & FLAGS:
                    before = _hoist(body, at, block, access.registers, live)
                placed.setdefault(before, []).append(check)
                if is_shared:
                    earlier.append((block, check))
                    watched |= access.registers
                elif access.kind is _CLIENT_REQUEST:
                    earlier, block = [], at + 1
        op = ops[at]
        if op.flow:
            block = at + 1
        if op.writes & watched:
            earlier = [each for each in earlier if not each[1].access.registers & op.writes]
            watched &= ~op.writes
    return placed


def _join(
    earlier: list[tuple[int, Check]], block: int, original: int, access: MemoryAccess
) -> bool:
    """Lets an earlier check stand for this access too, if one can."""
    start, end = access.displacement, access.displacement + access.size
    for peer_block, check in reversed(earlier):
        peer = check.access
        if peer.base != access.base or peer.index != access.index or peer.scale != access.scale:
            continue
        if peer_block == block:
            low, high = min(check.low, start), max(check.high, end)
            if high - low <= WIDEST:
                check.low, check.high = low, high
                check.members.append((original, access))
                return True
        elif access.kind is _READ and any(
            read.kind is _READ
            and read.displacement <= start
            and end <= read.displacement + read.size
            for _, read in check.members
        ):
            return True
    return False


def _hoist(body: Body, site: int, block: int, used: int, live: list[int]) -> int:
    for at in range(site - 1, max(block, site - _FURTHEST_HOIST) - 1, -1):
        if body.ops[at].writes & used:
            break
        if not live[at] & FLAGS:
            return at
    return site
