"""One function, decoded, with the places where control can enter it."""

from bisect import bisect_left
from typing import Final

from adidbg.arch.x86_64.decode import Listing, Op
from adidbg.arch.x86_64.encode import JUMP_SIZE
from adidbg.arch.x86_64.flow import (
    BRANCH,
    CALL,
    ENDS,
    FIXED,
    INDIRECT_CALL,
    INDIRECT_JUMP,
    LANDING,
    NEXT,
)
from adidbg.patch.context import PADDED_TO, Context
from adidbg.patch.scan import SYMBOL_SPACING
from adidbg.patch.sites import find_sites
from adidbg.patch.text import ENTERED, LABELLED, POINTED
from adidbg.patch.variant import Checks

_JUMP_SETUP_LENGTH: Final = 8
_MOST_DEAD_BLOCKS: Final = 8  # compilers leave a little dead code


class Function:
    """A scanned function, moved to its place among those whose stubs are generated together."""

    def __init__(self, code: bytes, listing: Listing, first_symbol: int, context: Context) -> None:
        self.code = code
        self.listing = listing
        self.first_symbol = first_symbol
        self.context = context


class Superblock:
    """Instructions that are entered only at the first; or one that cannot move, as a call."""

    def __init__(self, first: int, end: int) -> None:
        self.first = first
        self.end = end  # index after the last instruction; padding is left out
        self.room = 0  # bytes that a jump may overwrite, padding included
        self.successors: list[int] = []  # the `first` of each superblock that it leads to
        self.falls = True
        self.sites: list[int] = []


