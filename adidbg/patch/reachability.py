"""Finds the instructions outside .eh_frame's functions, by following control from known entries.

Bytes that control is not shown to reach may be data, so they stay outside every function.
"""

import mmap
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Final

from adidbg.arch.x86_64.decode import Op, decode, is_implausible, is_plt_entry
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL, INDIRECT_JUMP, INVALID, LANDING
from adidbg.arch.x86_64.stack import uses_return_address
from adidbg.elf.elffile import ElfFile

_FIRST: Final = b"\1"  # the bytes of an instruction
_LATER: Final = b"\2"
_REACHED: Final = re.compile(b"[\1\2]+")
_CHUNK: Final = 64  # bytes decoded at a time
_LONGEST_INSTRUCTION: Final = 15
_LONGEST_PADDING: Final = 64
# Nops, their prefixes, and int3
_PADDING_STARTS: Final = (b"\x90", b"\x66", b"\x0f", b"\x2e", b"\xcc")
_NEVER_RETURN: Final = re.compile(
    r"_*([Ee]xit|quick_exit|pthread_exit|abort|assert_fail|stack_chk_fail|v?errx?"
    r"|(sig)?longjmp(_chk)?|cxa_(re)?throw|Unwind_Resume)"
)


class _Ranges:
    """Disjoint, and in order."""

    def __init__(self, ranges: Sequence[range]) -> None:
        self._ranges = ranges
        self._starts = [each.start for each in ranges]

    def at(self, address: int) -> range | None:
        index = bisect_right(self._starts, address) - 1
        return self._ranges[index] if index >= 0 and address in self._ranges[index] else None


