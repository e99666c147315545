"""The first pass: how functions refer to one another, and where control can enter them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64.decode import LOCK_PREFIX, Listing, Op
from adidbg.arch.x86_64.encode import JUMP_SIZE
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL, INDIRECT_JUMP, INVALID, JUMP
from adidbg.arch.x86_64.registers import FLAGS
from adidbg.patch import liveness
from adidbg.patch.liveness import NEGOTIABLE, SPARE
from adidbg.patch.sites import estimate_sites
from adidbg.patch.text import ENTERED, LABELLED, POINTED, Text
from adidbg.patch.variant import Checks

_LONGEST_TABLE = 1 << 14
_FLAG_USE_DISTANCE = 4  # instructions after a call in which a flag that it returns would be read
# The signature before a restartable sequence's abort handler, as the operand of a ud1 or a nop.
_RSEQ_SIGNATURE = re.compile(rb"\x0f(?:\xb9\x3d|\x1f\x05)\x53\x30\x05\x53")
_DATA_RATIO = 200  # more than one invalid instruction in so many means data


@dataclass(slots=True)
class Summary:
    """Of a function, or of code outside any. Targets are addresses."""

    clean: bool = False  # it decodes, and its branches land on its instructions
    calls: set[int] = field(default_factory=set)
    jumps: set[int] = field(default_factory=set)  # those that leave it, and falling off its end
    switches: bool = False  # it has an indirect jump
    cases: set[int] = field(default_factory=set)  # where its jump tables lead outside it
    flag_results: set[int] = field(default_factory=set)  # callees whose flags it reads
    addresses: set[int] = field(default_factory=set)  # of code or data, that it computes
    constants: set[int] = field(default_factory=set)  # numbers that may be addresses of code
    tables: set[int] = field(default_factory=set)  # absolute addresses that it indexes
    code_reads: set[int] = field(default_factory=set)
    mentioned: int = 0
    takes: int = 0
    call_count: int = 0  # of distinct ones
    makes_abi_call: bool = False
    stack_reach: int = 0
    copies_rsp: bool = False


def summarize_function(text: Text, index: int) -> Summary:
    function = text.functions[index]
    if function.signal_frame:
        return Summary()
    listing = text.function_listing(index)
    summary = _references(text, listing)
    if summary.clean:
        text.note_instructions(listing.addresses)
    if listing.ops[-1].flow not in ENDS and listing.ops[-1].flow < CALL:
        summary.jumps.add(function.end)
    # clang gathers a split function's landing pads in one of its parts.
    pads = text.unwind.landing_pads(function)
    summary.jumps.update(pad for pad in pads if not function.start <= pad < function.end)
    used = 0
    for op in set(listing.ops):
        used |= op.reads | op.writes
        if op.stack_reach > summary.stack_reach:
            summary.stack_reach = op.stack_reach
        if op.copies_rsp:
            summary.copies_rsp = True
        if op.flow is INDIRECT_JUMP:
            summary.switches = True
        elif op.flow is INDIRECT_CALL:
            summary.call_count += 1
            summary.makes_abi_call |= not op.preserving_call
    summary.call_count += len(summary.calls)
    summary.mentioned = used & SPARE
    if _may_take(listing.ops, summary.mentioned | FLAGS):
        summary.takes = liveness.inputs(listing)
    return summary


def summarize_gap(text: Text, gap: range, checks: Checks) -> tuple[Summary, int]:
    """The references that code without unwind tables seems to make, and its number of sites."""
    listing = text.listing(gap.start, gap.stop)
    summary = _references(text, listing)
    summary.clean = False
    invalid = sum(op.flow is INVALID for op in listing.ops[:-1])
    is_data = invalid * _DATA_RATIO > len(listing.ops)
    return summary, 0 if is_data else estimate_sites(listing, checks)


def _references(text: Text, listing: Listing) -> Summary:
    ops, start, end = listing.ops, listing.addresses[0], listing.addresses[-1]
    distinct = set(ops)
    summary = Summary(clean=all(op.flow is not INVALID for op in distinct))
    inner = set()
    for index, target in listing.targets.items():
        op = ops[index]
        if op.takes_address:
            summary.addresses.add(target)
        elif op.rip_field:
            if target in text.span:
                summary.code_reads.add(target)
        elif op.flow is CALL:
            summary.calls.add(target)
            if _reads_flags(ops[index + 1 : index + 1 + _FLAG_USE_DISTANCE]):
                summary.flag_results.add(target)
        elif start <= target < end:
            inner.add(target)
        else:
            summary.jumps.add(target)
    if not text.image.pic:
        summary.constants = {op.constant for op in distinct if op.constant in text.span}
        indexed = (op.accesses[0] for op in distinct if op.accesses)
        summary.tables = {
            access.displacement
            for access in indexed
            if access.base == NO_REGISTER and access.size in (4, 8)
        }
    starts = set(listing.addresses)
    for target in inner - starts:
        # Old glibc skips a lock prefix while there is only one thread.
        if target - 1 not in starts or text.image.read(target - 1, 1)[0] != LOCK_PREFIX:
            summary.clean = False
    return summary


def _reads_flags(ops: Iterable[Op]) -> bool:
    for op in ops:
        if op.reads & FLAGS:
            return True
        if op.flow or op.writes & FLAGS:
            break
    return False


def _may_take(ops: Iterable[Op], unseen: int) -> bool:
    """Whether the first use of any of these, in address order, is a read. Few functions pass."""
    for op in ops:
        if op.reads & unseen:
            return True
        if op.writes & unseen:
            unseen &= ~op.writes & (SPARE if op.writes & FLAGS else NEGOTIABLE)
            if not unseen:
                break
    return False


def mark_arrivals(text: Text, functions: Sequence[Summary], gaps: Sequence[Summary]) -> set[int]:
    """Marks every address that control may come to from afar.

    Returns the functions that are unsafe to change, by index.
    """
    unsafe = {index for index, summary in enumerate(functions) if not summary.clean}
    misread: set[int] = set()
    addresses: set[int] = set()
    trusted: set[int] = set()  # those of them that do not come from decoding what may be data
    pointers = text.image.pointers_into(text.span)
    for summary in (*functions, *gaps):
        for target in summary.calls | summary.jumps:
            text.mark(target, ENTERED)
            if summary.clean and not text.may_start_instruction(target):
                misread.add(target)
        if summary.clean:
            misread |= summary.code_reads
            trusted |= summary.addresses
        pointers |= summary.constants
        addresses |= summary.addresses
        _mark_label_differences(text, summary)
    for address in addresses:
        if text.may_start_instruction(address):
            text.mark(address, LABELLED)
        elif address in trusted:
            misread.add(address)
        _mark_table(text, address, address)
    for address in pointers:
        text.mark(address, POINTED)
    misread.update(_restartable_sequences(text))
    unsafe.update(index for index in map(text.function_at, misread) if index is not None)
    starts = addresses.union(*(summary.tables for summary in functions))
    for index, summary in enumerate(functions):
        if summary.switches:
            summary.cases = _foreign_cases(text, index, summary.addresses | summary.tables, starts)
    return unsafe


def _restartable_sequences(text: Text) -> Iterator[int]:
    """Addresses in functions that the kernel restarts if it interrupts them, but only at home."""
    for segment in text.segments:
        for found in _RSEQ_SIGNATURE.finditer(text.image.read_some(segment.start, len(segment))):
            handler = segment.start + found.end()
            yield handler
            listing = text.listing(handler, min(handler + JUMP_SIZE, segment.stop))
            if listing.ops and listing.ops[0].flow is JUMP:
                yield listing.targets[0]


def _foreign_cases(text: Text, index: int, tables: set[int], starts: set[int]) -> set[int]:
    """A cold part may be reached by nothing but a table. `starts` are where tables may begin."""
    own = range(text.functions[index].start, text.functions[index].end)
    foreign: set[int] = set()
    for table in tables:
        for width, base in (4, table), (8, 0):
            targets = set()
            for entry, target in _table_entries(text, table, base, width):
                if entry != table and entry in starts:
                    break
                targets.add(target)
            if any(target in own[1:] for target in targets):
                # clang sends cases that cannot happen to the function's end.
                foreign.update(t for t in targets if not own.start <= t <= own.stop)
    return foreign


def _mark_label_differences(text: Text, summary: Summary) -> None:
    """A computed goto may add an entry of a table to a label, as glibc's printf does."""
    for label in summary.addresses | summary.constants:
        index = text.function_at(label) if label in text.span else None
        if index is not None and label != text.functions[index].start:
            for table in summary.addresses | summary.tables:
                _mark_table(text, table, label)


def _mark_table(text: Text, table: int, base: int) -> None:
    """Takes any address for a table of offsets, for as long as they lead to instructions."""
    for width in 4, 8:  # the large code model has the wider ones
        for _, target in _table_entries(text, table, base, width):
            if target != base:
                text.mark(target, POINTED)


def _table_entries(text: Text, table: int, base: int, width: int) -> Iterator[tuple[int, int]]:
    for entry in range(table, table + width * _LONGEST_TABLE, width):
        offset = text.image.read_some(entry, width)
        target = base + int.from_bytes(offset, "little", signed=True)
        if not offset or target == table or not text.may_start_instruction(target):
            break
        yield entry, target
