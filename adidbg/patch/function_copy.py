"""Writes a checked copy of a function, which goes back to the original code only to make calls."""

from bisect import bisect_left
from typing import Final

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, REL32_SIZE, SHORT_JUMP_SIZE, write_rel32
from adidbg.arch.x86_64.flow import BRANCH, CALL, JUMP, LANDING
from adidbg.arch.x86_64.registers import CALLER_SAVED, GENERAL, RSP
from adidbg.patch.body import Body, Superblock
from adidbg.patch.coalesce import place_checks
from adidbg.patch.displace import can_displace
from adidbg.patch.islands import Islands, overlap, reach_of
from adidbg.patch.stubs import NONE_SAVED, StubWriter

_FUNCTION_ALIGNMENT: Final = 16
_LOOP_ALIGNMENT: Final = 32
_TIGHT_LOOP: Final = 48  # instructions
_LONGEST_LOOP: Final = 256  # a longer one may as well spill on each round
_SCRATCH_COUNT: Final = 2
_LOOKAHEAD: Final = 12
_BLANK: Final = bytes(REL32_SIZE)


def copy_function(body: Body, live: list[int], writer: StubWriter, islands: Islands) -> int:
    """Returns how many sites are checked."""
    plan = _CopyPlan(body, islands)
    _Copier(body, plan, live, writer).write()
    return len(body.sites) - sum(len(plan.sites.get(at, ())) for at in plan.unchecked)


class _CopyPlan:
    """Decides where the original code jumps to the copy. Superblocks are named by `first`."""

    def __init__(self, body: Body, islands: Islands) -> None:
        self._body = body
        self._islands = islands
        self.superblocks = body.superblocks()
        self.sites: dict[int, list[int]] = {}  # of each superblock that has some
        firsts = list(self.superblocks)
        position = 0
        for site in body.sites:
            while position + 1 < len(firsts) and firsts[position + 1] <= site:
                position += 1
            self.sites.setdefault(firsts[position], []).append(site)
        self.entries: dict[int, int] = {}  # superblock: the address of its five-byte jump
        self.unchecked: set[int] = set()  # superblocks that may execute without the copy
        self.worthwhile = self._leading_to_sites()
        self._roomy = [
            superblock
            for superblock in self.superblocks.values()
            if superblock.room >= 2 * JUMP_SIZE
        ]
        self._roomy_addresses = [body.addresses[superblock.first] for superblock in self._roomy]
        self._free_padding()

        entry_points = {first for first in firsts if first in body.entry_points}
        reached = self.closure(entry_points)
        for first in self.superblocks:
            if first not in reached:  # a loop that only an unknown jump can enter
                entry_points.add(first)
                reached |= self.closure({first})
        self._divert(sorted(entry_points))

    def closure(self, roots: set[int]) -> set[int]:
        found = set(roots)
        pending = list(found)
        while pending:
            for first in self.superblocks[pending.pop()].successors:
                if first not in found:
                    found.add(first)
                    pending.append(first)
        return found

    def _leading_to_sites(self) -> set[int]:
        predecessors: dict[int, list[int]] = {first: [] for first in self.superblocks}
        for superblock in self.superblocks.values():
            for first in superblock.successors:
                predecessors[first].append(superblock.first)
        found = set(self.sites)
        pending = list(found)
        while pending:
            for first in predecessors[pending.pop()]:
                if first not in found:
                    found.add(first)
                    pending.append(first)
        return found

    def _free_padding(self) -> None:
        addresses = self._body.addresses
        for superblock in self.superblocks.values():
            if not superblock.falls and superblock.room:
                start = addresses[superblock.first]
                self._islands.add(
                    max(addresses[superblock.end], start + JUMP_SIZE), start + superblock.room
                )

    def _divert(self, pending: list[int]) -> None:
        seen = set(pending)
        too_short: list[Superblock] = []
        while pending or too_short:
            # Five-byte jumps go first, because they make the islands that short jumps need.
            if pending:
                superblock = self.superblocks[pending.pop()]
                if superblock.first not in self.worthwhile or superblock.first in self.entries:
                    continue
                if superblock.room >= JUMP_SIZE:
                    self._enter(superblock)
                    continue
                if not self._can_wait(superblock):
                    too_short.append(superblock)
                    continue
            else:
                superblock = too_short.pop()
                if self._divert_short(superblock):
                    continue
            self.unchecked.add(superblock.first)
            pending += [first for first in set(superblock.successors) if first not in seen]
            seen.update(superblock.successors)

    def _can_wait(self, superblock: Superblock) -> bool:
        """Whether to leave it in the original code, which saves a short jump."""
        return superblock.first not in self.sites and all(
            self.superblocks[first].room >= JUMP_SIZE or first not in self.worthwhile
            for first in superblock.successors
        )

    def _enter(self, superblock: Superblock) -> None:
        addresses = self._body.addresses
        start = self.entries[superblock.first] = addresses[superblock.first]
        self._islands.add(start + JUMP_SIZE, addresses[superblock.end])

    def _divert_short(self, superblock: Superblock) -> bool:
        body = self._body
        start, room = body.addresses[superblock.first], superblock.room
        if body.ops[superblock.first].flow >= CALL and can_displace(body, superblock.first):
            room = body.addresses[superblock.end] - start
        if room < SHORT_JUMP_SIZE:
            return False
        jump = start if room >= JUMP_SIZE else self._find_island(reach_of(start))
        if jump is not None:
            self.entries[superblock.first] = jump
        return jump is not None

    def _find_island(self, reach: range) -> int | None:
        island = self._islands.take(reach)
        nearby = max(bisect_left(self._roomy_addresses, reach.start) - 1, 0)
        for superblock in self._roomy[nearby : bisect_left(self._roomy_addresses, reach.stop)]:
            if island is not None:
                break
            addresses = self._body.addresses
            interior = range(addresses[superblock.first] + JUMP_SIZE, addresses[superblock.end])
            if superblock.first not in self.entries and len(overlap(interior, reach)) >= JUMP_SIZE:
                self._enter(superblock)
                island = self._islands.take(reach)
        return island


