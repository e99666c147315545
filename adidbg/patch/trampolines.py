"""Straight stubs: each stands for a few instructions of one source line, and has no branches.

A debugger takes such a stub for a call into code without source, and steps over it. Nothing that
the program can see is changed, dead or not, because the debugger may show it.

Where rows are too dense for that, a stub takes in several lines, and the debugger's host gives
them their bytes back while it steps there or has a breakpoint among them.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from adidbg.abi.patch import Region, RegionFlag
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import HOP_SIZE, JUMP_SIZE
from adidbg.arch.x86_64.flow import INDIRECT_CALL, INDIRECT_JUMP, SYSCALL
from adidbg.arch.x86_64.registers import EVERYTHING, RSP
from adidbg.patch.body import Body
from adidbg.patch.displace import can_displace
from adidbg.patch.islands import INTERIOR, PADDING, Holes, overlap, reach_of
from adidbg.patch.stubs import Check, StubWriter

_LONGEST_STRETCH = 48  # instructions
# To step into a function, a debugger sets a breakpoint at one of its first rows, and tells nobody.
_PROLOGUE_ROWS = 6


@dataclass(slots=True)
class _Span:
    """Instructions that one jump replaces."""

    first: int
    end: int
    hole: int = 0
    flags: int = 0


@dataclass(slots=True)
class _Stretch:
    """Movable instructions with no anchor after the first. A span lies within one stretch."""

    first: int
    end: int
    spans: list[_Span] = field(default_factory=list)
    given: bool = False  # it is one span, whose spare bytes are holes


class StraightPatcher:
    """Plans neighbouring functions together, because a small one must borrow its holes."""

    def __init__(self, holes: Holes) -> None:
        self._holes = holes
        self._plans: list[_Plan] = []
        self._starts: list[int] = []

    def add(self, body: Body, lines: Sequence[int]) -> None:
        """In order of address. `lines` are the function's line-table addresses, in order."""
        self._plans.append(_Plan(body, lines, self._holes, self))
        self._starts.append(body.function.start)

    def place_hops(self) -> None:
        for across_lines in False, True:
            for plan in self._plans:
                plan.place_hops(across_lines)

    def write(self, body: Body, writer: StubWriter) -> int:
        """Returns the sites checked."""
        return self._plans[bisect_right(self._starts, body.function.start) - 1].write(writer)

    def plans_in(self, addresses: range) -> list["_Plan"]:
        first = max(bisect_right(self._starts, addresses.start) - 1, 0)
        return self._plans[first : bisect_right(self._starts, addresses.stop)]


