"""Describes a function's code in a way that holds at any address, so that it can be cached.

A relink changes only a function's relocations: its 32-bit distances to things outside it.
"""

import re
from bisect import bisect_right
from hashlib import blake2b
from struct import unpack
from typing import Final, NamedTuple

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.decode import LOCK_PREFIX, Listing, Op, decode
from adidbg.arch.x86_64.flow import (
    CALL,
    ENDS,
    INDIRECT_CALL,
    INDIRECT_JUMP,
    INVALID,
    LANDING,
    SYSCALL,
    Flow,
)
from adidbg.arch.x86_64.registers import FLAGS, GENERAL, R11, RBP, mask_of

# The kinds of reference
CALLS: Final = 0
JUMPS: Final = 1
TAKES_ADDRESS: Final = 2
ACCESSES: Final = 3

# In a scanned listing, the target of the nth relocation is `symbol(n)`, which is no address.
FIRST_SYMBOL: Final = 1 << 40
SYMBOL_SPACING: Final = 16

# A hook may replace the callee with a function that reads more of its arguments.
_NEVER_ARGUMENTS: Final = FLAGS | mask_of(R11)
_LOWEST_ADDRESS: Final = 0x1000
_MOVABS_SIZE: Final = 10
_GOT_SETUP_LENGTH: Final = 8  # instructions
# A rel32 follows one of these bytes: call, jmp, jcc, xbegin, or a ModRM that names rip.
_BEFORE_REL32: Final = re.compile(
    rb"[\xe8\xe9\xf8\x05\x0d\x15\x1d\x25\x2d\x35\x3d]|\x0f[\x80-\x8f]"
)

# How far below its stack and frame pointers a function reaches. See Op for the meanings.
StackUse = tuple[int, bool, int, bool, int | None]


class Scan(NamedTuple):
    """Offsets count from the function's start. Every field can be marshalled."""

    layout: str  # for `struct`: bytes and relocations in turn
    digest: bytes  # of the layout, and of the bytes between relocations
    relocation_ends: list[int]  # of each one's instruction
    relocation_kinds: bytes
    unconditional: int  # how many of the relocations come before any branch
    references: list[tuple[int, int]]  # the kind and offset of the others, but for inner branches
    interior: bytes  # 1 for each byte that starts no instruction; empty if it does not decode
    has_accesses: bool
    uses_rbp: bool  # as the base of an access
    has_padding: bool
    has_indirect_jump: bool
    indirect_calls: int  # distinct ones
    system_calls: int
    overwrites: int  # as `overwritten_first`
    constants: list[int]  # that it moves or pushes, and that may be addresses
    indexed: list[int]  # displacements of accesses without a base
    tables: list[int]  # those of them whose elements have 4 or 8 bytes
    got_candidates: list[int]  # see `_large_model_offsets`
    got_offsets: list[int]
    stack: StackUse


class _Totals:
    """What one pass over a function's instructions finds. See Scan and Op for the meanings."""

    def __init__(self, ops: list[Op]) -> None:
        self.has_accesses = False
        self.uses_rbp = False
        self.has_padding = False
        self.indirect_calls: set[Op] = set()
        self.system_calls = 0
        self.constants: set[int] = set()
        self.indexed: list[MemoryAccess] = []
        self.reach = 0
        self.frame_reach = 0
        self.copies_rsp = False
        self.copies_rbp = False
        self.frame_setup = -1  # the index of the first that sets a frame pointer
        self._flows = 0  # a mask
        for at, op in enumerate(ops):
            self._add(at, op)

    def has_flow(self, flow: Flow) -> bool:
        return self._flows >> flow & 1 != 0

    def _add(self, at: int, op: Op) -> None:
        if op.flow:
            self._flows |= 1 << op.flow
            if op.flow == INDIRECT_CALL:
                self.indirect_calls.add(op)
            elif op.flow == SYSCALL:
                self.system_calls += 1
        accesses = op.accesses
        if accesses is None:
            self.has_accesses = True
        elif accesses:
            self.has_accesses = True
            if accesses[0].base == RBP:
                self.uses_rbp = True
            elif accesses[0].base == NO_REGISTER:
                self.indexed.append(accesses[0])
        if op.constant >= _LOWEST_ADDRESS:
            self.constants.add(op.constant)
        if op.stack_reach > self.reach:
            self.reach = op.stack_reach
        if op.frame_reach > self.frame_reach:
            self.frame_reach = op.frame_reach
        if op.sets_frame and self.frame_setup < 0:
            self.frame_setup = at
        self.has_padding |= op.padding
        self.copies_rsp |= op.copies_rsp
        self.copies_rbp |= op.copies_rbp


def symbol(relocation: int) -> int:
    """In the middle of its spacing, so that a few bytes may be added or taken away."""
    return FIRST_SYMBOL + SYMBOL_SPACING * relocation + SYMBOL_SPACING // 2


def fixed_prefix(code: bytes) -> bytes:
    """The first bytes, as far as they are sure to hold no relocation. Decodes nothing."""
    found = _BEFORE_REL32.search(code)
    return code[: found.end()] if found else code


def relocation_targets(scan: Scan, code: bytes) -> list[int] | None:
    """The offsets that the relocations lead to, or None if this is not the scanned code."""
    fields = unpack(scan.layout, code)
    if _digest(scan.layout, fields[::2]) != scan.digest:
        return None
    targets = [end + distance for end, distance in zip(scan.relocation_ends, fields[1::2])]  # noqa: B905
    size = len(code)
    for target in targets:
        if 0 <= target < size:
            return None
    return targets


