"""Writes trampolines: stubs that each replace a few instructions of one line, and have no branches.

A debugger mistakes a trampoline for a call into code without source, and steps over it. It changes
no register, dead or not, because the debugger may show it.

Where line-table rows are too dense, a trampoline replaces several lines. The debugger's host
unpatches those while it steps there or has a breakpoint among them.
"""

from bisect import bisect_right
from operator import attrgetter
from typing import Final

from adidbg.abi.patch import RegionFlag
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, SHORT_JUMP_SIZE
from adidbg.arch.x86_64.flow import INDIRECT_CALL, INDIRECT_JUMP, NEXT, SYSCALL
from adidbg.arch.x86_64.registers import EVERYTHING, RSP
from adidbg.patch import marks
from adidbg.patch.body import Body
from adidbg.patch.displace import can_displace
from adidbg.patch.islands import INTERIOR, PADDING, Islands, overlap, reach_of
from adidbg.patch.stubs import Check, StubWriter

_LONGEST_SEQUENCE: Final = 48  # instructions
# To step into a function, a debugger sets a breakpoint at one of its first rows, and tells nobody.
_PROLOGUE_ROWS: Final = 6
# As plain numbers, which combine far faster.
_FOREIGN_ISLAND: Final = int(RegionFlag.FOREIGN_ISLAND)
_CALL: Final = int(RegionFlag.CALL)
_IRREGULAR: Final = int(RegionFlag.IRREGULAR)
_ACROSS_LINES: Final = int(RegionFlag.ACROSS_LINES)


class _Replaced:
    """Instructions that one jump replaces."""

    def __init__(self, first: int, end: int, island: int = 0, flags: int = 0) -> None:
        self.first = first
        self.end = end
        self.island = island
        self.flags = flags


class _Sequence:
    """Movable instructions with no branch target after the first. No span crosses its ends."""

    def __init__(self, first: int, end: int) -> None:
        self.first = first
        self.end = end
        self.spans: list[_Replaced] = []
        self.given = False  # it is one span, whose spare bytes are jump islands


class TrampolinePatcher:
    """Plans neighbouring functions together, because a small one needs their jump islands."""

    def __init__(self, islands: Islands) -> None:
        self._islands = islands
        self._plans: list[_TrampolinePlan] = []
        self._starts: list[int] = []

    def add(self, body: Body) -> None:
        """In order of address."""
        lines = [body.start + line for line in body.context.lines]
        self._plans.append(_TrampolinePlan(body, lines, self._islands, self))
        self._starts.append(body.start)

    def place_short_jumps(self) -> None:
        for across_lines in False, True:
            for plan in self._plans:
                plan.place_short_jumps(across_lines)

    def write(self, body: Body, writer: StubWriter) -> int:
        """Returns the sites checked."""
        return self._plans[bisect_right(self._starts, body.start) - 1].write(writer)

    def plans_in(self, addresses: range) -> list["_TrampolinePlan"]:
        first = max(bisect_right(self._starts, addresses.start) - 1, 0)
        return self._plans[first : bisect_right(self._starts, addresses.stop)]


