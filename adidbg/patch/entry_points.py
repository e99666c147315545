"""Marks the addresses that control may come to from afar, and finds functions unsafe to edit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Final

from adidbg.arch.x86_64.decode import signed_at
from adidbg.arch.x86_64.encode import JUMP_SIZE
from adidbg.arch.x86_64.flow import JUMP
from adidbg.patch.survey import Addresses, Summary
from adidbg.patch.text import ENTERED, LABELLED, POINTED, Text

_LONGEST_TABLE: Final = 1 << 14
# What comes before a restartable sequence's abort handler, often the operand of a ud1 or of a nop.
_RSEQ_SIGNATURE: Final = b"\x53\x30\x05\x53"
_RSEQ_OPCODES: Final = (b"\x0f\xb9\x3d", b"\x0f\x1f\x05")


class EntryPoints:
    """Takes the summaries of a module's code, all at once or a few at a time."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.starts = set(text.starts)
        self.unsafe: set[int] = set()  # functions, by index
        self._table_starts: set[int] = set()  # where tables may begin

    def add_module(self, pointers: set[int]) -> None:
        """`pointers` are the addresses of code that the module's data holds."""
        for address in pointers:
            self.text.mark(address, POINTED)
        for address in _restartable_sequences(self.text, pointers):
            self.leave_alone(address)

    def add(self, functions: Mapping[int, Summary], gaps: Sequence[Summary]) -> None:
        """Fills in the `cases` of the functions, which are by index."""
        self.unsafe.update(index for index, summary in functions.items() if not summary.clean)
        entered: set[int] = set()
        addresses: set[int] = set()
        trusted: set[int] = set()  # those of both that do not come from decoding what may be data
        for summary in (*functions.values(), *gaps):
            if summary.clean:
                trusted.update(summary.calls, summary.jumps, summary.addresses)
                for address in summary.code_reads:
                    self.leave_alone(address)
            entered.update(summary.calls, summary.jumps)
            addresses.update(summary.addresses)
            self._table_starts.update(summary.tables)
            for address in summary.constants:
                self.mark(address, POINTED)
            self._mark_label_differences(summary)
        self._table_starts |= addresses
        for address in entered:
            self.mark(address, ENTERED)
        for address in addresses:
            if self.may_start_instruction(address):
                self.mark(address, LABELLED)
            self._mark_table(address, address)
        for address in trusted:
            if self.text.has(address) and not self.may_start_instruction(address):
                self.leave_alone(address)
        for index, summary in functions.items():
            if summary.switches:
                summary.cases = self._foreign_cases(index, summary.addresses + summary.tables)

    def mark(self, address: int, mark: int) -> None:
        self.text.mark(address, mark)

    def leave_alone(self, address: int) -> None:
        index = self.text.function_at(address)
        if index is not None:
            self.unsafe.add(index)

    def may_start_instruction(self, address: int) -> bool:
        return self.text.may_start_instruction(address)

    def is_entry(self, table: int, entry: int, width: int, target: int) -> bool:
        """Whether the word at `entry`, which would lead to `target`, may still be of its table."""
        return self.may_start_instruction(target)

    def _foreign_cases(self, index: int, tables: Addresses) -> Addresses:
        """A cold part may be reached by nothing but a table."""
        start, end = self.text.starts[index], self.text.ends[index]
        foreign: set[int] = set()
        for table in tables:
            for width, base in (4, table), (8, 0):
                targets = self._table_targets(table, base, width, self._table_starts)
                if any(start < target < end for target in targets):
                    # clang sends cases that cannot happen to the function's end.
                    foreign.update(target for target in targets if not start <= target <= end)
        return tuple(foreign)

    def _mark_label_differences(self, summary: Summary) -> None:
        """A computed goto may add an entry of a table to a label, as glibc's printf does."""
        text = self.text
        for label in {*summary.addresses, *summary.constants}:
            index = text.function_at(label) if text.has(label) else None
            if index is not None and label != text.starts[index]:
                for table in summary.addresses + summary.tables:
                    self._mark_table(table, label)

    def _mark_table(self, table: int, base: int) -> None:
        """Takes any address but a function's for a table of offsets, while they lead to code."""
        if table in self.starts:
            return
        for width in 4, 8:  # the large code model has the wider ones
            for target in self._table_targets(table, base, width, None):
                if target != base:
                    self.mark(target, POINTED)

    def _table_targets(self, table: int, base: int, width: int, ends: set[int] | None) -> list[int]:
        targets = []
        text = self.text
        entry, end = table, table + width * _LONGEST_TABLE
        while entry < end:
            offset = text.read_some(entry, width)
            target = base + signed_at(offset, 0, len(offset))
            if not offset or target == table or not text.has(target):
                break
            if ends is not None and entry != table and entry in ends:
                break
            if not self.is_entry(table, entry, width, target):
                break
            targets.append(target)
            entry += width
        return targets


def _restartable_sequences(text: Text, pointers: set[int]) -> Iterator[int]:
    """Addresses in functions that the kernel restarts, and knows by their original address."""
    data = text.image.data
    for code in text.code_bounds():
        start = text.image.offset_of(code.start)
        found = data.find(_RSEQ_SIGNATURE, start, start + len(code))
        while found >= 0:
            handler = code.start + found - start + len(_RSEQ_SIGNATURE)
            # Otherwise it is the constant with which a thread registers.
            if handler in pointers or data[found - 3 : found] in _RSEQ_OPCODES:
                yield handler
                listing = text.listing(handler, min(handler + JUMP_SIZE, code.stop))
                if listing.ops and listing.ops[0].flow == JUMP:
                    yield listing.targets[0]
            found = data.find(_RSEQ_SIGNATURE, found + 1, start + len(code))