class _Copier:
    """Spills last across the copy's branches: each superblock has its own spill layout."""

    def __init__(self, body: Body, plan: _CopyPlan, live: list[int], writer: StubWriter) -> None:
        self._body = body
        self._plan = plan
        self._live = live
        self._writer = writer
        self._shortcuts = body.entered & plan.worthwhile  # other functions' stubs come here
        self._entry_points = self._shortcuts.union(plan.entries)
        self._copied = {
            first
            for first in plan.closure(self._entry_points)
            if body.ops[first].flow < CALL or first in body.sites
        }
        self._makes_calls = any(body.ops[at].flow >= CALL for at in body.controls)
        self._loop_ends = self._find_loops()
        self._fallen_into = {
            plan.superblocks[first].end
            for first in self._copied
            if plan.superblocks[first].falls and body.ops[first].flow < CALL
        }
        self._layouts: dict[int, bytes] = {}
        self._entry_offsets: dict[int, int] = {}  # where nothing is spilled yet
        self._labels: dict[int, int] = {}
        self._forward: list[tuple[int, int]] = []  # a rel32 field, and its superblock

    def write(self) -> None:
        body, writer, piece = self._body, self._writer, self._writer.piece
        loops = self._tight_loops()
        for first in sorted(self._copied):
            original = body.addresses[first]
            if first == 0:
                writer.align(original, _FUNCTION_ALIGNMENT)
            if first in self._entry_points:
                writer.restore(original)
                self._entry_offsets[first] = len(writer.hot)
            if first in self._entry_points or first in self._fallen_into:
                writer.discard(self._live[first])
                writer.arrange(original, self._layout(first))
            else:
                writer.assume(self._layout(first))
            if first in loops:
                writer.align(original, _LOOP_ALIGNMENT)
            self._labels[first] = len(writer.hot)
            self._write_superblock(self._plan.superblocks[first])
        for field, first in self._forward:
            write_rel32(writer.hot, field, self._labels[first] - field - REL32_SIZE)
        for first in self._shortcuts:
            piece.copies[body.addresses[first]] = self._entry_offsets[first]
        for first, jump in self._plan.entries.items():
            piece.jumps[jump] = self._entry_offsets[first]
            if jump != body.addresses[first]:
                piece.short_jumps[body.addresses[first]] = jump

    def _find_loops(self) -> dict[int, int]:
        """The last branch back to each superblock that leads to a site."""
        body = self._body
        return {
            target: at
            for at, target in body.branches.items()
            if target <= at < target + _LONGEST_LOOP and target in self._plan.worthwhile
        }

    def _layout(self, first: int) -> bytes:
        """The first way into a superblock decides what is spilled there."""
        layout = self._layouts.get(first)
        if layout is None:
            layout = self._writer.saved
            if first in self._entry_points and first in self._fallen_into:
                layout = NONE_SAVED
            if first in self._loop_ends and self._writer.red_zone_free:
                layout = self._loop_layout(first, layout)
            self._layouts[first] = layout
        return layout

    def _loop_layout(self, first: int, before: bytes) -> bytes:
        """Spills scratch registers ahead of a loop, if it has any that it does not use."""
        used = 0
        for op in self._body.ops[first : self._loop_ends[first]]:
            used |= op.reads | op.writes
        layout = bytearray(NO_REGISTER if (used & GENERAL) >> r & 1 else r for r in before)
        unused = [register for register in CALLER_SAVED if not used >> register & 1]
        busy = [r for r in unused if self._live[first] >> r & 1 and r not in layout]
        for register in busy[: max(_SCRATCH_COUNT - len(unused) + len(busy), 0)]:
            layout[layout.index(NO_REGISTER)] = register
        return bytes(layout)

    def _tight_loops(self) -> set[int]:
        """The heads of short loops that are one superblock, and so make no calls."""
        return {
            superblock.first
            for superblock in self._plan.superblocks.values()
            if superblock.first in superblock.successors
            and superblock.end - superblock.first <= _TIGHT_LOOP
        }

    def _write_superblock(self, superblock: Superblock) -> None:
        body, writer, live = self._body, self._writer, self._live
        ops, addresses = body.ops, body.addresses
        sites = self._plan.sites.get(superblock.first)
        checks = place_checks(body, superblock, sites, live) if sites else None
        copied = superblock.first
        for at in range(superblock.first, superblock.end):
            op = ops[at]
            due = None if checks is None else checks.get(at)
            if due is None and not (op.flow or op.relative or op.padding or writer.poisoned):
                touched = op.reads | op.writes
                if not writer.spilled or not touched & (writer.spilled | 1 << RSP):
                    continue
            if copied < at:
                writer.copy_plain(body, copied, at)
            copied = at + 1
            writer.discard(live[at])
            if writer.poisoned:
                writer.poison(addresses[at], live[at])
            if due is not None:
                upcoming = ops[at : min(superblock.end, at + _LOOKAHEAD)]
                for check in due:
                    writer.check(addresses[at], check, live[at], upcoming)
            flow = op.flow
            if not flow:
                if op.padding:
                    writer.pass_over(addresses[at])
                else:
                    writer.copy(body, at)
            elif flow in (BRANCH, JUMP):
                self._write_branch(at)
            elif flow >= CALL:
                if at in self._plan.entries:
                    writer.displace(body, at)
                else:
                    writer.jump_back(addresses[at])
                return
            elif flow != LANDING:
                writer.copy(body, at)
        if copied < superblock.end:
            writer.copy_plain(body, copied, superblock.end)
        if superblock.falls and superblock.end not in self._copied:
            writer.jump_back(addresses[superblock.end])

    def _write_branch(self, at: int) -> None:
        body, writer = self._body, self._writer
        op, original = body.ops[at], body.addresses[at]
        conditional = op.flow == BRANCH
        opcode = encode.jcc(op.condition) if conditional else encode.JMP
        target = body.branches.get(at)
        # A tail call of the function itself must reach a hook that its entry has been given.
        is_call = target is None or (target == 0 and self._makes_calls)
        if is_call or target is None or target not in self._copied:
            writer.branch_out(original, opcode, body.targets[at], to_copy=is_call)
            return
        writer.arrange(original, self._layout(target), keep=conditional)
        distance = self._labels[target] - len(writer.hot) - SHORT_JUMP_SIZE if target <= at else 0
        if target > at or distance < -128:
            writer.branch(original, opcode + _BLANK)
            self._forward.append((len(writer.hot) - REL32_SIZE, target))
        elif conditional:
            writer.branch(original, encode.jcc_short(op.condition, distance))
        else:
            writer.branch(original, encode.jmp_short(distance))
        if not conditional:
            writer.assume(NONE_SAVED)