class _TrampolinePlan:
    def __init__(
        self, body: Body, lines: list[int], islands: Islands, patcher: TrampolinePatcher
    ) -> None:
        self._body = body
        self._lines = lines
        self._islands = islands
        self._patcher = patcher
        self._rows = {body.index_at(line) for line in lines} - {-1}
        self._uncoverable = body.branch_targets.union(sorted(self._rows)[:_PROLOGUE_ROWS])
        self._sequences = self._find_sequences()
        self._displaced: dict[int, _Replaced] = {}
        for first, end in body.padding.items():
            if first >= body.reserved:
                islands.add(body.addresses[first], body.addresses[end])

        self._too_short: list[int] = []
        for sequence in self._sequences if body.sites else []:
            wanted = [at for at in range(sequence.first, sequence.end) if at in body.sites]
            if self._can_check_early(sequence.end):
                wanted.append(sequence.end - 1)
            if wanted and self._size(sequence.first, sequence.end) < JUMP_SIZE:
                self._too_short += sorted(set(wanted))
            else:
                for at in wanted:
                    self._cover(sequence, at)
        # The runtime must see system calls, so they have the first choice of jump islands.
        urgent = [at for at in self._too_short if self._precedes_syscall(at)]
        self._too_short = urgent + [at for at in self._too_short if not self._precedes_syscall(at)]

    def place_short_jumps(self, across_lines: bool) -> None:
        body = self._body
        for at in self._too_short:
            if self._is_covered(at) or (at + 1 in self._displaced and at not in body.sites):
                continue
            if across_lines and self._widen(at):
                continue
            # The search for a jump island may make a span that includes this instruction.
            if (span := self._single(at, across_lines)) and not self._is_covered(at):
                self._sequences[self._position(body.addresses[at])].spans.append(span)
        for at in body.sites:
            flow = body.ops[at].flow
            if (
                not flow
                or at in self._displaced
                or self._is_checked_early(at)
                or not can_displace(body, at)
            ):
                continue
            if span := self._single(at, across_lines):
                if flow == INDIRECT_CALL:
                    span.flags |= _CALL
                self._displaced[at] = span

    def write(self, writer: StubWriter) -> int:
        spans = [span for sequence in self._sequences for span in sequence.spans]
        spans += self._displaced.values()
        spans.sort(key=attrgetter("first"))
        checked = 0
        for span in spans:
            if any(at in self._rows for at in range(span.first + 1, span.end)):
                span.flags |= _ACROSS_LINES
            checks_next = self._can_check_early(span.end) and span.end not in self._displaced
            checked += _write(self._body, span, checks_next, writer)
        return checked

    def _position(self, address: int) -> int:
        """Of the first sequence that ends after the address."""
        addresses, low, high = self._body.addresses, 0, len(self._sequences)
        while low < high:  # `bisect` would call back for each key
            middle = (low + high) // 2
            if address < addresses[self._sequences[middle].end]:
                high = middle
            else:
                low = middle + 1
        return low

    def _is_covered(self, at: int) -> bool:
        position = self._position(self._body.addresses[at])
        sequences = self._sequences[position : position + 1]
        return any(span.first <= at < span.end for each in sequences for span in each.spans)

    def _is_checked_early(self, at: int) -> bool:
        """Whether the check of a call, jump or system call ends the span before it."""
        return self._can_check_early(at) and self._is_covered(at - 1)

    def _size(self, first: int, end: int) -> int:
        return self._body.addresses[end] - self._body.addresses[first]

    def _precedes_syscall(self, at: int) -> bool:
        return self._can_check_early(at + 1) and self._body.ops[at + 1].flow == SYSCALL

    def _can_check_early(self, at: int) -> bool:
        body = self._body
        return at in body.sites and bool(body.ops[at].flow) and at not in body.branch_targets

    def _find_sequences(self) -> list[_Sequence]:
        body = self._body
        fixed = [op.flow != NEXT for op in body.ops]
        for at, op in enumerate(body.ops):
            # Debuggers put breakpoints of their own on static probes, which are one-byte nops.
            if at < body.reserved or (op.padding and self._size(at, at + 1) == 1):
                fixed[at] = True
        for at in self._frame_setup():
            fixed[at] = True
        for first, end in body.padding.items():
            for at in range(first, end):
                fixed[at] = True
        cuts = [*fixed, True]
        for at in body.branch_targets:
            cuts[at] = True
        for at in self._rows:
            cuts[at] = True
        sequences: list[_Sequence] = []
        first = 0
        for end in range(1, body.count + 1):
            if fixed[first]:
                first = end
            elif cuts[end]:
                while first + _LONGEST_SEQUENCE < end - JUMP_SIZE:
                    sequences.append(_Sequence(first, first + _LONGEST_SEQUENCE))
                    first += _LONGEST_SEQUENCE
                sequences.append(_Sequence(first, end))
                first = end
        return sequences

    def _frame_setup(self) -> range:
        """Debuggers recognise `push rbp; mov rbp, rsp` by its bytes."""
        body = self._body
        first = body.entry
        if first + 2 <= body.count and body.bytes_of(first, first + 2) in encode.FRAME_SETUPS:
            return range(first, first + 2)
        return range(0)

    def _cover(self, sequence: _Sequence, at: int) -> None:
        """Grows a span from `at`: forward, then backward, and last into the span before it."""
        floor = sequence.spans[-1].end if sequence.spans else sequence.first
        if at < floor:
            return
        first, end = at, at + 1
        while self._size(first, end) < JUMP_SIZE and end < sequence.end:
            end += 1
        while self._size(first, end) < JUMP_SIZE and first > floor:
            first -= 1
        if self._size(first, end) >= JUMP_SIZE:
            sequence.spans.append(_Replaced(first, end))
        else:
            sequence.spans[-1].end = end

    def _single(self, at: int, across_lines: bool) -> _Replaced | None:
        """A span of one instruction, with a short jump if it has less than five bytes."""
        size = self._size(at, at + 1)
        if size >= JUMP_SIZE:
            return _Replaced(at, at + 1)
        if size < SHORT_JUMP_SIZE:
            return None
        reach = reach_of(self._body.addresses[at])
        line = overlap(reach, self._line_around(self._body.addresses[at]))
        # Padding near another function's entry is lost to a hook there, so its own comes first.
        own = overlap(reach, range(self._body.end, self._body.limit))
        island = (
            self._find_island(line, across_lines=False)
            or self._islands.take(own, PADDING)
            or self._islands.take(reach, PADDING)
        )
        if island:
            return _Replaced(at, at + 1, island)
        for plan in [self, *self._patcher.plans_in(reach)]:
            if island := plan._find_island(reach, across_lines):
                return _Replaced(at, at + 1, island, _FOREIGN_ISLAND)
        return None

    def _line_around(self, address: int) -> range:
        lines, body = self._lines, self._body
        after = bisect_right(lines, address)
        start = lines[after - 1] if after else body.start
        return range(start, lines[after] if after < len(lines) else body.end)

    def _find_island(self, within: range, across_lines: bool) -> int | None:
        """Takes a jump island, first making whole sequences into one span if that is needed."""
        if island := self._islands.take(within, INTERIOR):
            return island
        addresses, low, high = self._body.addresses, within.start, within.stop
        for first in range(self._position(low), len(self._sequences)):
            start = addresses[self._sequences[first].first]
            if start >= high:
                break
            for last in range(first, self._joinable(first, across_lines)):
                end = addresses[self._sequences[last].end]
                if min(end, high) - max(start + JUMP_SIZE, low) >= JUMP_SIZE:
                    self._join(first, last).given = True
                    self._islands.add(start + JUMP_SIZE, end)
                    return self._islands.take(within, INTERIOR)
        return None

    def _widen(self, at: int) -> bool:
        """Joins a sequence with its neighbours until a jump fits."""
        position = self._position(self._body.addresses[at])
        for first in range(position, max(position - JUMP_SIZE, -1), -1):
            for last in range(first, self._joinable(first, across_lines=True)):
                size = self._size(self._sequences[first].first, self._sequences[last].end)
                if last >= position and size >= JUMP_SIZE:
                    self._join(first, last)
                    return True
        return False

    def _joinable(self, first: int, across_lines: bool) -> int:
        """The position after the last sequence that a span from this one's start could end with."""
        sequences = self._sequences
        limit = min(first + 2 * JUMP_SIZE, len(sequences))
        for last in range(first, limit):
            start = sequences[last].first
            if sequences[last].given:
                return last
            if last > first and (
                not across_lines or start != sequences[last - 1].end or start in self._uncoverable
            ):
                return last
        return limit

    def _join(self, first: int, last: int) -> _Sequence:
        span = _Replaced(self._sequences[first].first, self._sequences[last].end)
        joined = _Sequence(span.first, span.end)
        joined.spans.append(span)
        self._sequences[first : last + 1] = [joined]
        return joined


