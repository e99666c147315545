"""The second pass: the stubs for a batch of neighbouring functions."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from adidbg.abi.patch import Routine
from adidbg.arch.x86_64.decode import Flow
from adidbg.arch.x86_64.encode import REL32
from adidbg.patch.body import Body
from adidbg.patch.entries import take_entry
from adidbg.patch.holes import Holes
from adidbg.patch.linked import patch_linked
from adidbg.patch.liveness import Convention, live_before
from adidbg.patch.straight import patch_straight
from adidbg.patch.stubs import Piece, StubWriter
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant


class Treatment(Enum):
    PATCH = auto()
    COUNT = auto()  # it is left alone, and its sites are unchecked


@dataclass(frozen=True, slots=True)
class Job:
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
        for job in batch.jobs:
            _patch_function(text, batch, job, writer, holes)
    return writer.finish()


def _patch_function(text: Text, batch: Batch, job: Job, writer: StubWriter, holes: Holes) -> None:
    piece, linked = writer.piece, batch.variant.linked
    # The allocator's own code handles only the blocks that it gave out, which are not tagged.
    body = Body(text, job.function, batch.variant.checks if job.routine is None else Checks.NONE)
    piece.sites += body.site_count
    if job.routine is not None:
        take_entry(body, job.routine, writer, holes)
    if job.treatment is Treatment.COUNT or not body.is_understood():
        return
    if linked:
        for at in body.controls:
            if body.ops[at].flow is Flow.CALL and at >= body.reserved:
                piece.calls[body.addresses[at + 1] - REL32.size] = body.targets[at]
    body.sites = {at: accesses for at, accesses in body.sites.items() if at >= body.reserved}
    if not body.sites:
        holes.add_padding(body.trailing_padding())
        return
    writer.red_zone_free = job.convention.red_zone_free
    if linked:
        piece.checked += patch_linked(body, _liveness(text, body, job.convention), writer, holes)
    else:
        lines, function = batch.lines, body.function
        own = lines[bisect_left(lines, function.start) : bisect_left(lines, function.end)]
        piece.checked += patch_straight(body, own, writer, holes)


def _liveness(text: Text, body: Body, convention: Convention) -> list[int]:
    parts, pointed = [body.listing], body.pointed()
    sizes = [text.functions[at].end - text.functions[at].start for at in convention.fellows]
    # Following jumps into a function's cold part pays only where registers are scarce.
    if convention.mentioned and sizes and max(sizes) < 4 * len(body.code):
        for index in convention.fellows:
            fellow = Body(text, index, Checks.NONE)
            parts.append(fellow.listing)
            pointed += [*fellow.pointed(), fellow.function.start]
    return live_before(parts, pointed, convention)
