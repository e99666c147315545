"""Memcheck's names and phrases for errors, and its summaries, which programs search logs for."""

import signal
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from adidbg.abi.operations import Operation
from adidbg.model import CLIENT_CHECK, Access, HeapError, Kind, Leak, Report, Use
from adidbg.render.words import printable

LEAK_KINDS = {
    "definite": "definitely lost",
    "indirect": "indirectly lost",
    "possible": "possibly lost",
    "reachable": "still reachable",
}


class Phrase(NamedTuple):
    kind: str  # as XML has it
    text: str


def _use_phrase(use: Use, access: Access) -> Phrase:
    if access.routine == CLIENT_CHECK:
        return Phrase("ClientCheck", "Uninitialised byte(s) found during client check request")
    if access.system_call:
        what = "(buf) points to" if use is Use.BUFFER else "(argument) contains"
        return Phrase("SyscallParam", f"Syscall param {access.routine}{what} uninitialised byte(s)")
    if use in (Use.ADDRESS, Use.JUMP):
        return Phrase("UninitValue", "Use of uninitialised value of size 8")
    return Phrase("UninitCondition", "Conditional jump or move depends on uninitialised value(s)")


def error_phrase(error: HeapError) -> Phrase:
    access = error.access
    if error.unwritten:
        return _use_phrase(error.unwritten.use, access)
    if error.kind is Kind.FMM:
        return Phrase("MismatchedFree", "Mismatched free() / delete / delete []")
    if access.source is not None:
        ends = f"{access.address:#x}, {access.source:#x}, {access.size}"
        return Phrase("Overlap", f"Source and destination overlap in {access.routine}({ends})")
    if access.is_release:
        return Phrase("InvalidFree", "Invalid free() / delete / delete[] / realloc()")
    if access.routine == CLIENT_CHECK:
        return Phrase("ClientCheck", "Unaddressable byte(s) found during client check request")
    if access.system_call:
        text = f"Syscall param {access.routine}(buf) points to unaddressable byte(s)"
        return Phrase("SyscallParam", text)
    verb = "write" if access.operation is Operation.WRITE else "read"
    return Phrase(f"Invalid{verb.title()}", f"Invalid {verb} of size {access.size or 1}")


def leak_phrase(leak: Leak, number: int, records: int) -> Phrase:
    how, size = LEAK_KINDS[leak.memcheck_kind], f"{leak.size + leak.indirect_size:,}"
    if leak.indirect_size:
        size += f" ({leak.size:,} direct, {leak.indirect_size:,} indirect)"
    text = f"{size} bytes in {leak.blocks:,} blocks are {how} in loss record {number:,}"
    return Phrase(f"Leak_{how.title().replace(' ', '')}", f"{text} of {records:,}")


def _amount(leaks: Sequence[Leak]) -> str:
    size, blocks = sum(leak.size for leak in leaks), sum(leak.blocks for leak in leaks)
    return f"{size:,} bytes in {blocks:,} blocks"


def leak_summary(report: Report) -> Iterator[str]:
    """Nothing if no process was searched."""
    if report.in_use is None:
        return
    leaks = [leak for leak, _ in report.in_use]
    yield "HEAP SUMMARY:"
    yield f"    in use at exit: {_amount(leaks)}"
    if report.coverage.processes == 1:  # others may not have been searched
        made = report.coverage.blocks
        yield f"  total heap usage: {made:,} allocs, {made - sum(k.blocks for k in leaks):,} frees"
    yield ""
    if not leaks:
        yield from ("All heap blocks were freed -- no leaks are possible", "")
        return
    yield "LEAK SUMMARY:"
    for kind, words in LEAK_KINDS.items():
        found = [k for k, hidden in report.in_use if k.memcheck_kind == kind and not hidden]
        yield f"{words:>18}: {_amount(found)}"
    yield f"{'suppressed':>18}: {_amount([leak for leak, hidden in report.in_use if hidden])}"
    yield ""


def used_suppressions(report: Report) -> Iterator[str]:
    for name, count in report.suppressions:
        yield f"used_suppression: {count:6} {printable(name)}"


def error_summary(report: Report, leak_kinds: Collection[str]) -> str:
    """To Memcheck, the access that a program dies of is an error."""
    in_use = report.in_use or ()
    single = sum(leak.memcheck_kind in leak_kinds and not hidden for leak, hidden in in_use)
    single += bool(report.crashes and report.exit and report.exit.signal == signal.SIGSEGV)
    errors = sum(error.times for error in report.errors) + single
    suppressed = sum(count for _, count in report.suppressions)
    return (
        f"ERROR SUMMARY: {errors} errors from {len(report.errors) + single} contexts"
        f" (suppressed: {suppressed} from {len(report.suppressions)})"
    )
