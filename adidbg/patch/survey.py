"""The patcher's first pass: finds how functions refer to one another, and their entry points."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from adidbg.abi.patch import NO_REGISTER
from adidbg.arch.x86_64.decode import LOCK_PREFIX, Listing, Op
from adidbg.arch.x86_64.encode import JUMP_SIZE
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL, INDIRECT_JUMP, INVALID, JUMP
from adidbg.arch.x86_64.registers import GENERAL
from adidbg.patch.liveness import overwritten_first
from adidbg.patch.sites import count_system_calls, estimate_sites, likely_code
from adidbg.patch.text import ENTERED, LABELLED, POINTED, Text
from adidbg.patch.variant import Checks

_LONGEST_TABLE = 1 << 14
_MOVABS_SIZE = 10
_GOT_SETUP_LENGTH = 8  # instructions
# The signature before a restartable sequence's abort handler, often the operand of a ud1 or a nop.
_RSEQ_SIGNATURE = re.compile(rb"\x53\x30\x05\x53")
_RSEQ_OPCODES = (b"\x0f\xb9\x3d", b"\x0f\x1f\x05")

_Addresses = tuple[int, ...]  # sets would take most of the patcher's memory


class StackUse(NamedTuple):
    """How far below its stack and frame pointers a function reaches. See Op for the fields."""

    reach: int = 0
    copies_rsp: bool = False
    frame_reach: int = 0
    copies_rbp: bool = False
    frame_size: int | None = None  # what it reserves after setting a frame pointer, if it sets one


_NO_STACK_USE = StackUse()


@dataclass(slots=True)
class Summary:
    """Of a function, or of code outside any. Targets are addresses."""

    clean: bool = False  # it decodes, and its branches land on its instructions
    calls: _Addresses = ()
    jumps: _Addresses = ()  # those that leave it, and falling off its end
    switches: bool = False  # it has an indirect jump
    cases: _Addresses = ()  # where its jump tables lead outside it
    addresses: _Addresses = ()  # of code or data, that it computes
    constants: _Addresses = ()  # numbers that may be addresses of code
    tables: _Addresses = ()  # absolute addresses that it indexes
    code_reads: _Addresses = ()
    overwrites: int = 0  # as `overwritten_first`
    call_count: int = 0  # of distinct ones
    system_calls: int = 0
    stack: StackUse = _NO_STACK_USE


def summarize_function(text: Text, index: int) -> Summary:
    function = text.functions[index]
    if function.signal_frame:
        return Summary()
    listing = text.function_listing(index)
    summary = _summarize(text, listing)
    summary.clean &= function.start not in text.unproven
    summary.system_calls = count_system_calls(text, listing)
    if summary.clean:
        text.note_instructions(listing.addresses)
    if listing.ops[-1].flow not in ENDS and listing.ops[-1].flow < CALL:
        summary.jumps += (function.end,)
    # clang gathers a split function's landing pads in one of its parts.
    if pads := text.unwind.landing_pads(function):
        summary.jumps += tuple({pad for pad in pads if not function.start <= pad < function.end})
    summary.overwrites = overwritten_first(listing.ops)
    summary.stack = _stack_use(listing.ops)
    return summary


def summarize_gap(text: Text, gap: range, checks: Checks) -> tuple[Summary, int]:
    """The references that code outside every function seems to make, and its number of sites."""
    listing = text.listing(gap.start, gap.stop)
    summary = _summarize(text, listing)
    summary.clean = False
    parts = list(likely_code(text, listing))
    summary.system_calls = sum(count_system_calls(text, code) for code in parts)
    return summary, sum(estimate_sites(code, checks) for code in parts)


def _summarize(text: Text, listing: Listing) -> Summary:
    summary = Summary(clean=True)
    _note_ops(summary, text, set(listing.ops))
    _note_targets(summary, text, listing)
    summary.call_count += len(summary.calls)
    return summary


def _note_ops(summary: Summary, text: Text, distinct: set[Op]) -> None:
    for op in distinct:
        if op.flow is INDIRECT_JUMP:
            summary.switches = True
        elif op.flow is INDIRECT_CALL:
            summary.call_count += 1
        elif op.flow is INVALID:
            summary.clean = False
    if not text.image.pic:
        constants = {op.constant for op in distinct}
        summary.constants = tuple(constant for constant in constants if constant in text.span)
        accesses = [op.accesses[0] for op in distinct if op.accesses]
        indexed = [access for access in accesses if access.base == NO_REGISTER]
        summary.tables = tuple({each.displacement for each in indexed if each.size in (4, 8)})


def _note_targets(summary: Summary, text: Text, listing: Listing) -> None:
    ops, start, end = listing.ops, listing.addresses[0], listing.addresses[-1]
    addresses, code_reads, calls = set(), set(), set()
    inner, jumps = set(), set()
    for index, target in listing.targets.items():
        op = ops[index]
        if op.takes_address:
            addresses.add(target)
            if target == listing.addresses[index]:
                addresses.update(_got_relative(text, listing, index))
        elif op.rip_field:
            if target in text.span:
                code_reads.add(target)
        elif op.flow is CALL:
            calls.add(target)
        elif start <= target < end:
            inner.add(target)
        else:
            jumps.add(target)
    summary.addresses, summary.code_reads = tuple(addresses), tuple(code_reads)
    summary.calls, summary.jumps = tuple(calls), tuple(jumps)
    inner.difference_update(listing.addresses)
    starts = set(listing.addresses) if inner else set()
    for target in inner:
        # Old glibc skips a lock prefix while there is only one thread.
        if target - 1 not in starts or text.image.read(target - 1, 1)[0] != LOCK_PREFIX:
            summary.clean = False


def _got_relative(text: Text, listing: Listing, lea: int) -> list[int]:
    """The addresses that a function of the large code model computes as offsets from the GOT.

    clang finds the GOT by a `lea` that points to itself, and a `movabs` of the distance.
    """
    addresses, ops, targets = listing
    offsets = {
        at: (op.constant + (1 << 63)) % (1 << 64) - (1 << 63)
        for at, op in enumerate(ops)
        if op.constant and addresses[at + 1] - addresses[at] == _MOVABS_SIZE
    }
    module = range(text.image.start, text.image.end)
    found = []
    for at in range(lea - _GOT_SETUP_LENGTH, lea + _GOT_SETUP_LENGTH):
        if at in offsets and (got := targets[lea] + offsets[at]) in module and got not in text.span:
            found += [got + offset for offset in offsets.values() if got + offset in module]
    return found


def _stack_use(ops: list[Op]) -> StackUse:
    reach = frame_reach = 0
    copies_rsp = copies_rbp = False
    frame_size = None
    for op in set(ops):
        if op.stack_reach > reach:
            reach = op.stack_reach
        if op.frame_reach > frame_reach:
            frame_reach = op.frame_reach
        if op.copies_rbp:
            copies_rbp = True
        if op.copies_rsp:
            copies_rsp = True
        elif op.sets_frame:
            frame_size = _reserved_after(ops, ops.index(op))
    if copies_rsp:
        reach = max(reach, _reach_by_copies(ops))
    return StackUse(reach, copies_rsp, frame_reach, copies_rbp, frame_size)


def _reach_by_copies(ops: list[Op]) -> int:
    """How far accesses reach below a register between its getting a copy of rsp and its reuse."""
    reach = copies = 0
    for op in ops:
        if copies and op.accesses and copies >> op.accesses[0].base & 1:
            reach = max(reach, -op.accesses[0].displacement)
        if op.copies_rsp:
            copies |= op.writes & GENERAL
        elif copies:
            copies &= op.reads | ~op.writes
    return reach


def _reserved_after(ops: list[Op], first: int) -> int:
    """The bytes of stack that are reserved from there to the next branch, call or return."""
    size = 0
    for at in range(first, len(ops)):
        if ops[at].flow:
            break
        size += ops[at].reserves
    return size


def mark_entry_points(
    text: Text, functions: Sequence[Summary], gaps: Sequence[Summary]
) -> set[int]:
    """Marks every address that control may come to from afar.

    Returns the functions that are unsafe to change, by index.
    """
    unsafe = {index for index, summary in enumerate(functions) if not summary.clean}
    misread: set[int] = set()
    addresses: set[int] = set()
    trusted: set[int] = set()  # those of them that do not come from decoding what may be data
    pointers = text.image.pointers_into(text.span)
    entered: set[int] = set()
    surely_entered: set[int] = set()
    for summary in (*functions, *gaps):
        (surely_entered if summary.clean else entered).update(summary.calls, summary.jumps)
        if summary.clean:
            misread.update(summary.code_reads)
            trusted.update(summary.addresses)
        pointers.update(summary.constants)
        addresses.update(summary.addresses)
        _mark_label_differences(text, summary)
    for target in entered | surely_entered:
        text.mark(target, ENTERED)
    misread.update(target for target in surely_entered if not text.may_start_instruction(target))
    for address in addresses:
        if text.may_start_instruction(address):
            text.mark(address, LABELLED)
        elif address in trusted:
            misread.add(address)
        _mark_table(text, address, address)
    for address in pointers:
        text.mark(address, POINTED)
    misread.update(_restartable_sequences(text, pointers))
    unsafe.update(index for index in map(text.function_at, misread) if index is not None)
    starts = addresses.union(*(summary.tables for summary in functions))
    for index, summary in enumerate(functions):
        if summary.switches:
            summary.cases = _foreign_cases(text, index, summary.addresses + summary.tables, starts)
    return unsafe


def _restartable_sequences(text: Text, pointers: set[int]) -> Iterator[int]:
    """Addresses in functions that the kernel restarts, and knows by their original address."""
    for segment in text.segments:
        code = text.image.read_some(segment.start, len(segment))
        for found in _RSEQ_SIGNATURE.finditer(code):
            handler = segment.start + found.end()
            if handler not in pointers and not code.endswith(_RSEQ_OPCODES, 0, found.start()):
                continue  # the constant with which a thread registers
            yield handler
            listing = text.listing(handler, min(handler + JUMP_SIZE, segment.stop))
            if listing.ops and listing.ops[0].flow is JUMP:
                yield listing.targets[0]


def _foreign_cases(text: Text, index: int, tables: _Addresses, starts: set[int]) -> _Addresses:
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
    return tuple(foreign)


def _mark_label_differences(text: Text, summary: Summary) -> None:
    """A computed goto may add an entry of a table to a label, as glibc's printf does."""
    for label in {*summary.addresses, *summary.constants}:
        index = text.function_at(label) if label in text.span else None
        if index is not None and label != text.functions[index].start:
            for table in summary.addresses + summary.tables:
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
