"""Writes a checked copy of a function, which goes back to the original code only to make calls."""

from bisect import bisect_left
from typing import Final

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, REL32_SIZE, SHORT_JUMP_SIZE, write_rel32
from adidbg.arch.x86_64.flow import BRANCH, CALL, JUMP, LANDING
from adidbg.arch.x86_64.registers import EVERYTHING, RSP
from adidbg.patch import marks
from adidbg.patch.body import Body, Superblock
from adidbg.patch.coalesce import place_checks
from adidbg.patch.displace import can_displace
from adidbg.patch.islands import Islands, overlap, reach_of
from adidbg.patch.stubs import NONE_SAVED, SCRATCH, SCRATCH_ORDER, Lookup, StubWriter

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
    return len(body.sites) - plan.unchecked


class _Block:
    """A superblock, with what has been decided about it."""

    def __init__(self, superblock: Superblock) -> None:
        self.superblock = superblock
        self.first = superblock.first
        self.predecessors: list[int] = []
        self.is_worthwhile = False  # it leads to a site
        self.may_skip_sites = False  # some way from it to a call or a return has no site
        self.is_reached = False  # from an entry point
        self.is_considered = False  # for a jump to the copy
        self.jump = -1  # the address of its five-byte jump, if it has one
        self.is_shortcut = False  # other functions' stubs come here
        self.is_entered = False  # by one of those two
        self.is_in_copy = False  # the copy leads to it
        self.is_copied = False
        self.is_fallen_into = False
        self.loop_end = -1  # the last branch back to it
        self.layout: bytes | None = None  # what is spilled at its label
        self.lookup: Lookup | None = None  # that all the ways to it so far have made
        self.has_way_in = False  # one of those has been written
        self.entry_offset = 0  # where nothing is spilled yet
        self.label = 0


class _CopyPlan:
    """Decides where the original code jumps to the copy."""

    def __init__(self, body: Body, islands: Islands) -> None:
        self._body = body
        self._islands = islands
        self.blocks = [_Block(superblock) for superblock in body.superblocks()]
        self._by_first: list[_Block | None] = [None] * (body.count + 1)
        for block in self.blocks:
            self._by_first[block.first] = block
        self.unchecked = 0  # the sites that may execute without the copy
        self._find_worthwhile()
        self._find_ways_without_sites()
        self._roomy = [block for block in self.blocks if block.superblock.room >= 2 * JUMP_SIZE]
        self._roomy_addresses = [body.addresses[block.first] for block in self._roomy]
        self._free_padding()

        for block in self.blocks:
            if block.first in body.entry_points:
                self._add_entry_point(block)
        for block in self.blocks:
            if not block.is_reached:  # a loop that only an unknown jump can enter
                self._add_entry_point(block)
        self._divert([block for block in self.blocks if block.is_considered])

    def find(self, first: int) -> _Block | None:
        return self._by_first[first]

    def block(self, first: int) -> _Block:
        block = self._by_first[first]
        if block is None:
            raise KeyError(first)
        return block

    def _add_entry_point(self, entry: _Block) -> None:
        entry.is_considered = True
        pending = [entry.first]
        while pending:
            block = self.block(pending.pop())
            if not block.is_reached:
                block.is_reached = True
                pending += block.superblock.successors

    def _find_worthwhile(self) -> None:
        for block in self.blocks:
            for first in block.superblock.successors:
                self.block(first).predecessors.append(block.first)
        pending = [block.first for block in self.blocks if block.superblock.sites]
        while pending:
            block = self.block(pending.pop())
            if not block.is_worthwhile:
                block.is_worthwhile = True
                pending += block.predecessors

    def _find_ways_without_sites(self) -> None:
        ops = self._body.ops
        pending = [
            block.first
            for block in self.blocks
            if not block.is_worthwhile
            or not (block.superblock.falls or ops[block.superblock.end - 1].flow == JUMP)
        ]
        while pending:
            block = self.block(pending.pop())
            if not block.may_skip_sites and not block.superblock.sites:
                block.may_skip_sites = True
                pending += block.predecessors

    def _free_padding(self) -> None:
        addresses = self._body.addresses
        for block in self.blocks:
            superblock = block.superblock
            if not superblock.falls and superblock.room:
                start = addresses[superblock.first]
                self._islands.add(
                    max(addresses[superblock.end], start + JUMP_SIZE), start + superblock.room
                )

    def _divert(self, pending: list[_Block]) -> None:
        too_short: list[_Block] = []
        while pending or too_short:
            # Five-byte jumps go first, because they make the islands that short jumps need.
            if pending:
                block = pending.pop()
                if not block.is_worthwhile or block.jump >= 0:
                    continue
                can_wait = self._can_wait(block.superblock)
                # A way without sites need not pay for jumps to the copy and back. Calls come
                # straight to the copy of a function's start, so that has no jump to save.
                is_better_left = can_wait and block.may_skip_sites and block.first > 0
                if block.superblock.room >= JUMP_SIZE and not is_better_left:
                    self._enter(block)
                    continue
                if not can_wait:
                    too_short.append(block)
                    continue
            else:
                block = too_short.pop()
                if self._divert_short(block):
                    continue
            self.unchecked += len(block.superblock.sites)
            for first in set(block.superblock.successors):
                successor = self.block(first)
                if not successor.is_considered:
                    successor.is_considered = True
                    pending.append(successor)

    def _can_wait(self, superblock: Superblock) -> bool:
        """Whether it can stay in the original code with no loss, and with no short jump."""
        return not superblock.sites and all(
            self.block(first).superblock.room >= JUMP_SIZE or not self.block(first).is_worthwhile
            for first in superblock.successors
        )

    def _enter(self, block: _Block) -> None:
        addresses = self._body.addresses
        block.jump = addresses[block.first]
        self._islands.add(block.jump + JUMP_SIZE, addresses[block.superblock.end])

    def _divert_short(self, block: _Block) -> bool:
        body, superblock = self._body, block.superblock
        start, room = body.addresses[superblock.first], superblock.room
        if body.ops[superblock.first].flow >= CALL and can_displace(body, superblock.first):
            room = body.addresses[superblock.end] - start
        if room < SHORT_JUMP_SIZE:
            return False
        jump = start if room >= JUMP_SIZE else self._find_island(reach_of(start))
        if jump is not None:
            block.jump = jump
        return jump is not None

    def _find_island(self, reach: range) -> int | None:
        island = self._islands.take(reach)
        if island is not None:
            return island
        addresses = self._body.addresses
        nearby = max(bisect_left(self._roomy_addresses, reach.start) - 1, 0)
        for block in self._roomy[nearby : bisect_left(self._roomy_addresses, reach.stop)]:
            interior = range(addresses[block.first] + JUMP_SIZE, addresses[block.superblock.end])
            if block.jump < 0 and len(overlap(interior, reach)) >= JUMP_SIZE:
                self._enter(block)
                island = self._islands.take(reach)
                if island is not None:
                    break
        return island


