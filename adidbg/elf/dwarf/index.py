"""Finds the compilation unit and the line of an address, reading no other unit if possible."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

from adidbg.elf.debugfile import find_packages, find_supplement, split_unit_paths, supplement_id
from adidbg.elf.debuginfod import fetch_debug_file
from adidbg.elf.dwarf.codes import At
from adidbg.elf.dwarf.line_program import LineProgram
from adidbg.elf.dwarf.package import contributions
from adidbg.elf.dwarf.ranges import code_ranges, listed_unit_ranges
from adidbg.elf.dwarf.units import DebugInfo, Entry, Unit
from adidbg.elf.intervals import Intervals
from adidbg.elf.sections import DAMAGE, Sections


class UnitSource:
    """One compilation's line table and entries."""

    def __init__(self, unit: Unit, debug_dirs: Sequence[str], packages: Sequence[Sections]) -> None:
        self._unit = unit
        self._packages = packages
        self._debug_dirs = debug_dirs
        self.files: dict[int, str] = {}
        sequences = []
        with suppress(*DAMAGE):
            program = LineProgram(unit.info.section("line"), unit.root.values[At.STMT_LIST][1])
            self.files = program.files(unit)
            for rows, end in program.sequences():
                if unit.info.sections.is_code(rows[0][0]):
                    sequences.append((rows[0][0], end, rows))
        self._sequences = Intervals(sequences)

    def position(self, address: int) -> tuple[str | None, int | None]:
        for rows in self._sequences.covering(address):
            _, file, line, _, _ = rows[bisect_right(rows, address, key=lambda row: row[0]) - 1]
            return self.files.get(file), line
        return None, None

    @cached_property
    def entries(self) -> Unit:
        """The unit itself, or the one that -gsplit-dwarf moved its entries to."""
        skeleton = self._unit
        name = skeleton.root.string(At.DWO_NAME) or skeleton.root.string(At.GNU_DWO_NAME)
        for info in self._split_files(name) if name else ():
            for unit in map(info.unit, info.unit_offsets):
                if unit.split_id == skeleton.split_id:
                    return unit
        return skeleton

    def _split_files(self, name: str) -> Iterator[DebugInfo]:
        skeleton = self._unit
        for package in self._packages:
            with suppress(*DAMAGE):
                if parts := contributions(package, skeleton.split_id or 0):
                    yield DebugInfo(package, skeleton=skeleton, parts=parts)
        recorded = os.path.join(skeleton.root.string(At.COMP_DIR) or "", name)
        for path in split_unit_paths(skeleton.info.sections, recorded, self._debug_dirs):
            yield DebugInfo(Sections(path), skeleton=skeleton)


def _occurrences(data: bytes, needle: bytes) -> Iterator[int]:
    at = -1
    while (at := data.find(needle, at + 1)) >= 0:
        yield at


class UnitIndex:
    def __init__(self, module: Sections, debug: Sections, debug_dirs: Sequence[str]) -> None:
        supplement = find_supplement(debug, debug_dirs) or fetch_debug_file(supplement_id(debug))
        self._packages = find_packages(module, debug, debug_dirs)
        self._info = DebugInfo(debug, DebugInfo(supplement) if supplement else None)
        self._debug_dirs = debug_dirs
        self._sources: dict[int, UnitSource] = {}
        listed: list[tuple[int, int, int]] = []
        with suppress(*DAMAGE):
            listed += listed_unit_ranges(self._info)
        self._listed = Intervals(listed)
        self._listed_units = {unit for _, _, unit in listed}

    def source_at(self, address: int) -> UnitSource | None:
        for offset in self._listed.covering(address):
            return self._source(offset)
        return next(map(self._source, self._unlisted.covering(address)), None)

    def mentioning(self, address: int) -> Iterator[Unit]:
        """The units that may describe the data at an address. No table lists those, so this looks
        for the address itself: among the entries, or in the table that they index."""
        needle, offsets = address.to_bytes(8, "little"), self._info.unit_offsets
        for at in _occurrences(self._info.section("info"), needle):
            yield self._info.unit(offsets[bisect_right(offsets, at) - 1])
        for at in _occurrences(self._info.section("addr"), needle):
            if before := bisect_right(self._address_tables, (at, 1 << 64)):
                yield self._source(self._address_tables[before - 1][1]).entries

    def naming(self, name: str, fits: Callable[[Entry], bool]) -> Iterator[Unit]:
        """The units that may have an entry of this name that `fits`, found in the same way."""
        info, offsets, text = self._info, self._info.unit_offsets, os.fsencode(name) + b"\0"
        needles = [at.to_bytes(4, "little") for at in _occurrences(info.section("str"), text)]
        # gcc leaves a short name in its entry, and puts any first, after a code of 1 or 2 bytes.
        for needle in needles + [text] * (len(text) <= 4):
            for at in _occurrences(info.section("info"), needle):
                unit = info.unit(offsets[bisect_right(offsets, at) - 1])
                for start in (at - 1, at - 2):
                    with suppress(*DAMAGE):
                        if fits(unit.entry(start)):
                            yield unit
            for at in _occurrences(info.section("str_offsets"), needle):
                if before := bisect_right(self._string_tables, (at, 1 << 64)):
                    yield info.unit(self._string_tables[before - 1][1])

    @cached_property
    def _address_tables(self) -> list[tuple[int, int]]:
        return self._tables(At.ADDR_BASE, At.GNU_ADDR_BASE)

    @cached_property
    def _string_tables(self) -> list[tuple[int, int]]:
        return self._tables(At.STR_OFFSETS_BASE)

    def _tables(self, *names: int) -> list[tuple[int, int]]:
        """Where each unit's part of a section starts, and the unit."""
        units = map(self._info.unit, self._info.unit_offsets)
        return sorted(
            (u.root.values[n][1], u.offset) for u in units for n in names if n in u.root.values
        )

    def _source(self, offset: int) -> UnitSource:
        if offset not in self._sources:
            self._sources[offset] = UnitSource(
                self._info.unit(offset), self._debug_dirs, self._packages
            )
        return self._sources[offset]

    @cached_property
    def _unlisted(self) -> Intervals[int]:
        """clang writes no `.debug_aranges`, and its units may be linked with gcc's."""
        spans: list[tuple[int, int, int]] = []
        for offset in self._info.unit_offsets:
            if offset not in self._listed_units:
                with suppress(*DAMAGE):
                    ranges = code_ranges(self._info.unit(offset).root)
                    spans += ((start, end, offset) for start, end in ranges)
        return Intervals(spans)
