"""Makes the increments of a module's lazy patch."""

import re
import zlib
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Container
from typing import Final

from adidbg.abi.layout import codec, pack
from adidbg.abi.patch import FunctionExtent
from adidbg.arch.x86_64.decode import straight_ops
from adidbg.arch.x86_64.encode import JUMP_SIZE
from adidbg.arch.x86_64.patterns import LONGEST_INSTRUCTION
from adidbg.errors import AdidbgError
from adidbg.patch import interceptors, survey
from adidbg.patch.allocator_code import find_allocator
from adidbg.patch.context import NO_INTERCEPTOR, FunctionTask
from adidbg.patch.file import PatchFile
from adidbg.patch.function_cache import FunctionCache
from adidbg.patch.lazy.log import LazyState
from adidbg.patch.lazy.look_ahead import LookAhead
from adidbg.patch.lazy.reached import Closure, Reached
from adidbg.patch.lazy.retraction import checked_sites, edits_in_the_way
from adidbg.patch.link import Linker
from adidbg.patch.patcher import Batch, Patcher
from adidbg.patch.red_zone import with_free_spill_slots
from adidbg.patch.scan import CALLS, overwritten_first
from adidbg.patch.survey import Summary
from adidbg.patch.text import LABELLED, POINTED, Text
from adidbg.patch.variant import Variant, sites_in
from adidbg.patch.write import file_parts

_FIRST_BLOCK: Final = 32  # bytes
_MOST_CALLEES: Final = 32  # that are patched ahead for each function that is entered
# jmp through a register, or through an absolute table
_SWITCH: Final = re.compile(rb"\xff(?:[\xe0-\xe7]|\x24[\xc5\xcd\xd5\xdd\xe5\xed\xf5\xfd])")
_EXTENT: Final = codec(FunctionExtent)


