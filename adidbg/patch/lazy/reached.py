"""Finds the functions that must be patched along with one that is about to run for the first time.

A call goes to a function's entry, where the runtime notices it. Every other way into a function is
found here, by decoding the code that leads there before that code can run.
"""

import re
from bisect import bisect_left
from collections.abc import Container
from typing import Final, NamedTuple

from adidbg.arch.x86_64.decode import signed_at
from adidbg.arch.x86_64.encode import REL32
from adidbg.patch.entry_points import EntryPoints
from adidbg.patch.patcher import Patcher
from adidbg.patch.survey import Summary, summarize_function

_RELATIVE_LEA: Final = re.compile(rb"[\x48\x4c]\x8d[\x05\x0d\x15\x1d\x25\x2d\x35\x3d]")
# A call, a jump, or a mov or lea from rip, over 256 bytes to 16 MiB. It saves decoding.
_FAR_REFERENCE: Final = re.compile(
    rb"(?:[\xe8\xe9]|[\x89\x8b\x8d][\x05\x0d\x15\x1d\x25\x2d\x35\x3d])"
    rb".(?:(?!\0\0)..\0|(?!\xff\xff)..\xff)",
    re.DOTALL,
)
_LARGEST_MOVABLE: Final = 1024  # bytes
_LOOK_BACK: Final = 512  # entries
_FIRST_ENTRIES: Final = 4  # of a table, one of which should lead to the function that uses it


class Closure(NamedTuple):
    members: dict[int, Summary]
    # New ways into functions that are patched already. None is for any: other code reads them.
    late: list[tuple[int, int | None]]


class _Searched:
    """No table of this width starts at the entries after `low`, up to `high`."""

    def __init__(self, low: int, high: int, width: int) -> None:
        self.low = low
        self.high = high
        self.width = width


class Reached(EntryPoints):
    """Functions are given by index."""

    def __init__(self, patcher: Patcher) -> None:
        super().__init__(patcher.text)
        self._patcher = patcher
        self._summaries: dict[int, Summary] = {}
        self._tables: dict[int, bool] = {}  # as `_starts_table`, by 16 * address + width
        self._searched = _Searched(0, 0, 0)
        self._leas: dict[int, set[int]] = {}
        self._members: dict[int, Summary] = {}
        self._entered: set[int] = set()
        self._new_ways: list[tuple[int, int | None]] = []

    def closure(self, roots: list[int], patched: Container[int]) -> Closure:
        """The roots, and all that they or an earlier `add` lead to. `patched` has starts."""
        starts = self.text.starts
        self._entered.update(roots)
        while self._entered:
            new = {
                index: self._summary(index)
                for index in self._entered
                if index not in self._members and starts[index] not in patched
            }
            self._members.update(new)
            self._entered = set()
            self.add(new, [])
            for summary in new.values():
                for address in summary.jumps + summary.cases:
                    index = self.text.function_at(address)
                    if index is not None:
                        self._entered.add(index)
                for address in summary.addresses + summary.constants:
                    if address in self.starts and address not in patched:
                        self._enter_if_movable(bisect_left(starts, address))
        late = [way for way in self._new_ways if starts[way[0]] in patched]
        found = Closure(self._members, late)
        self.forget()
        return found

    def forget(self) -> None:
        """Drops what has been reached since the last closure."""
        self._members, self._entered, self._new_ways = {}, set(), []

    def mark(self, address: int, mark: int) -> None:
        text = self.text
        index = None if address in self.starts else text.function_at(address)
        if index is not None and self.may_start_instruction(address):
            self._entered.add(index)
            if not text.marks_at(address) and not text.is_plt(address):  # which has no edits
                self._new_ways.append((index, address))
        text.mark(address, mark)

    def leave_alone(self, address: int) -> None:
        index = self.text.function_at(address)
        if index is not None and index not in self.unsafe:
            self.unsafe.add(index)
            self._entered.add(index)
            self._new_ways.append((index, None))

    def may_start_instruction(self, address: int) -> bool:
        if address not in self.starts:
            index = self.text.function_at(address)
            if index is not None:
                self._summary(index)
        return self.text.may_start_instruction(address)

    def is_entry(self, table: int, entry: int, width: int, target: int) -> bool:
        """A table seems to go on into the next function's, which would then be patched unused."""
        is_member = self.text.function_at(target) in self._members
        earliest = max(table, entry - _LOOK_BACK * width)
        if not is_member and self._any_table_starts(earliest, entry, width):
            return False
        return self.may_start_instruction(target)

    def _enter_if_movable(self, index: int) -> None:
        """A program may copy a function that refers to nothing outside it, and run the copy."""
        text = self.text
        if text.ends[index] - text.starts[index] > _LARGEST_MOVABLE:
            return
        code = text.code_of(index)
        if not _FAR_REFERENCE.search(code) and not self._patcher.scan(index)[1]:
            self._entered.add(index)

    def _any_table_starts(self, low: int, high: int, width: int) -> bool:
        """At an entry after `low`, up to `high`. Most searches overlap the last one."""
        last, stop = self._searched, low
        if last.width == width and last.low <= low <= last.high and (high - last.high) % width == 0:
            stop = last.high
        entry = high
        while entry > stop:
            if self._starts_table(entry, width):
                return True
            entry -= width
        self._searched = _Searched(low, high, width)
        return False

    def _summary(self, index: int) -> Summary:
        summary = self._summaries.get(index)
        if summary is None:
            scan, targets = self._patcher.scan(index)
            summary = self._summaries[index] = summarize_function(self.text, index, scan, targets)
        return summary

    def _starts_table(self, table: int, width: int) -> bool:
        found = self._tables.get(16 * table + width)
        if found is None:
            found = self._tables[16 * table + width] = self._leads_to_its_user(table, width)
        return found

    def _leads_to_its_user(self, table: int, width: int) -> bool:
        """Whether it leads, as a table of its own, into a function that takes its address."""
        text = self.text
        for entry in range(table, table + _FIRST_ENTRIES * width, width):
            field = text.read_some(entry, width)
            value = signed_at(field, 0, len(field))
            index = text.function_at(value) if width == 8 and not text.image.pic else None
            if index is not None and table.to_bytes(4, "little") in text.code_of(index):
                return True
            index = text.function_at(table + value)
            if index is not None and table in self._lea_targets(index):
                return True
        return False

    def _lea_targets(self, index: int) -> set[int]:
        """Found by their bytes, since that function may never run."""
        if index not in self._leas:
            code, start = self.text.code_of(index), self.text.starts[index]
            fields = [lea.end() for lea in _RELATIVE_LEA.finditer(code, 0, len(code) - REL32.size)]
            self._leas[index] = {
                start + field + REL32.size + REL32.unpack_from(code, field)[0] for field in fields
            }
        return self._leas[index]
