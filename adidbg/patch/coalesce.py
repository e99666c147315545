"""Places the checks of a superblock: as few as cover its accesses, where the flags are dead."""

from collections import defaultdict

from adidbg.abi.patch import SiteKind
from adidbg.arch.x86_64.access import WIDEST, MemoryAccess
from adidbg.arch.x86_64.registers import FLAGS
from adidbg.patch.body import Body, Superblock
from adidbg.patch.stubs import Check

_FURTHEST_HOIST = 8
_READ = SiteKind.READ

_Registers = tuple[int, int, int]  # base, index, scale


def place_checks(
    body: Body, superblock: Superblock, sites: list[int], live: list[int]
) -> dict[int, list[Check]]:
    """The checks, by the instruction that they come before. `sites` are in order.

    A check never moves above a branch, since the access might then not happen.
    """
    placed: defaultdict[int, list[Check]] = defaultdict(list)
    earlier: dict[_Registers, list[tuple[int, Check]]] = {}  # with the block that each is in
    watched = 0
    ops, accesses_at = body.ops, body.sites.get
    block = sites[0]
    while block > superblock.first and not ops[block - 1].flow:
        block -= 1
    for at in range(sites[0], sites[-1] + 1):
        for access in accesses_at(at, ()):
            original = body.addresses[at]
            if not access.has_address:
                placed[at].append(Check.of(original, access))
                continue
            used = access.registers
            peers = earlier.setdefault((access.base, access.index, access.scale), [])
            watched |= used
            if peers and not access.mask and _join(peers, block, original, access):
                continue
            check = Check.of(original, access)
            placed[_hoist(body, at, block, used, live) if live[at] & FLAGS else at].append(check)
            if not access.mask:
                peers.append((block, check))
        op = ops[at]
        if op.flow:
            block = at + 1
        if op.writes & watched:
            for key in [*earlier]:
                if (1 << key[0] | 1 << key[1]) & op.writes:
                    del earlier[key]
            watched &= ~op.writes
    return placed


def _join(peers: list[tuple[int, Check]], block: int, original: int, access: MemoryAccess) -> bool:
    """Lets an earlier check stand for this access too, if one can."""
    start, end = access.displacement, access.displacement + access.size
    for peer_block, check in reversed(peers):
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