class LazyModule:
    """Functions are given by index."""

    def __init__(self, text: Text, variant: Variant, cache: FunctionCache | None) -> None:
        self.variant = variant
        self.text, image = text, text.image
        text.add_functions_without_tables()
        self.patcher = Patcher(text, cache)
        self.allocator = find_allocator(text)
        self.entries = interceptors.allocator_entries(image, self.allocator)
        self.entries |= interceptors.entries_to_check(image)
        self.reached = Reached(self.patcher)
        self.look_ahead = LookAhead(self.patcher)
        self._overwrites = dict.fromkeys(self.entries, 0)

        parts, left_out = survey.gap_parts(text)
        gaps = [survey.summarize_gap(text, gap, variant.checks) for gap in parts]
        self.gaps = [gap for gap, _ in gaps]
        self.gap_sites = sum(sites for _, sites in gaps) + sites_in(left_out, variant.checks)
        self._called = {address for gap in self.gaps for address in gap.calls}
        self._add_pointers()
        self.reached.add({}, self.gaps)

    def digest(self) -> int:
        return zlib.crc32(array("I", self.text.starts + self.text.ends))

    def increment(self, state: LazyState, first: int, last: int) -> bytes | None:
        """For the functions that start from `first` to `last`. None if they are all patched."""
        entries = state.entries[
            bisect_left(state.entries, first) : bisect_right(state.entries, last)
        ]
        roots = [bisect_left(self.text.starts, at) for at in entries if at not in state.increments]
        if not roots:
            return None
        if first == last:  # it is being entered
            self._called.add(first)
            if first in self.text.image.constructors:  # the loader is about to call them all
                waiting = (self.text.image.constructors & self.reached.starts).difference(
                    state.increments
                )
                roots = [bisect_left(self.text.starts, at) for at in sorted(waiting)]
            roots = self._with_certain_callees(roots, state.increments)
        return self.link(state, self.reached.closure(roots, state.increments))[0]

    def link(self, state: LazyState, closure: Closure) -> tuple[bytes, Linker]:
        text, members = self.text, closure.members
        linker = Linker(text.image, (), self.allocator.keeps_registers, state.hot_at)
        for piece in self.patcher.pieces(self._batch(members)):
            linker.add(piece)
        address = state.header.stubs_address - (state.header.stubs_address >> 63 << 64)
        linker.link_increment(address, state.cold_at, self.reached.starts)

        tables, pending = linker.tables, state.pending
        for index in sorted(members):
            extent = self._with_padding(index)
            tables.functions += _EXTENT.pack(extent.start, extent.stop)
            at = bisect_left(state.entries, extent.start)
            if state.entries[at : at + 1] == [extent.start]:
                pending -= sites_in(text.ends[index] - extent.start, self.variant.checks)
        lost = self._retract(state, closure, tables.retractions)
        if (
            state.hot_at + len(tables.hot) > state.header.cold
            or state.cold_at + len(tables.cold) > state.header.stubs_room
        ):
            raise AdidbgError("its checks have outgrown their room", "run `adidbg prepare` on it")
        parts = file_parts(
            tables,
            "",
            8,
            hot_at=state.hot_at,
            cold_at=state.cold_at,
            sites=linker.sites,
            checked=linker.checked,
            retracted_sites=lost,
            pending=pending,
            traits=0,
        )
        return b"".join(parts), linker

    def _with_certain_callees(self, entered: list[int], patched: Container[int]) -> list[int]:
        """Adds those that are called before any branch, which saves a request for each."""
        text, found, seen = self.text, list(entered), set(entered)
        for index in found:
            scan, targets = self.patcher.scan(index)
            for number in range(scan.unconditional):
                start = text.starts[index] + targets[number]
                if scan.relocation_kinds[number] != CALLS or start not in self.reached.starts:
                    continue
                callee = bisect_left(text.starts, start)
                is_new = callee not in seen and start not in patched and not text.is_plt(start)
                if is_new and len(found) < len(entered) * _MOST_CALLEES:
                    seen.add(callee)
                    found.append(callee)
            self.look_ahead.add_callees(index)
        return found

    def _add_pointers(self) -> None:
        """A function that data may lead into, past its first byte, cannot wait to be entered.

        Without relocations, any word may be such a pointer, and most are a switch's cases.
        """
        text, reached = self.text, self.reached
        pointers = text.image.pointers_into(text.span)
        reached.add_module(pointers)
        exported = text.image.export_addresses
        waits: dict[int, bool] = {}
        for address in pointers - reached.starts:
            index = text.function_at(address)
            if index is None:
                continue
            if index not in waits:
                waits[index] = not text.image.pic and self._has_cases(index)
            is_named = address == text.image.entry or address in exported
            if not waits[index] or is_named or address < text.starts[index] + JUMP_SIZE:
                reached.mark(address, POINTED)

    def _has_cases(self, index: int) -> bool:
        text = self.text
        return bool(_SWITCH.search(text.code_of(index))) or text.unwind.starts_in_frame(
            text.function(index)
        )

    def _batch(self, members: dict[int, Summary]) -> Batch:
        text = self.text
        callees: set[int] = set()
        for summary in members.values():
            self._called.update(summary.calls)
            callees.update(summary.calls, summary.jumps)
        free = with_free_spill_slots(text, members, self._called, is_whole_module=False)
        tasks = []
        for index in sorted(members):
            start = text.starts[index]
            text.mark(start, LABELLED)  # code that is not yet decoded may take its address
            interceptor = int(self.entries.get(start, NO_INTERCEPTOR))
            safe = index not in self.reached.unsafe
            tasks.append(FunctionTask(index, safe, index in free, interceptor))
        for callee in callees:
            if callee not in self._overwrites and callee in self.reached.starts:
                code = text.read_some(callee, _FIRST_BLOCK + LONGEST_INSTRUCTION)
                self._overwrites[callee] = overwritten_first(straight_ops(code, _FIRST_BLOCK))
        return Batch(self.variant, tasks, None, self._overwrites)

    def _with_padding(self, index: int) -> range:
        gap = self.text.gap_after(index)
        return range(
            self.text.starts[index], gap.stop if gap and self.text.is_padding(gap) else gap.start
        )

    def _retract(self, state: LazyState, closure: Closure, retractions: bytearray) -> int:
        """Returns the sites that lose their checks."""
        if not closure.late:
            return 0
        lost = 0
        gone = set(state.retracted)
        for index, entry in closure.late:
            function = self._with_padding(index)
            increment = PatchFile(state.increments[function.start])
            edits = edits_in_the_way(increment, function, entry)
            edits = [edit for edit in edits if edit.address not in gone]
            # Its callers follow the ABI, and the heap depends on its edit.
            if edits and function.start not in self.entries:
                gone.update(edit.address for edit in edits)
                retractions += b"".join(map(pack, edits))
                lost += checked_sites(increment, function)
        return lost
