"""Proves which of a module's words are instructions. Constants may lie anywhere among them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Final

from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.decode import SIZE, top_bytes
from adidbg.arch.aarch64.encode import NOP
from adidbg.elf.debugfile import debug_sections
from adidbg.elf.eh_frame.debug_frame import frame_programs
from adidbg.elf.eh_frame.tables import Fde, UnwindTables
from adidbg.elf.sections import Sections
from adidbg.elf.symbols import Symbols
from adidbg.patch.aarch64.instructions import Instructions, both, members
from adidbg.patch.unchecked import is_go

_NOT: Final = bytes((1, 0)) + bytes(254)
_UNALLOCATED: Final = top_bytes(decode.is_unallocated)
_ALLOCATED: Final = _UNALLOCATED.translate(_NOT)
_ADRP: Final = top_bytes(decode.is_adrp)
_NEAR_REFERENCES: Final = top_bytes(decode.is_adr, decode.is_literal_load)
_LONGER_THAN_CHANCE: Final = 48  # of random words, so many are all allocated once in 6,000
_LONGEST_START: Final = 16  # instructions of _start before its call
_PAGE: Final = 4096  # of `adrp`


def _series(mask: bytes | bytearray) -> list[range]:
    found, end = [], 0
    while (start := mask.find(1, end)) >= 0:
        end = mask.find(0, start)
        end = len(mask) if end < 0 else end
        found.append(range(start, end))
    return found


def _fill(mask: bytearray, indices: range, value: int) -> None:
    if indices:
        mask[indices.start : indices.stop] = bytes((value,)) * len(indices)


def _looks_like_code(words: list[int]) -> bool:
    """Linkers leave unused veneers for errata, each of an instruction and a jump."""
    ends = list(map(decode.is_jump, words))
    if not words or (ends[-1] and all(map(any, pairwise(ends)))):
        return False
    return len(words) >= _LONGER_THAN_CHANCE or ends[-1] or decode.is_return(words[-1])


class Code:
    """`proven` is the mask of the instructions. Positions are indices, as in Instructions.

    A function that unwind tables or a symbol bound is code throughout, unless there is a sign of
    data in it. There, and outside all functions, only what control is seen to reach is.
    """

    def __init__(self, instructions: Instructions) -> None:
        self._instructions = instructions
        self._words = instructions.words
        self._image = instructions.image
        self.unwind = UnwindTables(self._image)
        self.functions: list[range] = []  # in order
        self._starts: list[int] = []
        self.proven = bytearray(len(instructions))
        self._data = bytearray(len(instructions))  # known to be
        self._taken: set[int] = set()  # code computes their addresses

        extents = self.unwind.extents()
        self._add_functions(map(instructions.indices, extents.starts, extents.ends))
        self._areas = self._code_areas()
        entries = [] if is_go(self._image) else self._add_functions_without_tables()
        self._mark_mapped_data()
        self._note_references(self.proven)
        entries += self._withdraw_doubtful_functions()
        if not is_go(self._image):
            entries += self._targets_of_proven_code()
        self._follow_with_care(entries)

    def function_at(self, index: int) -> range | None:
        count = bisect_right(self._starts, index)
        return self.functions[count - 1] if count and index in self.functions[count - 1] else None

    def fde_at(self, index: int) -> Fde | None:
        return self.unwind.function_at(self._instructions.address(index))

    def outside(self) -> list[range]:
        """The parts of the code areas that are in no function."""
        areas = self._areas.copy()
        for function in self.functions:
            _fill(areas, function, 0)
        return _series(areas)

    def likely(self) -> bytearray:
        """The mask of what is not proven, and yet looks like code."""
        allocated = self._instructions.of_class(_ALLOCATED)
        mask = both(both(self._gaps(), self._data.translate(_NOT)), allocated)
        for series in _series(mask):
            words = [word for word in self._words[series.start : series.stop] if word != NOP]
            if not _looks_like_code(words):
                _fill(mask, series, 0)
        return mask

    def _gaps(self) -> bytearray:
        return both(self._areas, self.proven.translate(_NOT))

    def _add_functions(self, extents: Iterable[range]) -> None:
        """Of those that overlap, the earlier ones count."""
        for extent in extents:
            if extent and self.proven.find(1, extent.start, extent.stop) < 0:
                _fill(self.proven, extent, 1)
                self.functions.append(extent)
        self.functions.sort(key=lambda function: function.start)
        self._starts = [function.start for function in self.functions]

    def _code_areas(self) -> bytearray:
        """Without the constants that share the code's segment, and without the PLT."""
        instructions, image = self._instructions, self._image
        areas = bytearray(len(instructions))
        for section in image.code_sections:
            _fill(areas, instructions.indices(section.start, section.stop), 1)
        if not image.code_sections:
            first, end = 0, len(areas)
            if self.functions:
                first, end = self.functions[0].start, self.functions[-1].stop
            _fill(areas, range(first, end), 1)
        for plt in filter(None, map(image.loaded_section, (".plt", ".iplt"))):
            _fill(areas, instructions.indices(plt.start, plt.stop), 0)
        return areas

    def _add_functions_without_tables(self) -> list[int]:
        """From .debug_frame and symbols. Returns the entries of others."""
        instructions, image = self._instructions, self._image
        gaps = [
            instructions.addresses(gap)
            for gap in _series(self._gaps())
            if self._words[gap.start : gap.stop].count(NOP) < len(gap)
        ]
        if not gaps:
            return []
        module = Sections(image.path, image.data)
        is_complete = ".symtab" in module and ".debug_frame" in module
        debug = module if is_complete else debug_sections(module)
        starts = [gap.start for gap in gaps]
        programs = {
            program.start: program
            for program in frame_programs(module[".debug_frame"] or debug[".debug_frame"])
            if program.start in (gap := gaps[bisect_right(starts, program.start) - 1])
            and program.end <= gap.stop
        }
        described = self.unwind.add(sorted(programs.values()))
        symbols = [extent for _, extent in Symbols(module, debug).functions_in(gaps)]
        symbols.sort(key=len, reverse=True)
        self._add_functions(map(instructions.indices, described.starts, described.ends))
        self._add_functions(instructions.indices(each.start, each.stop) for each in symbols)
        entries = [*(each.start for each in symbols), *self._loader_entries()]
        return [instructions.index(entry) for entry in entries if entry % SIZE == 0]

    def _loader_entries(self) -> Iterator[int]:
        """The addresses that the loader and the C library call."""
        instructions, image = self._instructions, self._image
        yield from image.constructors_and_destructors()
        if not image.has_import("__libc_start_main"):
            return
        yield image.entry
        for at in instructions.indices(image.entry, image.entry + SIZE * _LONGEST_START):
            word = self._words[at]
            if decode.is_branch(word):
                return
            if (decode.is_adrp(word) or decode.is_adr(word)) and decode.destination(word) == 0:
                for main in instructions.references(at, 1):
                    if not main:
                        yield main.start
                    elif image.pic:
                        yield image.relative_pointers().get(main.start, 0)
                    else:
                        yield int.from_bytes(image.read_some(main.start, 8), "little")

    def _mark_mapped_data(self) -> None:
        """An assembler puts the symbol $d before data, and $x before instructions.

        It takes instructions that are given as numbers for data too, as are all of LuaJIT's
        interpreter's. So $d does not count at the start of a function that has unwind rules.
        """
        instructions = self._instructions

        def marks(prefix: bytes) -> list[int]:
            symbols = self._image.static_symbols((prefix + b"\0", prefix + b"."))
            found = (instructions.index(symbol.address) for symbol in symbols)
            return sorted(at for at in found if 0 <= at < len(instructions) and self._areas[at])

        data = [at for at in marks(b"$d") if not self._starts_described_function(at)]
        ends = sorted((*marks(b"$x"), *self._starts, len(instructions))) if data else []
        for start in data:
            _fill(self._data, range(start, ends[bisect_left(ends, start + 1)]), 1)

    def _starts_described_function(self, at: int) -> bool:
        function = self.function_at(at)
        return function is not None and function.start == at and self.fde_at(at) is not None

    def _note_references(self, mask: bytes | bytearray) -> None:
        """Those that these instructions make to the code areas."""
        instructions, words = self._instructions, self._words
        low = instructions.address(self._areas.find(1)) - _PAGE
        high = instructions.address(self._areas.rfind(1))
        sources = members(both(instructions.of_class(_NEAR_REFERENCES), mask))
        sources += (
            at
            for at in members(both(instructions.of_class(_ADRP), mask))
            if low < decode.computed_address(words[at], instructions.start + SIZE * at) <= high
        )
        for at in sources:
            for bytes_read in instructions.references(at):
                first = bytes_read.start & -SIZE
                _fill(self._data, instructions.indices(first, bytes_read.stop + SIZE - 1), 1)
                if not bytes_read and not self._stands_for_adrp(at, bytes_read.start):
                    self._taken.add(instructions.index(first))

    def _stands_for_adrp(self, at: int, target: int) -> bool:
        """Linkers make that change at a page's end, for an erratum of the Cortex-A53."""
        return target % _PAGE == 0 and self._instructions.address(at) % _PAGE >= _PAGE - 2 * SIZE

    def _withdraw_doubtful_functions(self) -> list[int]:
        """Returns their entries."""
        signs = members(both(self._instructions.of_class(_UNALLOCATED), self.proven))
        signs += members(both(self._data, self.proven))
        doubtful = set(filter(None, map(self.function_at, signs)))
        labelled = {
            function
            for at in self._taken
            if (function := self.function_at(at)) and at != function.start
        }
        # Where there is an indirect jump, such an address is a label.
        doubtful.update(
            function
            for function in labelled
            if not any(map(decode.is_indirect_jump, self._words[function.start : function.stop]))
        )
        entries: list[int] = []
        for function in doubtful:
            _fill(self.proven, function, 0)
            fde = self.fde_at(function.start)
            pads = self.unwind.landing_pads(fde) if fde else []
            entries += (function.start, *map(self._instructions.index, pads))
        return entries

    def _targets_of_proven_code(self) -> list[int]:
        gaps = self._gaps()
        targets = self._instructions.branch_targets(self.proven, (decode.CALLS, decode.JUMPS))
        return [at for at in targets if 0 <= at < len(gaps) and gaps[at]]

    def _follow_with_care(self, entries: list[int]) -> None:
        """Data may follow a call that never returns, so a trial finds what is read."""
        if entries:
            self._note_references(self._reached_from(entries))
            for series in _series(self._reached_from(entries)):
                _fill(self.proven, series, 1)
        self.proven = both(self.proven, self._data.translate(_NOT))

    def _reached_from(self, entries: list[int]) -> bytearray:
        words, reached = self._words, bytearray(len(self._words))
        unknown = both(self._gaps(), self._data.translate(_NOT))
        pending = entries.copy()
        while pending:
            at = pending.pop()
            while 0 <= at < len(words) and unknown[at] and not reached[at]:
                word = words[at]
                if decode.is_unallocated(word):
                    break
                reached[at] = 1
                if (distance := decode.branch_distance(word)) is not None:
                    pending.append(at + distance)
                at += 1
                if decode.ends_flow(word) or (decode.is_call(word) and self._may_be_data(at)):
                    break
        return reached

    def _may_be_data(self, at: int) -> bool:
        while at < len(self._words) and self._words[at] == NOP and at not in self._taken:
            at += 1
        return at in self._taken
