"""One function, decoded, with the places where control can enter it."""

from dataclasses import dataclass, replace
from itertools import pairwise, starmap

from adidbg.arch.x86_64.decode import Op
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
from adidbg.patch.sites import find_sites
from adidbg.patch.text import ENTERED, LABELLED, POINTED, Text
from adidbg.patch.variant import Checks

_PADDED_TO = 8
_JUMP_SETUP_LENGTH = 8
_STRAY_ORPHANS = 8  # compilers leave a little dead code


@dataclass(slots=True)
class Run:
    """Instructions that are entered only at the first, or one that must stay where it is."""

    first: int
    end: int  # index after the last instruction; padding is left out
    room: int  # bytes that a jump may overwrite, padding included
    successors: list[int]  # the `first` of each run that it branches or falls to
    falls: bool


class Body:
    """Instructions are given by index. An anchor is one that control may jump or return to.

    Only the first byte of an anchor may be overwritten, so the code at home stays runnable from
    any anchor, whether or not control was expected there.
    """

    def __init__(self, text: Text, index: int, checks: Checks, keep_endbr: bool = True) -> None:
        """Without `keep_endbr`, a jump may replace the endbr64 that the function starts with."""
        self.function = function = text.functions[index]
        self.code = text.image.read(function.start, function.end - function.start)
        listing = text.function_listing(index)
        self.addresses, self.ops, self.targets = addresses, ops, targets = listing
        if not keep_endbr and ops[0].flow is LANDING:
            self.ops = ops = [replace(ops[0], flow=NEXT), *ops[1:]]
        self.count = len(ops)
        self.index_of = index_of = dict(zip(addresses, range(self.count), strict=False))
        self.controls = [at for at, op in enumerate(ops) if op.flow]
        self._branches: dict[int, int] = {}
        for at, target in targets.items():
            if function.start <= target < function.end and not ops[at].rip_field:
                if target in index_of:
                    self._branches[at] = index_of[target]
                elif target - 1 in index_of:
                    self._keep_at_home(index_of[target - 1])
        # The index that a direct branch leads to, if that is in this function.
        self.branch_target = self._branches.get
        sites = find_sites(text, function, listing, checks)
        self.sites = sites.checkable
        self.site_count = len(sites.checkable) + sites.uncheckable

        self._marks = {
            self.index_of[address]: mark
            for address, mark in text.marks(function.start, function.end).items()
            if address in self.index_of
        }
        self.entered = {at for at, mark in self._marks.items() if mark & ENTERED}
        pads = text.unwind.landing_pads(function)
        self.arrivals = {*self._marks, *(self.index_of[p] for p in pads if p in self.index_of)}
        self.anchors: set[int] = set()
        self.padding: dict[int, int] = {}  # first index: index after
        self.orphans: set[int] = set()  # they follow a jump, and no known branch leads to them
        self._find_anchors()
        self.limit = self._padded_end(text, index)
        self.entry = int(self.ops[0].flow is LANDING)  # the first that may be overwritten
        self.reserved = 0  # so many instructions make way for the jump to a routine

    def bytes_of(self, first: int, end: int) -> bytes:
        start = self.function.start
        return self.code[self.addresses[first] - start : self.addresses[end] - start]

    def is_pointed_to(self) -> bool:
        """Whether it is exported, or its address is taken."""
        return bool(self._marks.get(0, 0) & (POINTED | LABELLED))

    def has_unexplained_labels(self) -> bool:
        """Whether it has code, past its start, that a pointer leads to or that nothing does."""
        pointed = (at and mark & (POINTED | LABELLED) for at, mark in self._marks.items())
        return bool(self.orphans) or any(pointed)

    def is_understood(self) -> bool:
        """False if it may hold data, or jump to places that no table names."""
        labels = {at for at, mark in self._marks.items() if at and mark & LABELLED}
        jumps = [at for at in self.controls if self.ops[at].flow is INDIRECT_JUMP]
        if not jumps:
            return not (labels and self.orphans)
        cases = sum(bool(at and mark & POINTED) for at, mark in self._marks.items())
        if len(self.orphans) > max(_STRAY_ORPHANS, cases // 2):
            return False  # it has a table in a form of its own, as LuaJIT's interpreter does
        if cases:
            return True
        return not labels and not any(map(self._is_computed, jumps))

    def reserve_entry(self) -> int:
        """Sets the first instructions aside, and returns the room that they leave for a jump."""
        first = end = self.entry
        room = 0
        while end < self.count and room < JUMP_SIZE and (end == first or end not in self.anchors):
            flow = self.ops[end].flow
            calls = flow is CALL or (flow is INDIRECT_CALL and self.ops[end].relative)
            if (flow > CALL and not calls) or flow is LANDING:
                break
            end += 1
            room = self._room_end(end) - self.addresses[first]
            if flow in ENDS or calls:
                break
        self.reserved = self.padding.get(end, end)
        onward = {self.reserved, *map(self.branch_target, range(first, end))}
        self.arrivals.update(at for at in onward if at is not None and at < self.count)
        self.anchors |= self.arrivals
        return room

    def trailing_padding(self) -> range:
        """What follows the function and is not needed by the jump to a routine."""
        overhang = self.addresses[self.entry] + JUMP_SIZE if self.reserved else 0
        return range(max(self.function.end, overhang), self.limit)

    def runs(self) -> dict[int, Run]:
        """By first instruction, in order."""
        ops, branches, count, reserved = self.ops, self._branches, self.count, self.reserved
        firsts = self.anchors.union([at for at in self.controls if ops[at].flow >= CALL])
        firsts.difference_update(*starmap(range, self.padding.items()), range(reserved))
        runs = {}
        controls = iter(self.controls)
        control = next(controls, count)
        for first, bound in pairwise([*sorted(firsts), count]):
            end, successors, falls = bound, [], True
            while control < end:
                if control >= first:
                    if control in branches and branches[control] >= reserved:
                        successors.append(branches[control])
                    if ops[control].flow in ENDS:
                        end, falls = control + 1, False
                control = next(controls, count)
            flow = ops[first].flow
            if flow >= CALL:
                runs[first] = Run(first, end, 0, [], falls)  # wherever it leads is an arrival
                continue
            if falls and bound < count:
                successors.append(bound)
            room = 0 if flow is LANDING else self._room_end(end) - self.addresses[first]
            runs[first] = Run(first, end, room, successors, falls)
        return runs

    def _room_end(self, end: int) -> int:
        end = self.padding.get(end, end)
        return self.limit if end == self.count else self.addresses[end]

    def _keep_at_home(self, locked: int) -> None:
        """For an instruction whose lock prefix a branch skips."""
        op = self.ops[locked]
        self.ops[locked] = replace(op, flow=FIXED, accesses=None if op.accesses else op.accesses)
        self.controls = sorted({*self.controls, locked})

    def _find_anchors(self) -> None:
        ops, anchors, arrivals = self.ops, self.anchors, self.arrivals
        for at, target in self._branches.items():
            (arrivals if ops[at].flow >= CALL else anchors).add(target)
        ends, fillers = [], []
        for at in self.controls:
            flow = ops[at].flow
            if flow is BRANCH:
                continue
            if flow in ENDS:
                ends.append(at + 1)
            elif flow is LANDING:
                arrivals.add(at)
                anchors.add(at + 1)
            elif ops[at].padding and self._follows_end(at):
                fillers.append(at)
            else:
                arrivals.add(at + 1)
        anchors |= arrivals
        for first in ends:
            end = first
            while end < self.count and ops[end].padding and end not in anchors:
                end += 1
            if end > first and (end == self.count or self.addresses[end] % _PADDED_TO == 0):
                self.padding[first] = end
            else:
                end = first
            if end not in anchors or self._marks.get(end) == LABELLED:
                self.orphans.add(end)
        # What follows a run of int3 that turned out not to be padding.
        if fillers:
            dead = {at for span in self.padding.items() for at in range(*span)}
            arrivals.update(at + 1 for at in fillers if at not in dead)
        for found in self.orphans, arrivals, anchors:
            found.discard(self.count)
        arrivals |= self.orphans
        anchors |= arrivals

    def _follows_end(self, at: int) -> bool:
        return at > 0 and (self.ops[at - 1].padding or self.ops[at - 1].flow in ENDS)

    def _padded_end(self, text: Text, index: int) -> int:
        """The end of the padding after the function, if nothing can run into it."""
        gap = text.gap_after(index)
        closed = self.ops[-1].flow in ENDS or self.count in self.padding.values()
        is_spare = closed and gap and text.is_padding(gap) and not text.is_marked(gap)
        return gap.stop if is_spare else gap.start

    def _is_computed(self, jump: int) -> bool:
        """Whether the register that it jumps to was last set by an addition."""
        if self.ops[jump].accesses or self.ops[jump].rip_field:
            return False
        setup: list[Op] = self.ops[max(jump - _JUMP_SETUP_LENGTH, 0) : jump]
        writers = [op for op in setup if op.writes & self.ops[jump].reads]
        return bool(writers) and writers[-1].adds