class Body:
    """Instructions are given by index. A branch target is one that control may jump or return to.

    An edit may cover a branch target only with its own first byte, so the original code can still
    run from any of them. The entry points are the targets that control reaches other than by the
    function's own direct branches: by a call, a return, a table or an unwinder.
    """

    def __init__(self, function: Function, checks: Checks, keep_endbr: bool = True) -> None:
        """Without `keep_endbr`, a jump may replace the endbr64 that the function starts with."""
        self.start = start = function.listing.addresses[0]
        self.end = end = start + len(function.code)
        self.code = function.code
        self.context = context = function.context
        self._first_symbol = function.first_symbol
        self._overwritten = context.overwritten
        self.addresses = function.listing.addresses
        self.targets = function.listing.targets
        self.ops = ops = function.listing.ops.copy()
        if not keep_endbr and ops[0].flow == LANDING:
            ops[0] = ops[0].copy()
            ops[0].flow = NEXT
        self.count = len(ops)
        self.controls = [at for at, op in enumerate(ops) if op.flow]
        self.branches: dict[int, int] = {}  # where the direct ones lead, if within the function
        for at, target in self.targets.items():
            if start <= target < end and not ops[at].rip_field:
                index = bisect_left(self.addresses, target)
                if self.addresses[index] == target:
                    self.branches[at] = index
                elif self.addresses[index - 1] == target - 1:
                    self._pin(index - 1)
        sites = find_sites(function.listing, context, checks)
        self.sites = sites.checkable
        self.site_count = len(sites.checkable) + sites.uncheckable

        self._marks: dict[int, int] = {}
        for offset, mark in context.marks.items():
            if (index := self.index_at(start + offset)) >= 0:
                self._marks[index] = mark
        self.entered = {at for at, mark in self._marks.items() if mark & ENTERED}
        self.entry_points = set(self._marks)
        for offset in context.landing_pads:
            if (index := self.index_at(start + offset)) >= 0:
                self.entry_points.add(index)
        self.branch_targets: set[int] = set()
        self.padding: dict[int, int] = {}  # first index: index after
        self.unreferenced: set[int] = set()  # they follow a jump, and no known branch leads to them
        self._find_branch_targets()
        self.limit = self._padded_end()
        self.entry = int(self.ops[0].flow == LANDING)  # the first that may be overwritten
        self.reserved = 0  # so many instructions are replaced by the jump to an interceptor

    def index_at(self, address: int) -> int:
        """-1 if no instruction starts there."""
        index = bisect_left(self.addresses, address)
        return index if index < self.count and self.addresses[index] == address else -1

    def bytes_of(self, first: int, end: int) -> bytes:
        start = self.start
        return self.code[self.addresses[first] - start : self.addresses[end] - start]

    def overwritten_by(self, at: int) -> int:
        """What the function that this instruction leads to overwrites before reading it."""
        relocation = (self.targets[at] - self._first_symbol) // SYMBOL_SPACING
        known = self._overwritten
        return known[relocation] if 0 <= relocation < len(known) else 0

    def is_pointed_to(self) -> bool:
        """Whether it is exported, or its address is taken."""
        return bool(self._marks.get(0, 0) & (POINTED | LABELLED))

    def has_unexplained_labels(self) -> bool:
        """Whether it has code, past its start, that a pointer leads to or that nothing does."""
        marks = self._marks.items()
        return bool(self.unreferenced) or any(at and m & (POINTED | LABELLED) for at, m in marks)

    def is_understood(self) -> bool:
        """False if it may hold data, or jump to places that no table names."""
        labels = {at for at, mark in self._marks.items() if at and mark & LABELLED}
        jumps = [at for at in self.controls if self.ops[at].flow == INDIRECT_JUMP]
        if not jumps:
            return not (labels and self.unreferenced)
        cases = sum(bool(at and mark & POINTED) for at, mark in self._marks.items())
        if len(self.unreferenced) > max(_MOST_DEAD_BLOCKS, cases // 2):
            return False  # it has a table in a form of its own, as LuaJIT's interpreter does
        if cases:
            return True
        return not labels and not any(self._is_computed(jump) for jump in jumps)

    def reserve_entry(self) -> int:
        """Sets the first instructions aside, and returns the room that they leave for a jump."""
        first = end = self.entry
        room = 0
        while (
            end < self.count
            and room < JUMP_SIZE
            and (end == first or end not in self.branch_targets)
        ):
            flow = self.ops[end].flow
            calls = flow == CALL or (flow == INDIRECT_CALL and self.ops[end].relative)
            if (flow > CALL and not calls) or flow == LANDING:
                break
            end += 1
            room = self._room_end(end) - self.addresses[first]
            if flow in ENDS or calls:
                break
        self.reserved = self.padding.get(end, end)
        onward = {self.reserved, *map(self.branches.get, range(first, end))}
        self.entry_points.update(at for at in onward if at is not None and at < self.count)
        self.branch_targets |= self.entry_points
        return room

    def trailing_padding(self) -> range:
        """What follows the function and is not needed by the jump to an interceptor."""
        overhang = self.addresses[self.entry] + JUMP_SIZE if self.reserved else 0
        return range(max(self.end, overhang), self.limit)

    def superblocks(self) -> list[Superblock]:
        """In order."""
        ops, branches, count, reserved = self.ops, self.branches, self.count, self.reserved
        starts = self.branch_targets.union([at for at in self.controls if ops[at].flow >= CALL])
        for first, end in self.padding.items():
            for at in range(first, end):
                starts.discard(at)
        firsts = sorted([at for at in starts if at >= reserved])
        firsts.append(count)
        superblocks: list[Superblock] = []
        sites, site = list(self.sites), 0
        controls, position = self.controls, 0
        for number in range(len(firsts) - 1):
            first, bound = firsts[number], firsts[number + 1]
            superblock = Superblock(first, bound)
            superblocks.append(superblock)
            while site < len(sites) and sites[site] < bound:
                superblock.sites.append(sites[site])
                site += 1
            flow = ops[first].flow
            while position < len(controls) and controls[position] < superblock.end:
                control = controls[position]
                position += 1
                if control < first:
                    continue
                # Wherever an instruction that cannot move leads is an entry point.
                if flow < CALL and (target := branches.get(control, -1)) >= reserved:
                    superblock.successors.append(target)
                if ops[control].flow in ENDS:
                    superblock.end, superblock.falls = control + 1, False
            if flow < CALL and superblock.falls and bound < count:
                superblock.successors.append(bound)
            if flow < CALL and flow != LANDING:
                superblock.room = self._room_end(superblock.end) - self.addresses[first]
        return superblocks

    def _room_end(self, end: int) -> int:
        end = self.padding.get(end, end)
        return self.limit if end == self.count else self.addresses[end]

    def _pin(self, locked: int) -> None:
        """For an instruction whose lock prefix a branch skips."""
        op = self.ops[locked] = self.ops[locked].copy()
        op.flow = FIXED
        if op.accesses:
            op.accesses = None
        self.controls = sorted({*self.controls, locked})

    def _find_branch_targets(self) -> None:
        ops, branch_targets, entry_points = self.ops, self.branch_targets, self.entry_points
        for at, target in self.branches.items():
            (entry_points if ops[at].flow >= CALL else branch_targets).add(target)
        ends: list[int] = []
        fillers: list[int] = []
        for at in self.controls:
            flow = ops[at].flow
            if flow == BRANCH:
                continue
            if flow in ENDS:
                ends.append(at + 1)
            elif flow == LANDING:
                entry_points.add(at)
                branch_targets.add(at + 1)
            elif ops[at].padding and self._follows_end(at):
                fillers.append(at)
            else:
                entry_points.add(at + 1)
        branch_targets |= entry_points
        for first in ends:
            end = first
            while end < self.count and ops[end].padding and end not in branch_targets:
                end += 1
            if end > first and (end == self.count or self._is_aligned(end)):
                self.padding[first] = end
            else:
                end = first
            if end not in branch_targets or self._marks.get(end) == LABELLED:
                self.unreferenced.add(end)
        # What follows a series of int3 that turned out not to be padding.
        if fillers:
            dead = {at for first, end in self.padding.items() for at in range(first, end)}
            entry_points.update(at + 1 for at in fillers if at not in dead)
        for found in self.unreferenced, entry_points, branch_targets:
            found.discard(self.count)
        entry_points |= self.unreferenced
        branch_targets |= entry_points

    def _follows_end(self, at: int) -> bool:
        return at > 0 and (self.ops[at - 1].padding or self.ops[at - 1].flow in ENDS)

    def _is_aligned(self, at: int) -> bool:
        return (self.addresses[at] - self.start + self.context.misalignment) % PADDED_TO == 0

    def _padded_end(self) -> int:
        """The end of the padding after the function, if nothing can run into it."""
        closed = self.ops[-1].flow in ENDS or self.count in self.padding.values()
        return self.end + (self.context.padding_after if closed else 0)

    def _is_computed(self, jump: int) -> bool:
        """Whether the register that it jumps to was last set by an addition."""
        if self.ops[jump].accesses or self.ops[jump].rip_field:
            return False
        setup: list[Op] = self.ops[max(jump - _JUMP_SETUP_LENGTH, 0) : jump]
        writers = [op for op in setup if op.writes & self.ops[jump].reads]
        return bool(writers) and writers[-1].adds