class _Plan:
    def __init__(
        self, body: Body, lines: Sequence[int], holes: Holes, patcher: StraightPatcher
    ) -> None:
        self._body = body
        self._lines = lines
        self._holes = holes
        self._patcher = patcher
        self._rows = {body.index_of[line] for line in lines if line in body.index_of}
        self._walls = body.anchors.union(sorted(self._rows)[:_PROLOGUE_ROWS])
        self._stretches = self._find_stretches()
        self._displaced: dict[int, _Span] = {}
        for first, end in body.padding.items():
            if first >= body.reserved:
                holes.add(body.addresses[first], body.addresses[end])

        self._cramped: list[int] = []
        for stretch in self._stretches if body.sites else ():
            wanted = [at for at in range(stretch.first, stretch.end) if at in body.sites]
            if self._can_ride(stretch.end):
                wanted.append(stretch.end - 1)
            if wanted and self._size(stretch.first, stretch.end) < JUMP_SIZE:
                self._cramped += sorted(set(wanted))
            else:
                for at in wanted:
                    self._cover(stretch, at)
        # The runtime must see system calls, so they have the first pick of the holes.
        self._cramped.sort(key=lambda at: not self._precedes_syscall(at))

    def place_hops(self, across_lines: bool) -> None:
        body = self._body
        for at in self._cramped:
            if self._is_covered(at) or (at + 1 in self._displaced and at not in body.sites):
                continue
            if across_lines and self._widen(at):
                continue
            # The search for a hole may make a span that takes this instruction in.
            if (span := self._single(at, across_lines)) and not self._is_covered(at):
                self._stretches[self._position(body.addresses[at])].spans.append(span)
        for at in body.sites:
            flow = body.ops[at].flow
            if not flow or at in self._displaced or self._rides(at) or not can_displace(body, at):
                continue
            if span := self._single(at, across_lines):
                if flow is INDIRECT_CALL:
                    span.flags |= RegionFlag.CALL
                self._displaced[at] = span

    def write(self, writer: StubWriter) -> int:
        spans = [span for stretch in self._stretches for span in stretch.spans]
        checked = 0
        for span in sorted([*spans, *self._displaced.values()], key=lambda span: span.first):
            if not self._rows.isdisjoint(range(span.first + 1, span.end)):
                span.flags |= RegionFlag.ACROSS_LINES
            has_rider = self._can_ride(span.end) and span.end not in self._displaced
            checked += _write(self._body, span, has_rider, writer)
        return checked

    def _position(self, address: int) -> int:
        """Of the first stretch that ends after the address."""
        addresses = self._body.addresses
        return bisect_right(self._stretches, address, key=lambda stretch: addresses[stretch.end])

    def _is_covered(self, at: int) -> bool:
        position = self._position(self._body.addresses[at])
        stretches = self._stretches[position : position + 1]
        return any(span.first <= at < span.end for each in stretches for span in each.spans)

    def _rides(self, at: int) -> bool:
        """Whether the check of a call, jump or system call ends the span before it."""
        return self._can_ride(at) and self._is_covered(at - 1)

    def _size(self, first: int, end: int) -> int:
        return self._body.addresses[end] - self._body.addresses[first]

    def _precedes_syscall(self, at: int) -> bool:
        return self._can_ride(at + 1) and self._body.ops[at + 1].flow is SYSCALL

    def _can_ride(self, at: int) -> bool:
        body = self._body
        return at in body.sites and bool(body.ops[at].flow) and at not in body.anchors

    def _find_stretches(self) -> list[_Stretch]:
        body = self._body
        fixed = {*body.controls, *range(body.reserved), *self._frame_setup()}
        # Debuggers put breakpoints of their own on static probes, which are one-byte nops.
        fixed.update(
            at for at, op in enumerate(body.ops) if op.padding and self._size(at, at + 1) == 1
        )
        fixed.update(*(range(*span) for span in body.padding.items()))
        cuts = {0, body.count, *body.anchors, *fixed, *(at + 1 for at in fixed)}
        bounds = sorted(cuts | self._rows)
        stretches: list[_Stretch] = []
        for first, end in pairwise(bounds):
            if first not in fixed:
                starts = range(first, max(end - JUMP_SIZE, first + 1), _LONGEST_STRETCH)
                stretches += map(_Stretch, starts, [*starts[1:], end])
        return stretches

    def _frame_setup(self) -> range:
        """Debuggers recognise `push rbp; mov rbp, rsp` by its bytes."""
        body = self._body
        first = body.entry
        if first + 2 <= body.count and body.bytes_of(first, first + 2) in encode.FRAME_SETUPS:
            return range(first, first + 2)
        return range(0)

    def _cover(self, stretch: _Stretch, at: int) -> None:
        """Grows a span from `at`: forward, then backward, and last into the span before it."""
        floor = stretch.spans[-1].end if stretch.spans else stretch.first
        if at < floor:
            return
        first, end = at, at + 1
        while self._size(first, end) < JUMP_SIZE and end < stretch.end:
            end += 1
        while self._size(first, end) < JUMP_SIZE and first > floor:
            first -= 1
        if self._size(first, end) >= JUMP_SIZE:
            stretch.spans.append(_Span(first, end))
        else:
            stretch.spans[-1].end = end

    def _single(self, at: int, across_lines: bool) -> _Span | None:
        """A span of one instruction, with a hop if it is too short for a jump."""
        size = self._size(at, at + 1)
        if size >= JUMP_SIZE:
            return _Span(at, at + 1)
        if size < HOP_SIZE:
            return None
        reach = reach_of(self._body.addresses[at])
        line = overlap(reach, self._line_around(self._body.addresses[at]))
        hole = self._find_hole(line, across_lines=False) or self._holes.take(reach, PADDING)
        if hole:
            return _Span(at, at + 1, hole)
        for plan in self, *self._patcher.plans_in(reach):
            if hole := plan._find_hole(reach, across_lines):
                return _Span(at, at + 1, hole, RegionFlag.FOREIGN_HOLE)
        return None

    def _line_around(self, address: int) -> range:
        lines, function = self._lines, self._body.function
        after = bisect_right(lines, address)
        start = lines[after - 1] if after else function.start
        return range(start, lines[after] if after < len(lines) else function.end)

    def _find_hole(self, within: range, across_lines: bool) -> int | None:
        """Takes a hole, first making whole stretches into one span if that is needed."""
        if hole := self._holes.take(within, INTERIOR):
            return hole
        addresses = self._body.addresses
        for first in range(self._position(within.start), len(self._stretches)):
            start = addresses[self._stretches[first].first]
            if start >= within.stop:
                break
            for last in self._joinable(first, across_lines):
                interior = range(start + JUMP_SIZE, addresses[self._stretches[last].end])
                if len(overlap(interior, within)) >= JUMP_SIZE:
                    self._join(first, last).given = True
                    self._holes.add(interior.start, interior.stop)
                    return self._holes.take(within, INTERIOR)
        return None

    def _widen(self, at: int) -> bool:
        """Joins a stretch with its neighbours until a jump fits."""
        position = self._position(self._body.addresses[at])
        for first in range(position, max(position - JUMP_SIZE, -1), -1):
            for last in self._joinable(first, across_lines=True):
                size = self._size(self._stretches[first].first, self._stretches[last].end)
                if last >= position and size >= JUMP_SIZE:
                    self._join(first, last)
                    return True
        return False

    def _joinable(self, first: int, across_lines: bool) -> Iterator[int]:
        """The positions of the stretches that a span from this one's start could end with."""
        stretches = self._stretches
        for last in range(first, min(first + 2 * JUMP_SIZE, len(stretches))):
            start = stretches[last].first
            if stretches[last].given:
                return
            if last > first and (
                not across_lines or start != stretches[last - 1].end or start in self._walls
            ):
                return
            yield last

    def _join(self, first: int, last: int) -> _Stretch:
        span = _Span(self._stretches[first].first, self._stretches[last].end)
        joined = _Stretch(span.first, span.end, [span])
        self._stretches[first : last + 1] = [joined]
        return joined


def _write(body: Body, span: _Span, has_rider: bool, writer: StubWriter) -> int:
    start, end = body.addresses[span.first], body.addresses[span.end]
    piece, stub = writer.piece, len(writer.hot)
    jumps = body.ops[span.first].flow is INDIRECT_JUMP
    if jumps or any(op.writes >> RSP & 1 for op in body.ops[span.first : span.end - 1]):
        span.flags |= RegionFlag.IRREGULAR
    piece.regions.append(Region(start, end - start, span.flags, stub, span.hole))
    piece.jumps[span.hole or start] = stub
    if span.hole:
        piece.hops[start] = span.hole
    if body.ops[span.first].flow:
        _write_checks(body, span.first, writer)
        writer.displace(body, span.first)
        return 1
    checked = 0
    for at in range(span.first, span.end):
        checked += _write_checks(body, at, writer)
        writer.copy(body, at)
    if has_rider:
        checked += _write_checks(body, span.end, writer)
    writer.go_home(end)
    return checked


def _write_checks(body: Body, at: int, writer: StubWriter) -> bool:
    home = body.addresses[at]
    for access in body.sites.get(at, ()):
        writer.check(home, Check.of(home, access), EVERYTHING)
    writer.restore(home)
    return at in body.sites
