"""Straight stubs: each stands for a few instructions of one source line, and has no branches.

A debugger takes such a stub for a call into code without source, and steps over it. Nothing that
the program can see is changed, dead or not, because the debugger may show it.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from adidbg.abi.patch import Region, RegionFlag
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.decode import Flow
from adidbg.arch.x86_64.encode import HOP_SIZE, JUMP_SIZE
from adidbg.arch.x86_64.registers import EVERYTHING, RSP
from adidbg.patch.body import Body
from adidbg.patch.entries import can_displace
from adidbg.patch.holes import Holes, Spare, overlap, reach_of
from adidbg.patch.stubs import Check, StubWriter

_LONGEST_STRETCH = 48  # instructions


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


def patch_straight(body: Body, lines: Sequence[int], writer: StubWriter, holes: Holes) -> int:
    """`lines` are the function's line-table addresses, in order. Returns the sites checked."""
    plan = _Plan(body, lines, holes)
    return sum(_write(body, span, span.end in plan.riders, writer) for span in plan.spans())


class _Plan:
    def __init__(self, body: Body, lines: Sequence[int], holes: Holes) -> None:
        self._body = body
        self._lines = lines
        self._holes = holes
        self._stretches = self._find_stretches()
        self._displaced: list[_Span] = []
        # Calls, jumps and system calls whose check ends the span before them.
        self.riders: set[int] = set()
        self._given: set[int] = set()  # the stretches, by `first`, whose spare bytes are holes
        for first, end in body.padding.items():
            if first >= body.reserved:
                holes.add(body.addresses[first], body.addresses[end])
        holes.add_padding(body.trailing_padding())

        cramped = []
        for stretch in self._stretches:
            wanted = [at for at in range(stretch.first, stretch.end) if at in body.sites]
            if self._can_ride(stretch.end):
                wanted.append(stretch.end - 1)
            if wanted and self._size(stretch.first, stretch.end) < JUMP_SIZE:
                cramped += [(stretch, at) for at in sorted(set(wanted))]
            else:
                for at in wanted:
                    self._cover(stretch, at)
        # The runtime must see system calls, so they have the first pick of the holes.
        cramped.sort(key=lambda entry: not self._precedes_syscall(entry[1]))
        for stretch, at in cramped:
            if span := self._single(at):
                stretch.spans.append(span)
        self._place_control_sites()

    def spans(self) -> list[_Span]:
        spans = [span for stretch in self._stretches for span in stretch.spans]
        return sorted(spans + self._displaced, key=lambda span: span.first)

    def _size(self, first: int, end: int) -> int:
        return self._body.addresses[end] - self._body.addresses[first]

    def _precedes_syscall(self, at: int) -> bool:
        return self._can_ride(at + 1) and self._body.ops[at + 1].flow is Flow.SYSCALL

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
        cuts.update(body.index_of[line] for line in self._lines if line in body.index_of)
        bounds = sorted(cuts)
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

    def _place_control_sites(self) -> None:
        body = self._body
        ends = {span.end for stretch in self._stretches for span in stretch.spans}
        for at in body.sites:
            flow = body.ops[at].flow
            if at in ends and self._can_ride(at):
                self.riders.add(at)
            elif flow and can_displace(body, at) and (span := self._single(at)):
                if flow is Flow.INDIRECT_CALL:
                    span.flags |= RegionFlag.CALL
                self._displaced.append(span)

    def _single(self, at: int) -> _Span | None:
        """A span of one instruction, with a hop if it is too short for a jump."""
        size = self._size(at, at + 1)
        if size >= JUMP_SIZE:
            return _Span(at, at + 1)
        if size < HOP_SIZE:
            return None
        reach = reach_of(self._body.addresses[at])
        line = overlap(reach, self._line_around(self._body.addresses[at]))
        hole = self._find_hole(line) or self._holes.take(reach, Spare.PADDING)
        if hole:
            return _Span(at, at + 1, hole)
        hole = self._find_hole(reach)
        return _Span(at, at + 1, hole, RegionFlag.FOREIGN_HOLE) if hole else None

    def _line_around(self, address: int) -> range:
        lines, function = self._lines, self._body.function
        after = bisect_right(lines, address)
        start = lines[after - 1] if after else function.start
        return range(start, lines[after] if after < len(lines) else function.end)

    def _find_hole(self, within: range) -> int | None:
        """Takes a hole, first making a whole stretch into one span if that is needed."""
        addresses = self._body.addresses
        hole = self._holes.take(within, Spare.INTERIOR)
        nearby = bisect_right(self._stretches, within.start, key=lambda s: addresses[s.end])
        for position in range(nearby, len(self._stretches)):
            stretch = self._stretches[position]
            if hole is not None or addresses[stretch.first] >= within.stop:
                break
            interior = range(addresses[stretch.first] + JUMP_SIZE, addresses[stretch.end])
            if stretch.first not in self._given and len(overlap(interior, within)) >= JUMP_SIZE:
                self._given.add(stretch.first)
                stretch.spans = [_Span(stretch.first, stretch.end)]
                self._holes.add(interior.start, interior.stop)
                hole = self._holes.take(within, Spare.INTERIOR)
        return hole


def _write(body: Body, span: _Span, has_rider: bool, writer: StubWriter) -> int:
    start, end = body.addresses[span.first], body.addresses[span.end]
    piece, stub = writer.piece, len(writer.hot)
    jumps = body.ops[span.first].flow is Flow.INDIRECT_JUMP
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