class _Copier:
    """Spills last across the copy's branches: each superblock has its own spill layout."""

    def __init__(self, body: Body, plan: _CopyPlan, live: list[int], writer: StubWriter) -> None:
        self._body = body
        self._plan = plan
        self._live = live
        self._writer = writer
        self._makes_calls = any(body.ops[at].flow >= CALL for at in body.controls)
        self._forward: list[tuple[int, _Block]] = []  # a rel32 field, and where it leads
        self._choose_blocks()
        for at, target in body.branches.items():
            head = plan.find(target)
            if head is not None and head.is_worthwhile and target <= at < target + _LONGEST_LOOP:
                head.loop_end = at

    def write(self) -> None:
        body, writer, piece = self._body, self._writer, self._writer.piece
        for block in self._plan.blocks:
            if block.is_copied:
                self._write_start(block)
                self._write_superblock(block.superblock)
        for field, block in self._forward:
            write_rel32(writer.hot, field, block.label - field - REL32_SIZE)
        for block in self._plan.blocks:
            if block.is_shortcut:
                piece.copies[body.addresses[block.first]] = block.entry_offset
            if block.jump >= 0:
                piece.jumps[block.jump] = block.entry_offset
                if block.jump != body.addresses[block.first]:
                    piece.short_jumps[body.addresses[block.first]] = block.jump

    def _choose_blocks(self) -> None:
        body, plan = self._body, self._plan
        for first in body.entered:
            if (found := plan.find(first)) is not None:
                found.is_shortcut = found.is_worthwhile
        for block in plan.blocks:
            block.is_entered = block.is_shortcut or block.jump >= 0
        pending = [block.first for block in plan.blocks if block.is_entered]
        while pending:
            block = plan.block(pending.pop())
            if block.is_in_copy:
                continue
            superblock, can_move = block.superblock, body.ops[block.first].flow < CALL
            block.is_in_copy = True
            block.is_copied = can_move or block.first in body.sites
            if can_move and superblock.falls and (found := plan.find(superblock.end)) is not None:
                found.is_fallen_into = True
            pending += superblock.successors

    def _copied_at(self, first: int) -> _Block | None:
        block = self._plan.find(first)
        return block if block is not None and block.is_copied else None

    def _write_start(self, block: _Block) -> None:
        writer, superblock = self._writer, block.superblock
        first, original = block.first, self._body.addresses[block.first]
        if first == 0:
            writer.align(original, _FUNCTION_ALIGNMENT)
        if block.is_entered:
            writer.restore(original)
            block.entry_offset = len(writer.hot)
        if block.is_entered or block.is_fallen_into:
            writer.discard(self._live[first])
            writer.arrange(original, self._layout(block))
            self._note_way_in(block)
        # A look-up is never carried round a loop, where another thread may free the block.
        is_forward = not block.is_entered and all(at < first for at in block.predecessors)
        writer.assume(self._layout(block), block.lookup if is_forward else None)
        # A short loop that is one superblock makes no calls.
        if superblock.end - first <= _TIGHT_LOOP and first in superblock.successors:
            writer.align(original, _LOOP_ALIGNMENT)
        block.label = len(writer.hot)

    def _note_way_in(self, block: _Block) -> None:
        lookup = self._writer.lookup
        block.lookup = lookup if lookup is block.lookup or not block.has_way_in else None
        block.has_way_in = True

    def _layout(self, block: _Block) -> bytes:
        """The first way into a superblock decides what is spilled there."""
        layout = block.layout
        if layout is None:
            layout = NONE_SAVED if block.is_entered and block.is_fallen_into else self._writer.saved
            if block.loop_end >= 0 and self._writer.red_zone_free:
                layout = self._loop_layout(block, layout)
            block.layout = layout
        return layout

    def _loop_layout(self, head: _Block, before: bytes) -> bytes:
        """Spills scratch registers ahead of a loop, if it has any that it does not use."""
        ops, used = self._body.ops, 0
        for at in range(head.first, head.loop_end):
            used |= ops[at].reads | ops[at].writes
            if used & SCRATCH == SCRATCH:
                return NONE_SAVED
        layout = [NO_REGISTER if r == NO_REGISTER or used >> r & 1 else r for r in before]
        unused = [register for register in SCRATCH_ORDER if not used >> register & 1]
        busy = [r for r in unused if self._live[head.first] >> r & 1 and r not in layout]
        for register in busy[: max(_SCRATCH_COUNT - len(unused) + len(busy), 0)]:
            layout[layout.index(NO_REGISTER)] = register
        return bytes(layout)

    def _write_superblock(self, superblock: Superblock) -> None:
        body, writer, live = self._body, self._writer, self._live
        ops, addresses = body.ops, body.addresses
        sites = superblock.sites
        checks = place_checks(body, superblock, sites, live) if sites else None
        copied = superblock.first
        for at in range(superblock.first, superblock.end):
            op = ops[at]
            due = None if checks is None else checks.get(at)
            has_marks = writer.marks and at in body.sites
            is_plain = not (op.flow or op.relative or op.padding or writer.poisoned or has_marks)
            if due is None and is_plain:
                touched = op.reads | op.writes
                known = writer.lookup
                if known is not None and op.writes & known.registers:
                    writer.lookup = None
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
            if has_marks:
                marks.before_site(writer, body, at, live[at])
            flow = op.flow
            if not flow:
                if op.padding:
                    writer.pass_over(addresses[at])
                else:
                    writer.copy(body, at)
                if has_marks:
                    after = live[at + 1] if at + 1 < body.count else EVERYTHING
                    marks.after_site(writer, body, at, after)
            elif flow in (BRANCH, JUMP):
                self._write_branch(at)
            elif flow >= CALL:
                if self._plan.block(at).jump >= 0:
                    writer.displace(body, at)
                else:
                    writer.jump_back(addresses[at])
                return
            elif flow != LANDING:
                writer.copy(body, at)
        if copied < superblock.end:
            writer.copy_plain(body, copied, superblock.end)
        if superblock.falls and self._copied_at(superblock.end) is None:
            writer.jump_back(addresses[superblock.end])

    def _write_branch(self, at: int) -> None:
        body, writer = self._body, self._writer
        op, original = body.ops[at], body.addresses[at]
        conditional = op.flow == BRANCH
        opcode = encode.jcc(op.condition) if conditional else encode.JMP
        target = body.branches.get(at)
        # A tail call of the function itself must reach a hook that its entry has been given.
        is_call = target is None or (target == 0 and self._makes_calls)
        block = None if is_call or target is None else self._copied_at(target)
        if block is None:
            writer.branch_out(original, opcode, body.targets[at], to_copy=is_call)
            return
        writer.arrange(original, self._layout(block), keep=conditional)
        self._note_way_in(block)
        distance = block.label - len(writer.hot) - SHORT_JUMP_SIZE
        if block.first > at or distance < -128:
            writer.branch(original, opcode + _BLANK)
            self._forward.append((len(writer.hot) - REL32_SIZE, block))
        elif conditional:
            writer.branch(original, encode.jcc_short(op.condition, distance))
        else:
            writer.branch(original, encode.jmp_short(distance))
        if not conditional:
            writer.assume(NONE_SAVED)