def _write(body: Body, span: _Replaced, checks_next: bool, writer: StubWriter) -> int:
    start, end = body.addresses[span.first], body.addresses[span.end]
    piece, stub = writer.piece, len(writer.hot)
    jumps = body.ops[span.first].flow == INDIRECT_JUMP
    if jumps or any(op.writes >> RSP & 1 for op in body.ops[span.first : span.end - 1]):
        span.flags |= _IRREGULAR
    piece.regions.append((start, end - start, span.flags, stub, span.island))
    piece.jumps[span.island or start] = stub
    if span.island:
        piece.short_jumps[start] = span.island
    if body.ops[span.first].flow:
        _write_checks(body, span.first, writer)
        writer.displace(body, span.first)
        return 1
    checked = 0
    for at in range(span.first, span.end):
        checked += _write_checks(body, at, writer)
        writer.copy(body, at)
        if writer.marks and at in body.sites:
            marks.after_site(writer, body, at, EVERYTHING)
            writer.restore(body.addresses[at + 1])
    if checks_next:
        checked += _write_checks(body, span.end, writer)
    writer.jump_back(end)
    return checked


def _write_checks(body: Body, at: int, writer: StubWriter) -> bool:
    original, accesses = body.addresses[at], body.sites.get(at)
    if accesses is None:
        return False
    for access in accesses:
        writer.check(original, Check(original, access), EVERYTHING, [])
    if writer.marks:
        marks.before_site(writer, body, at, EVERYTHING)
    writer.restore(original)
    return True