class Reachability:
    """`gaps` are where to look, and `extents` the functions there whose size is declared."""

    def __init__(
        self, image: ElfFile, span: range, gaps: list[range], extents: list[range]
    ) -> None:
        self.entries: set[int] = set()  # where a call may lead
        self._image = image
        self._span = span
        self._areas = gaps
        self._gaps = _Ranges(gaps)
        self._extents = _Ranges(extents)
        self._bounds = {bound for extent in extents for bound in (extent.start, extent.stop)}
        self._bytes = mmap.mmap(-1, len(span) + 1)  # only the pages of gaps are touched
        self._pending: list[int] = []
        self._returns: list[int] = []  # after calls that may never return
        self._perhaps_data: list[tuple[int, int]] = []  # a call, and what follows it
        self._jumps: list[tuple[int, int]] = []  # from, to
        self._switches: list[int] = []  # indirect jumps whose targets are still to be found
        self._references: set[int] = set()  # addresses that instructions compute or read
        self._uncertain: set[int] = set()
        self._callees: dict[int, bool] = {}  # whether each returns to what follows the call

    def enter(self, entries: Iterable[int]) -> None:
        for address in entries:
            self._add_entry(address)
        self._run()

    def complete(self, compiled: Iterable[range]) -> None:
        """Adds the code that only jump tables lead to. `compiled` are extents that may have any."""
        for extent in compiled:
            self._pending.append(extent.start)
            self._run()
            self._add_cases(extent)
        done: dict[range | None, bool] = {None: False}
        while self._switches:
            jump = self._switches.pop()
            extent_of_jump = self._extents.at(jump)
            if extent_of_jump and extent_of_jump not in done:
                done[extent_of_jump] = self._add_cases(extent_of_jump)
            if not done[extent_of_jump]:
                self._uncertain.add(jump)

    def functions(self) -> list[range]:
        """Stretches of reached code, with the padding inside them, cut at entries."""
        cuts = sorted(self.entries | self._bounds)
        stretches: list[range] = []
        base = self._span.start
        in_gaps = (
            _REACHED.finditer(self._bytes, g.start - base, g.stop - base) for g in self._areas
        )
        for match in chain.from_iterable(in_gaps):
            start, stop = (base + offset for offset in match.span())
            if stretches and self._continues(stretches[-1].stop, start, cuts):
                start = stretches.pop().start
            inner = cuts[bisect_right(cuts, start) : bisect_left(cuts, stop)]
            stretches += (range(*pair) for pair in pairwise([start, *inner, stop]))
        return stretches

    def unproven(self, functions: list[range]) -> set[int]:
        """The starts of those that may hold data, or go on in code that was not found."""
        found = _Ranges(functions)
        # Without a declared size, nothing else shows that what follows a call is not data.
        read = (at for at in self._references - self.entries if not self._extents.at(at))
        calls = (call for call, after in self._perhaps_data if after not in self.entries)
        pending = [each.start for at in (*self._uncertain, *read, *calls) if (each := found.at(at))]
        parts = defaultdict(list)
        for source, target in self._jumps:
            one, other = found.at(source), found.at(target)
            if one and other and one != other and target not in self.entries:
                parts[one.start].append(other.start)
                parts[other.start].append(one.start)
        starts = set()
        while pending:
            starts.add(start := pending.pop())
            pending += parts.pop(start, ())
        return starts

    def _add_entry(self, address: int) -> None:
        if address not in self.entries and self._gaps.at(address) and not self._is_plt(address):
            self.entries.add(address)
            self._pending.append(address)

    def _run(self) -> None:
        while self._pending or self._returns:
            if self._pending:
                self._follow(self._pending.pop())
                continue
            address = self._returns.pop()
            code = self._after_padding(address)
            if code in self.entries or {address, code} & self._bounds or not self._gaps.at(code):
                continue
            if code in self._references or (not self._extents.at(code) and self._is_pointed(code)):
                self._perhaps_data.append((address - 1, code))
            else:
                self._follow(address)

    def _follow(self, address: int) -> None:
        gap = self._gaps.at(address)
        while gap and address < gap.stop:
            code = self._image.read(address, min(_CHUNK, gap.stop - address))
            addresses, ops, targets = decode(code, address)
            cut = addresses[-1] - _LONGEST_INSTRUCTION if addresses[-1] < gap.stop else gap.stop
            for index, op in enumerate(ops):
                address, end = addresses[index : index + 2]
                if address >= cut:
                    break
                raw = code[address - addresses[0] : end - addresses[0]]
                if not self._claim(address, raw):
                    return
                self._references.update(self._referred_to(op, targets.get(index)))
                if op.flow and not self._goes_on(op, address, end, targets.get(index)):
                    return
                address = end

    def _claim(self, address: int, raw: bytes) -> bool:
        """Whether this is a new instruction."""
        start = address - self._span.start
        known = self._bytes[start : start + len(raw)]
        if known.startswith(_FIRST):
            return False
        if any(known) or is_implausible(raw):
            self._uncertain.update((address - 1, *range(address, address + len(raw))))
            self._bytes[start] = known[0] or _LATER[0]  # so that jumps to it share the doubt
            return False
        self._bytes[start : start + len(raw)] = _FIRST + _LATER * (len(raw) - 1)
        return True

    def _goes_on(self, op: Op, address: int, end: int, target: int | None) -> bool:
        if op.flow == CALL or op.flow == INDIRECT_CALL:
            if target is not None and not self._call_returns(op, address, target):
                return False
            self._returns.append(end)
            return False
        if op.flow == INDIRECT_JUMP and not op.rip_field:
            self._switches.append(address)
        elif target is not None and not op.rip_field and not self._is_plt(target):
            self._jumps.append((address, target))
            self._pending.append(target)
        return op.flow not in ENDS

    def _call_returns(self, op: Op, address: int, target: int) -> bool:
        """Notes the callee, which for an indirect call is given by its slot."""
        if target not in self._callees:
            code = self._image.read_some(target, _LONGEST_INSTRUCTION)
            is_new = op.flow == CALL and self._gaps.at(target)
            self._callees[target] = not (is_new and uses_return_address(code))
            if op.flow == CALL:
                self._add_entry(target)
        if not self._callees[target]:
            self._uncertain.add(address)
            return False
        # Compilers do not know of every such function, and put code after it.
        return bool(self._extents.at(address)) or not self._never_returns(op, target)

    def _never_returns(self, op: Op, target: int) -> bool:
        if op.flow == CALL and self._is_plt(target):
            _, ops, targets = decode(self._image.read_some(target, _LONGEST_INSTRUCTION), target)
            target = targets.get(int(ops[0].flow == LANDING), target)
        return bool(_NEVER_RETURN.fullmatch(self._image.import_at(target)))

    def _add_cases(self, extent: range) -> bool:
        """Takes the rest of an extent for code, unless some of it looks like data or is read."""
        code = self._image.read(extent.start, len(extent))
        addresses, ops, targets = decode(code, extent.start)
        reached = self._bytes[extent.start - self._span.start : extent.stop - self._span.start]
        references = {
            at for i, op in enumerate(ops) for at in self._referred_to(op, targets.get(i))
        }
        cases = []
        for op, (start, end) in zip(ops, pairwise(addresses), strict=True):
            first = start - extent.start
            if reached.startswith(_FIRST, first):
                continue
            if (
                op.flow == INVALID
                or reached[first]
                or is_implausible(code[first : end - extent.start])
            ):
                return False
            if any(at in references or at in self._references for at in range(start, end)):
                return False
            if not op.padding:
                cases.append(start)
        self._pending += reversed(cases)
        self._run()
        return True

    def _referred_to(self, op: Op, target: int | None) -> Iterator[int]:
        if op.rip_field and target is not None and target in self._span:
            yield target
        if not self._image.pic:
            numbers = (op.constant, *(access.displacement for access in op.accesses or ()))
            yield from (number for number in numbers if number in self._span)

    def _continues(self, end: int, start: int, cuts: list[int]) -> bool:
        if bisect_left(cuts, end) != bisect_right(cuts, start):
            return False
        if self._gaps.at(end - 1) != self._gaps.at(start) or self._after_padding(end) < start:
            return False
        return self._references.isdisjoint(range(end, start))

    def _after_padding(self, address: int) -> int:
        if not self._image.read_some(address, 1).startswith(_PADDING_STARTS):
            return address
        addresses, ops, _ = decode(self._image.read_some(address, _LONGEST_PADDING), address)
        return next((addresses[at] for at, op in enumerate(ops) if not op.padding), addresses[-1])

    def _is_plt(self, address: int) -> bool:
        return is_plt_entry(self._image.read_some(address, _LONGEST_INSTRUCTION))

    def _is_pointed(self, address: int) -> bool:
        return address in self._image.pointers_into(self._span)
