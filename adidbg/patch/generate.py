"""The second pass: the stubs for a batch of neighbouring functions."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from adidbg.abi.patch import Routine
from adidbg.arch.x86_64.encode import REL32
from adidbg.arch.x86_64.flow import CALL
from adidbg.patch.body import Body
from adidbg.patch.entries import reserve_entry, take_entry
from adidbg.patch.holes import Holes, padding_among
from adidbg.patch.linked import patch_linked
from adidbg.patch.liveness import Convention, live_before
from adidbg.patch.straight import StraightPatcher
from adidbg.patch.stubs import Piece, StubWriter
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant


class Treatment(Enum):
    PATCH = auto()
    COUNT = auto()  # it is left alone, and its sites are unchecked


class Job(NamedTuple):
    function: int  # index
    treatment: Treatment
    convention: Convention
    routine: Routine | None


@dataclass(frozen=True)
class Batch:
    variant: Variant
    jobs: list[Job]
    lines: Sequence[int]  # the line-table addresses among its functions, in order


def generate(text: Text, batch: Batch) -> Piece:
    writer = StubWriter(batch.variant.pext)
    if batch.jobs:
        start = text.functions[batch.jobs[0].function].start
        holes = Holes(range(start, text.gap_after(batch.jobs[-1].function).stop))
        (_link_functions if batch.variant.linked else _straighten)(text, batch, writer, holes)
    return writer.finish()


class _Function(NamedTuple):
    job: Job
    body: Body
    jump: int | None  # the address of its jump to a routine
    patchable: bool

    @classmethod
    def of(cls, text: Text, job: Job, checks: Checks, holes: Holes) -> "_Function":
        # The allocator's own code handles only the blocks that it gave out, which are not tagged.
        body = Body(text, job.function, checks if job.routine is None else Checks.NONE)
        jump = None if job.routine is None else reserve_entry(body, holes)
        if body.reserved:
            body.sites = {at: each for at, each in body.sites.items() if at >= body.reserved}
        return cls(job, body, jump, job.treatment is Treatment.PATCH and body.is_understood())

    def begin(self, writer: StubWriter) -> None:
        writer.piece.sites += self.body.site_count
        if self.job.routine is not None and self.jump is not None:
            take_entry(self.body, self.job.routine, self.jump, writer)
        writer.red_zone_free = self.job.convention.red_zone_free


def _link_functions(text: Text, batch: Batch, writer: StubWriter, holes: Holes) -> None:
    piece = writer.piece
    for job in batch.jobs:
        function = _Function.of(text, job, batch.variant.checks, holes)
        function.begin(writer)
        body = function.body
        if not function.patchable:
            continue
        for at in body.controls:
            if body.ops[at].flow is CALL and at >= body.reserved:
                piece.calls[body.addresses[at + 1] - REL32.size] = body.targets[at]
        if body.sites:
            live = _liveness(text, body, job.convention)
            piece.checked += patch_linked(body, live, writer, holes)
        else:
            holes.add_padding(body.trailing_padding())


def _straighten(text: Text, batch: Batch, writer: StubWriter, holes: Holes) -> None:
    patcher, lines = StraightPatcher(holes), batch.lines
    functions = []
    for job in batch.jobs:
        function = _Function.of(text, job, batch.variant.checks, holes)
        functions.append(function)
        if function.patchable:
            body = function.body
            holes.add_padding(body.trailing_padding())
            for padding in padding_among(
                text, range(body.limit, text.gap_after(job.function).stop)
            ):
                holes.add_padding(padding)
            start, end = body.function.start, body.function.end
            patcher.add(body, lines[bisect_left(lines, start) : bisect_left(lines, end)])
    patcher.place_hops()
    for function in functions:
        function.begin(writer)
        if function.patchable:
            writer.piece.checked += patcher.write(function.body, writer)


def _liveness(text: Text, body: Body, convention: Convention) -> list[int]:
    parts, pointed = [body], body.pointed()
    sizes = [text.functions[at].end - text.functions[at].start for at in convention.fellows]
    # Following jumps into a function's cold part pays only where registers are scarce.
    if convention.mentioned and sizes and max(sizes) < 4 * len(body.code):
        for index in convention.fellows:
            fellow = Body(text, index, None)
            parts.append(fellow)
            pointed += [*fellow.pointed(), fellow.function.start]
    return live_before(parts, pointed, convention)
