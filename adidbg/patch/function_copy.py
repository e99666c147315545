"""Linked stubs: a function runs from a checked copy, and comes home only to make calls."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import HOP_SIZE, JUMP_SIZE, REL32
from adidbg.arch.x86_64.flow import BRANCH, CALL, JUMP, LANDING
from adidbg.arch.x86_64.registers import CALLER_SAVED, GENERAL, RSP
from adidbg.patch.body import Body, Run
from adidbg.patch.coalesce import place_checks
from adidbg.patch.displace import can_displace
from adidbg.patch.islands import Holes, overlap, reach_of
from adidbg.patch.stubs import NONE_SAVED, StubWriter

_FUNCTION_ALIGNMENT = 16
_LOOP_ALIGNMENT = 32
_TIGHT_LOOP = 48  # instructions
_LONGEST_LOOP = 256  # a longer one may as well spill on each round
_SCRATCH_COUNT = 2
_LOOKAHEAD = 12
_BLANK = bytes(REL32.size)


def patch_linked(body: Body, live: list[int], writer: StubWriter, holes: Holes) -> int:
    """Returns how many sites are checked."""
    plan = _Plan(body, holes)
    _Copier(body, plan, live, writer).write()
    return len(body.sites) - sum(len(plan.sites.get(at, ())) for at in plan.at_home)


class _Plan:
    """Decides where execution at home is diverted to the copy. Runs are named by `first`."""

    def __init__(self, body: Body, holes: Holes) -> None:
        self._body = body
        self._holes = holes
        self.runs = body.runs()
        self.sites: dict[int, list[int]] = {}  # of each run that has some
        firsts = list(self.runs)
        for site in body.sites:
            self.sites.setdefault(firsts[bisect_right(firsts, site) - 1], []).append(site)
        self.entries: dict[int, int] = {}  # run: the address of its five-byte jump
        self.at_home: set[int] = set()  # runs that may execute without the copy
        self.worthwhile = self._leading_to_sites()
        self._donors = [run for run in self.runs.values() if run.room >= 2 * JUMP_SIZE]
        self._donor_addresses = [body.addresses[run.first] for run in self._donors]
        self._free_padding()

        arrivals = body.arrivals & self.runs.keys()
        reached = self.closure(arrivals)
        for first in self.runs:
            if first not in reached:  # a loop that only an unknown jump can enter
                arrivals.add(first)
                reached |= self.closure([first])
        self._divert(sorted(arrivals))

    def closure(self, roots: Iterable[int]) -> set[int]:
        found = set(roots)
        pending = list(found)
        while pending:
            for first in self.runs[pending.pop()].successors:
                if first not in found:
                    found.add(first)
                    pending.append(first)
        return found

    def _leading_to_sites(self) -> set[int]:
        predecessors: dict[int, list[int]] = {first: [] for first in self.runs}
        for run in self.runs.values():
            for first in run.successors:
                predecessors[first].append(run.first)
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
        for run in self.runs.values():
            if not run.falls and run.room:
                start = addresses[run.first]
                self._holes.add(max(addresses[run.end], start + JUMP_SIZE), start + run.room)

    def _divert(self, pending: list[int]) -> None:
        seen = set(pending)
        cramped: list[Run] = []
        while pending or cramped:
            # Jumps go first, because they make the holes that hops need.
            if pending:
                run = self.runs[pending.pop()]
                if run.first not in self.worthwhile or run.first in self.entries:
                    continue
                if run.room >= JUMP_SIZE:
                    self._enter(run)
                    continue
                if not self._can_wait(run):
                    cramped.append(run)
                    continue
            else:
                run = cramped.pop()
                if self._squeeze_in(run):
                    continue
            self.at_home.add(run.first)
            pending += [first for first in set(run.successors) if first not in seen]
            seen.update(run.successors)

    def _can_wait(self, run: Run) -> bool:
        """Whether to let it run at home, which is a jump cheaper than a hop."""
        return run.first not in self.sites and all(
            self.runs[first].room >= JUMP_SIZE or first not in self.worthwhile
            for first in run.successors
        )

    def _enter(self, run: Run) -> None:
        addresses = self._body.addresses
        start = self.entries[run.first] = addresses[run.first]
        self._holes.add(start + JUMP_SIZE, addresses[run.end])

    def _squeeze_in(self, run: Run) -> bool:
        body = self._body
        start, room = body.addresses[run.first], run.room
        if body.ops[run.first].flow >= CALL and can_displace(body, run.first):
            room = body.addresses[run.end] - start
        if room < HOP_SIZE:
            return False
        jump = start if room >= JUMP_SIZE else self._find_hole(reach_of(start))
        if jump is not None:
            self.entries[run.first] = jump
        return jump is not None

    def _find_hole(self, reach: range) -> int | None:
        hole = self._holes.take(reach)
        nearby = max(bisect_left(self._donor_addresses, reach.start) - 1, 0)
        for run in self._donors[nearby : bisect_left(self._donor_addresses, reach.stop)]:
            if hole is not None:
                break
            addresses = self._body.addresses
            interior = range(addresses[run.first] + JUMP_SIZE, addresses[run.end])
            if run.first not in self.entries and len(overlap(interior, reach)) >= JUMP_SIZE:
                self._enter(run)
                hole = self._holes.take(reach)
        return hole


class _Copier:
    """Spills last across the copy's branches: each run has its own layout of the spill slots."""

    def __init__(self, body: Body, plan: _Plan, live: list[int], writer: StubWriter) -> None:
        self._body = body
        self._plan = plan
        self._live = live
        self._writer = writer
        self._shortcuts = body.entered & plan.worthwhile  # other functions' stubs come here
        self._copied = {
            first
            for first in plan.closure(plan.entries.keys() | self._shortcuts)
            if body.ops[first].flow < CALL or first in body.sites
        }
        self._arrivals = plan.entries.keys() | self._shortcuts
        self._makes_calls = any(body.ops[at].flow >= CALL for at in body.controls)
        self._loop_ends = self._find_loops()
        self._fallen_into = {
            plan.runs[first].end
            for first in self._copied
            if plan.runs[first].falls and body.ops[first].flow < CALL
        }
        self._layouts: dict[int, bytes] = {}
        self._entrances: dict[int, int] = {}  # of arrivals, where nothing is spilled yet
        self._labels: dict[int, int] = {}
        self._forward: list[tuple[int, int]] = []  # a rel32 field, and the run that it leads to

    def write(self) -> None:
        body, writer, piece = self._body, self._writer, self._writer.piece
        loops = self._tight_loops()
        for first in sorted(self._copied):
            home = body.addresses[first]
            if first == 0:
                writer.align(home, _FUNCTION_ALIGNMENT)
            if first in self._arrivals:
                writer.restore(home)
                self._entrances[first] = len(writer.hot)
            if first in self._arrivals or first in self._fallen_into:
                writer.discard(self._live[first])
                writer.arrange(home, self._layout(first))
            else:
                writer.assume(self._layout(first))
            if first in loops:
                writer.align(home, _LOOP_ALIGNMENT)
            self._labels[first] = len(writer.hot)
            self._write_run(self._plan.runs[first])
        for field, first in self._forward:
            REL32.pack_into(writer.hot, field, self._labels[first] - field - REL32.size)
        for first in self._shortcuts:
            piece.copies[body.addresses[first]] = self._entrances[first]
        for first, jump in self._plan.entries.items():
            piece.jumps[jump] = self._entrances[first]
            if jump != body.addresses[first]:
                piece.hops[body.addresses[first]] = jump

    def _find_loops(self) -> dict[int, int]:
        """The last branch back to each run that leads to a site."""
        body = self._body
        return {
            target: at
            for at in body.controls
            if (target := body.branch_target(at)) in self._plan.worthwhile
            and target <= at < target + _LONGEST_LOOP
        }

    def _layout(self, first: int) -> bytes:
        """The first way into a run decides what is spilled there."""
        layout = self._layouts.get(first)
        if layout is None:
            layout = self._writer.saved
            if first in self._arrivals and first in self._fallen_into:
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
        """The heads of short loops that are one run, and so make no calls."""
        return {
            run.first
            for run in self._plan.runs.values()
            if run.first in run.successors and run.end - run.first <= _TIGHT_LOOP
        }

    def _write_run(self, run: Run) -> None:
        body, writer, live = self._body, self._writer, self._live
        ops, addresses = body.ops, body.addresses
        sites = self._plan.sites.get(run.first)
        checks = place_checks(body, run, sites, live) if sites else {}
        copied = run.first
        for at in range(run.first, run.end):
            op = ops[at]
            if not (op.flow or op.relative or op.padding or at in checks or writer.poisoned):
                touched = op.reads | op.writes
                if not writer.spilled or not touched & (writer.spilled | 1 << RSP):
                    continue
            if copied < at:
                writer.copy_plain(body, copied, at)
            copied = at + 1
            writer.discard(live[at])
            if writer.poisoned:
                writer.poison(addresses[at], live[at])
            if at in checks:
                upcoming = ops[at : min(run.end, at + _LOOKAHEAD)]
                for check in checks[at]:
                    writer.check(addresses[at], check, live[at], upcoming)
            flow = op.flow
            if not flow:
                if op.padding:
                    writer.pass_over(addresses[at])
                else:
                    writer.copy(body, at)
            elif flow is BRANCH or flow is JUMP:
                self._write_branch(at)
            elif flow >= CALL:
                if at in self._plan.entries:
                    writer.displace(body, at)
                else:
                    writer.go_home(addresses[at])
                return
            elif flow is not LANDING:
                writer.copy(body, at)
        if copied < run.end:
            writer.copy_plain(body, copied, run.end)
        if run.falls and run.end not in self._copied:
            writer.go_home(addresses[run.end])

    def _write_branch(self, at: int) -> None:
        body, writer = self._body, self._writer
        op, home = body.ops[at], body.addresses[at]
        conditional = op.flow is BRANCH
        opcode = encode.jcc(op.condition) if conditional else encode.JMP
        target = body.branch_target(at)
        # A tail call of the function itself must reach a hook that its entry has been given.
        is_call = target is None or (target == 0 and self._makes_calls)
        if is_call or target is None or target not in self._copied:
            writer.branch_out(home, opcode, body.targets[at], to_copy=is_call)
            return
        writer.arrange(home, self._layout(target), keep=conditional)
        distance = self._labels[target] - len(writer.hot) - HOP_SIZE if target <= at else None
        if distance is None or distance < -128:
            writer.branch(home, opcode + _BLANK)
            self._forward.append((len(writer.hot) - REL32.size, target))
        elif conditional:
            writer.branch(home, encode.jcc_short(op.condition, distance))
        else:
            writer.branch(home, encode.jmp_short(distance))
        if not conditional:
            writer.assume(NONE_SAVED)
