"""The patcher's second pass: writes the stubs for a batch of neighbouring functions."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from adidbg.abi.patch import HOOK_AFTER, Interceptor
from adidbg.arch.x86_64.encode import REL32
from adidbg.arch.x86_64.flow import CALL
from adidbg.patch.body import Body
from adidbg.patch.displace import intercept_entry, reserve_entry
from adidbg.patch.function_copy import copy_function
from adidbg.patch.islands import Islands, padding_among
from adidbg.patch.liveness import live_before
from adidbg.patch.stubs import Piece, StubWriter
from adidbg.patch.text import Text
from adidbg.patch.trampolines import TrampolinePatcher
from adidbg.patch.undo import Prologue, list_undos
from adidbg.patch.variant import Checks, Variant


class Treatment(Enum):
    PATCH = auto()
    COUNT = auto()  # it is left alone, and its sites are unchecked


class FunctionTask(NamedTuple):
    function: int  # index
    treatment: Treatment
    red_zone_free: bool  # as far as the spill slots go
    interceptor: Interceptor | None


@dataclass(frozen=True)
class Batch:
    variant: Variant
    jobs: list[FunctionTask]
    lines: Sequence[int]  # the line-table addresses among its functions, in order
    overwritten: Mapping[int, int]  # by the address of a callee, as `overwritten_first`


def generate(text: Text, batch: Batch) -> Piece:
    writer = StubWriter(batch.variant.pext, batch.variant.poisoned)
    if batch.jobs:
        start = text.functions[batch.jobs[0].function].start
        islands = Islands(range(start, text.gap_after(batch.jobs[-1].function).stop))
        patch = _copy_functions if batch.variant.function_copies else _write_trampolines
        writer.piece.undos = list_undos(patch(text, batch, writer, islands), writer.piece)
    return writer.finish()


class _Function(NamedTuple):
    job: FunctionTask
    body: Body
    jump: int | None  # the address of its jump to an interceptor
    patchable: bool

    @classmethod
    def of(cls, text: Text, job: FunctionTask, variant: Variant, islands: Islands) -> "_Function":
        # The allocator's own code handles only the blocks that it gave out, which are not tagged.
        checks = variant.checks if job.interceptor is None else Checks.NONE
        # A jump after endbr64 would be cut in two by a five-byte hook. See undo.py.
        keep_endbr = not variant.function_copies or job.interceptor is not None
        body = Body(text, job.function, checks, keep_endbr)
        jump = None if job.interceptor is None else reserve_entry(body, islands)
        if body.reserved:
            body.sites = {at: each for at, each in body.sites.items() if at >= body.reserved}
        return cls(job, body, jump, job.treatment is Treatment.PATCH and body.is_understood())

    def begin(self, writer: StubWriter) -> None:
        writer.piece.sites += self.body.site_count
        if self.job.interceptor is not None and self.jump is not None:
            intercept_entry(self.body, self.job.interceptor, self.jump, writer)
        writer.red_zone_free = self.job.red_zone_free


def _copy_functions(
    text: Text, batch: Batch, writer: StubWriter, islands: Islands
) -> list[Prologue]:
    piece = writer.piece
    prologues = []
    for job in batch.jobs:
        function = _Function.of(text, job, batch.variant, islands)
        function.begin(writer)
        body = function.body
        prologues.append(Prologue.of(body))
        if not function.patchable:
            continue
        # A hook may save the first bytes and put them back, so calls among them are not edited.
        first = max(body.reserved, bisect_left(body.addresses, body.function.start + HOOK_AFTER))
        for at in body.controls:
            if body.ops[at].flow is CALL and at >= first:
                piece.calls[body.addresses[at + 1] - REL32.size] = body.targets[at]
        if body.sites:
            live = live_before(body, batch.overwritten)
            piece.checked += copy_function(body, live, writer, islands)
        else:
            islands.add_padding(body.trailing_padding())
    return prologues


def _write_trampolines(
    text: Text, batch: Batch, writer: StubWriter, islands: Islands
) -> list[Prologue]:
    patcher, lines = TrampolinePatcher(islands), batch.lines
    functions = []
    for job in batch.jobs:
        function = _Function.of(text, job, batch.variant, islands)
        functions.append(function)
        if function.patchable:
            body = function.body
            islands.add_padding(body.trailing_padding())
            for padding in padding_among(
                text, range(body.limit, text.gap_after(job.function).stop)
            ):
                islands.add_padding(padding)
            start, end = body.function.start, body.function.end
            patcher.add(body, lines[bisect_left(lines, start) : bisect_left(lines, end)])
    patcher.place_short_jumps()
    for function in functions:
        function.begin(writer)
        if function.patchable:
            writer.piece.checked += patcher.write(function.body, writer)
    return [Prologue.of(function.body) for function in functions]
