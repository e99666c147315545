"""Puts errors, leaks and crashes into one shape for the HTML and SARIF reports.

Unlike stacks, the sentences here are already printable.
"""

from collections.abc import Iterator
from typing import NamedTuple

from adidbg.model import Blame, Block, Crash, Doubt, HeapError, Kind, Leak, Report, Stack
from adidbg.render import text
from adidbg.render.statements import partners
from adidbg.render.uses import origin_remark
from adidbg.render.words import counted, signal_name

_DOUBTS = {
    Doubt.AMBIGUOUS: "Two blocks have had the pointer's version here; this is the likelier one.",
    Doubt.DISTANT: "The block is a guess: it is the nearest with the pointer's version.",
    Doubt.OVERWRITTEN: (
        "Older history of this memory was overwritten, so the pointer may be from a block that is"
        " forgotten. A higher --history keeps more."
    ),
}


class BlockEvent(NamedTuple):
    """Something that happened to a block."""

    role: str  # allocated, freed or owner
    words: str
    block: Block | None
    stack: Stack | None


class ReportEntry(NamedTuple):
    number: int | None  # as in the text report; a crash has none
    kind: str
    meaning: str
    what: str
    stack: Stack
    source: HeapError | Leak | Crash
    times: int = 1
    steps: tuple[BlockEvent, ...] = ()  # oldest first
    alternative: tuple[BlockEvent, ...] = ()  # the history of another block that may be meant
    remarks: tuple[str, ...] = ()
    partner: int | None = None  # the earlier error of the same statement

    @property
    def thread_starts(self) -> list[tuple[str, Stack]]:
        """Words and a stack for each thread that it names."""
        blame = self.source.blame if isinstance(self.source, HeapError) else Blame()
        threads = [] if isinstance(self.source, Leak) else blame.threads(self.stack)
        return [
            (text.thread_start(s), s.started) for s in threads if s.started and s.started.frames
        ]


def _history(block: Block | None) -> Iterator[BlockEvent]:
    if block:
        words = f"{text.block_name(block)} was allocated{' from a pool' * block.pool}"
        yield BlockEvent("allocated", words, block, block.allocated)
        if not block.live:
            words = f"block #{block.serial} was freed{text.move_text(block)}"
            yield BlockEvent("freed", words, block, block.freed)


def _remarks(error: HeapError) -> Iterator[str]:
    access, blame = error.access, error.blame
    if blame.block:
        place = f"{text.position(access.bad, blame.block)} {text.block_name(blame.block)}"
        byte = "first unwritten byte" if error.unwritten else "first bad byte"
        yield f"The {'pointer' if access.is_release else byte} is {place}."
    if error.unwritten and (remark := origin_remark(error, error.unwritten)):
        yield f"{remark.capitalize()}."
    if error.unwritten and error.unwritten.load and (site := error.unwritten.load.origin):
        yield f"They were loaded at {text.frame_place(site)}."
    if advice := text.remedy(error):
        yield f"{advice[0].upper()}{advice[1:]}."
    if access.in_padding:
        yield "The write was earlier: this is where its change to the padding was seen."
    if error.kind in (Kind.UAR, Kind.UAW) and error.marked is None:
        yield "No block of this version has had the memory: a wild index or pointer."
    if blame.doubt and (blame.block or blame.doubt is Doubt.OVERWRITTEN):
        yield _DOUBTS[blame.doubt]


def _error_finding(error: HeapError, number: int, partner: int | None) -> ReportEntry:
    block, owner = error.blame.block, error.blame.owner
    steps = list(_history(block))
    if owner:
        how = "took over the memory" if error.stale else "was allocated, and owns the bad byte"
        later = block is None or owner.serial > block.serial
        step = BlockEvent("owner", f"{text.block_name(owner)} {how}", owner, owner.allocated)
        steps.insert(len(steps) if later else 0, step)
    if error.marked is not None:
        steps.append(BlockEvent("freed", text.MARKED, block, error.marked))
    return ReportEntry(
        number,
        error.kind.name,
        error.kind.meaning,
        text.headline(error, number).partition("): ")[2],
        error.stack,
        error,
        error.times,
        tuple(steps),
        tuple(_history(error.blame.alternative)),
        tuple(_remarks(error)),
        partner,
    )


def _leak_finding(leak: Leak, number: int) -> ReportEntry:
    what = text.leak_headline(leak, number).partition("): ")[2]
    remark = f"Nothing points to {'this block' if leak.blocks == 1 else 'these blocks'} any more."
    if leak.held:
        remark = (
            "The program never freed this memory, though it may still have had a pointer to it."
        )
    if not leak.direct:
        remark = "Only other leaked blocks point here, so fix the direct leaks first."
    stack = leak.allocated or Stack(())
    return ReportEntry(number, "MLK", "memory leak", what, stack, leak, remarks=(remark,))


def _crash_finding(crash: Crash) -> ReportEntry:
    what = text.crash_lines(crash._replace(stack=Stack(())))[0].removeprefix("CRASH: ")
    return ReportEntry(
        None, "CRASH", f"killed by {signal_name(crash.signal)}", what, crash.stack, crash
    )


def findings(report: Report) -> list[ReportEntry]:
    first_leak = len(report.errors) + 1
    firsts = partners(report.errors)
    return [
        *(_error_finding(error, n, firsts.get(n)) for n, error in enumerate(report.errors, 1)),
        *(
            _leak_finding(leak, number)
            for number, leak in enumerate(report.leaks or (), first_leak)
        ),
        *map(_crash_finding, report.crashes),
    ]


def conclusion(report: Report) -> str:
    found = [counted(len(report.errors), "heap error")] if report.errors else []
    found += [counted(len(report.leaks), "leak")] if report.leaks else []
    if found:
        return " and ".join(found)
    return "Checking failed" if report.failure else "No heap errors found"
