"""The patcher's first pass: says how a function, or code outside any, refers to other code."""

from typing import Final, NamedTuple

from adidbg.arch.x86_64.flow import SYSCALL
from adidbg.patch.scan import ACCESSES, CALLS, JUMPS, TAKES_ADDRESS, Scan, scan_code
from adidbg.patch.sites import estimate_sites, likely_code
from adidbg.patch.text import Text
from adidbg.patch.unchecked import is_go
from adidbg.patch.variant import Checks

_LARGEST_GAP: Final = 48 << 10  # that is decoded at once

Addresses = tuple[int, ...]  # sets would take most of the patcher's memory


class StackUse(NamedTuple):
    """How far below its stack and frame pointers a function reaches. See Op for the fields."""

    reach: int = 0
    copies_rsp: bool = False
    frame_reach: int = 0
    copies_rbp: bool = False
    frame_size: int | None = None  # what it reserves after setting a frame pointer, if it sets one


_NO_STACK_USE: Final = StackUse()


class Summary:
    def __init__(self) -> None:
        self.clean = False  # it decodes, and its branches land on its instructions
        self.calls: Addresses = ()
        self.jumps: Addresses = ()  # those that leave it, and falling off its end
        self.switches = False  # it has an indirect jump
        self.cases: Addresses = ()  # where its jump tables lead outside it
        self.addresses: Addresses = ()  # of code or data, that it computes
        self.constants: Addresses = ()  # numbers that may be addresses of code
        self.tables: Addresses = ()  # absolute addresses that it indexes
        self.code_reads: Addresses = ()
        self.overwrites = 0  # as `overwritten_first`
        self.call_count = 0  # of distinct ones
        self.system_calls = 0
        self.stack = _NO_STACK_USE


def summarize_function(text: Text, index: int, scan: Scan, targets: list[int]) -> Summary:
    function = text.function(index)
    if function.signal_frame:
        return Summary()
    summary = _summarize(text, function.start, scan, targets)
    summary.clean = bool(scan.interior) and function.start not in text.unproven
    if summary.clean:
        text.note_instructions(function.start, scan.interior)
    # clang gathers a split function's landing pads in one of its parts.
    if pads := text.unwind.landing_pads(function):
        summary.jumps += tuple({pad for pad in pads if not function.start <= pad < function.end})
    return summary


def gap_parts(text: Text) -> tuple[list[range], int]:
    """The code outside every function, in parts for `summarize_gap`, and the size of any other.

    That is Go's, which gets no checks, and which enters C functions only through their pointers.
    """
    gaps, left_out = text.code_gaps(), 0
    if is_go(text.image):
        left_out = sum(len(gap) for gap in gaps if len(gap) > _LARGEST_GAP)
        gaps = [gap for gap in gaps if len(gap) <= _LARGEST_GAP]
    parts = [
        range(start, min(start + _LARGEST_GAP, gap.stop))
        for gap in gaps
        for start in range(gap.start, gap.stop, _LARGEST_GAP)
    ]
    return parts, left_out


def summarize_gap(text: Text, gap: range, checks: Checks) -> tuple[Summary, int]:
    """The references that code outside every function seems to make, and its number of sites."""
    code = text.image.read(gap.start, len(gap))
    scan, listing, targets = scan_code(code)
    summary = _summarize(text, gap.start, scan, targets)
    parts = list(likely_code(code, listing))
    if scan.system_calls:
        summary.system_calls = sum(op.flow == SYSCALL for part in parts for op in part.ops)
    return summary, sum(estimate_sites(part, checks) for part in parts)


def _summarize(text: Text, start: int, scan: Scan, targets: list[int]) -> Summary:
    by_kind: list[set[int]] = [set(), set(), set(), set()]
    kinds = scan.relocation_kinds
    for number, target in enumerate(targets):
        by_kind[kinds[number]].add(start + target)
    for kind, target in scan.references:
        by_kind[kind].add(start + target)
    image, span = text.image, text.span
    for offset in scan.got_candidates:
        got = start + offset
        if image.start <= got < image.end and got not in span:
            relative = [got + each for each in scan.got_offsets]
            by_kind[TAKES_ADDRESS].update(at for at in relative if image.start <= at < image.end)
    summary = Summary()
    summary.calls = tuple(by_kind[CALLS])
    summary.jumps = tuple(by_kind[JUMPS])
    summary.switches = scan.has_indirect_jump
    summary.addresses = tuple(by_kind[TAKES_ADDRESS])
    if not image.pic:
        summary.constants = tuple({at for at in scan.constants if at in span})
        summary.tables = tuple(set(scan.tables))
    summary.code_reads = tuple([at for at in by_kind[ACCESSES] if at in span])
    summary.overwrites = scan.overwrites
    summary.call_count = scan.indirect_calls + len(by_kind[CALLS])
    summary.system_calls = scan.system_calls
    summary.stack = StackUse(*scan.stack)
    return summary