def scan_code(code: bytes) -> tuple[Scan, Listing, list[int]]:
    """Also gives the listing, with symbols for targets, and `relocation_targets`."""
    listing = decode(code, 0)
    addresses, ops, targets = listing
    size = len(code)
    layout, position = ["<"], 0
    ends: list[int] = []
    outside: list[int] = []
    kinds = bytearray()
    references: list[tuple[int, int]] = []
    inner: list[int] = []
    self_addresses: list[int] = []
    for index, target in targets.items():
        op = ops[index]
        if op.rip_field:
            kind = TAKES_ADDRESS if op.takes_address else ACCESSES
        else:
            kind = CALLS if op.flow == CALL else JUMPS
        is_inside = 0 <= target < size
        if op.rel32 and not is_inside:
            field = addresses[index] + op.rel32
            layout.append(f"{field - position}si")
            position = field + 4
            targets[index] = symbol(len(ends))
            ends.append(addresses[index + 1])
            kinds.append(kind)
            outside.append(target)
        elif kind == JUMPS and is_inside:
            inner.append(target)
        else:
            references.append((kind, target))
            if kind == TAKES_ADDRESS and target == addresses[index]:
                self_addresses.append(index)
    if ops[-1].flow not in ENDS and ops[-1].flow < CALL:
        references.append((JUMPS, size))
    layout.append(f"{size - position}s")
    layout_text = "".join(layout)

    totals = _Totals(ops)
    got_candidates, got_offsets = _large_model_offsets(listing, self_addresses)
    scan = Scan(
        layout_text,
        _digest(layout_text, unpack(layout_text, code)[::2]),
        ends,
        bytes(kinds),
        bisect_right(ends, addresses[_straight_length(ops)]),
        references,
        b"" if totals.has_flow(INVALID) else _interior(code, addresses, inner),
        totals.has_accesses,
        totals.uses_rbp,
        totals.has_padding,
        totals.has_flow(INDIRECT_JUMP),
        len(totals.indirect_calls),
        totals.system_calls,
        overwritten_first(ops),
        list(totals.constants),
        sorted({access.displacement for access in totals.indexed}),
        [access.displacement for access in totals.indexed if access.size in (4, 8)],
        got_candidates,
        got_offsets,
        _stack_use(ops, totals),
    )
    return scan, listing, outside


def overwritten_first(ops: list[Op]) -> int:
    """What a function overwrites unread before its first branch, call or return, less arguments."""
    read = overwritten = 0
    for op in ops:
        if op.flow > LANDING:
            break
        read |= op.reads
        overwritten |= op.kills & ~read
    return overwritten & _NEVER_ARGUMENTS


def _straight_length(ops: list[Op]) -> int:
    """How many instructions come before the first that may not go on to the next."""
    for at, op in enumerate(ops):
        if op.flow > LANDING and op.flow != CALL and op.flow != INDIRECT_CALL:
            return at
    return len(ops)


def _digest(layout: str, stretches: tuple[bytes, ...]) -> bytes:
    return blake2b(layout.encode() + b"".join(stretches), digest_size=16).digest()


def _interior(code: bytes, addresses: list[int], branch_targets: list[int]) -> bytes:
    """Empty if a branch lands inside an instruction."""
    interior = bytearray(b"\1") * (len(code) + 1)
    for address in addresses:
        interior[address] = 0
    for target in branch_targets:
        # Old glibc skips a lock prefix while there is only one thread.
        if interior[target] and (interior[target - 1] or code[target - 1] != LOCK_PREFIX):
            return b""
    return bytes(interior[:-1])


def _large_model_offsets(
    listing: Listing, self_addresses: list[int]
) -> tuple[list[int], list[int]]:
    """Where the GOT may be, and the distances from it that a function of the large model uses.

    clang finds the GOT by a `lea` that points to itself, and a `movabs` of the distance.
    """
    if not self_addresses:
        return [], []
    addresses, ops, _ = listing
    offsets = {
        at: (op.constant + (1 << 63)) % (1 << 64) - (1 << 63)
        for at, op in enumerate(ops)
        if op.constant and addresses[at + 1] - addresses[at] == _MOVABS_SIZE
    }
    candidates = [
        addresses[lea] + offsets[at]
        for lea in self_addresses
        for at in range(lea - _GOT_SETUP_LENGTH, lea + _GOT_SETUP_LENGTH)
        if at in offsets
    ]
    return candidates, list(offsets.values())


def _stack_use(ops: list[Op], totals: _Totals) -> StackUse:
    reach = max(totals.reach, _reach_by_copies(ops)) if totals.copies_rsp else totals.reach
    frame_size = None if totals.frame_setup < 0 else _reserved_after(ops, totals.frame_setup)
    return reach, totals.copies_rsp, totals.frame_reach, totals.copies_rbp, frame_size


def _reach_by_copies(ops: list[Op]) -> int:
    """How far accesses reach below a register between its getting a copy of rsp and its reuse."""
    reach = copies = 0
    for op in ops:
        if copies and op.accesses and copies >> op.accesses[0].base & 1:
            reach = max(reach, -op.accesses[0].displacement)
        if op.copies_rsp:
            copies |= op.writes & GENERAL
        elif copies:
            copies &= op.reads | ~op.writes
    return reach


def _reserved_after(ops: list[Op], first: int) -> int:
    """The bytes of stack that are reserved from there to the next branch, call or return."""
    size = 0
    for at in range(first, len(ops)):
        if ops[at].flow:
            break
        size += ops[at].reserves
    return size
