"""Reads the address ranges of entries and units: range lists and .debug_aranges."""

import struct
from collections.abc import Iterator
from functools import partial

from adidbg.elf.dwarf.codes import At, Form, RangeEntry
from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, Cursor, fixed, initial_length
from adidbg.elf.dwarf.units import DebugInfo, Entry, Unit

_PAIR = struct.Struct("<QQ")
_NEW_BASE = (1 << 64) - 1


def code_ranges(entry: Entry) -> list[tuple[int, int]]:
    """Half-open ranges, without those of code that the linker discarded."""
    is_code = entry.unit.linked.info.sections.is_code
    return [(start, end) for start, end in _ranges(entry) if start < end and is_code(start)]


def listed_unit_ranges(info: DebugInfo) -> Iterator[tuple[int, int, int]]:
    """The start, end and unit offset of each range in `.debug_aranges`."""
    data, table = info.section("aranges"), 0
    while table < len(data):
        at, end, offset_size = initial_length(data, table)
        unit = fixed(data, at + 2, offset_size)
        at += 4 + offset_size
        at += (table - at) % _PAIR.size
        for start, length in _PAIR.iter_unpack(data[at:end]):
            if length and info.sections.is_code(start):
                yield start, start + length, unit
        table = end


def _ranges(entry: Entry) -> Iterator[tuple[int, int]]:
    unit = entry.unit
    if At.RANGES in entry.values:
        form, offset = entry.values[At.RANGES]
        base = unit.linked.root.address(At.LOW_PC) or 0
        if unit.version < 5:
            if unit is not unit.linked:
                offset += unit.linked.root.number(At.GNU_RANGES_BASE) or 0
            yield from _pairs(unit.linked.info.section("ranges"), offset, base)
            return
        if form == Form.RNGLISTX:
            size = unit.offset_size
            after_header = 2 * size + 4
            table = unit.root.number(At.RNGLISTS_BASE) or after_header
            offset = table + fixed(unit.info.section("rnglists"), table + offset * size, size)
        yield from _range_list(unit, offset, base)
    elif (start := entry.address(At.LOW_PC)) is not None:
        yield start, entry.address(At.HIGH_PC) or start + (entry.number(At.HIGH_PC) or 0)


def _pairs(data: bytes, offset: int, base: int) -> Iterator[tuple[int, int]]:
    for at in range(offset, len(data), _PAIR.size):
        start, end = _PAIR.unpack_from(data, at)
        if start == end == 0:
            return
        if start == _NEW_BASE:
            base = end
        else:
            yield base + start, base + end


def _range_list(unit: Unit, at: int, base: int) -> Iterator[tuple[int, int]]:
    cursor = Cursor(unit.info.section("rnglists"), at)
    number, address = cursor.uleb, partial(cursor.fixed, ADDRESS_SIZE)
    discarded = False

    def indexed() -> int:
        return unit.indexed_address(number())

    while (kind := number()) != RangeEntry.END_OF_LIST:
        if kind == RangeEntry.OFFSET_PAIR:
            start, end = base + number(), base + number()
            if not discarded:
                yield start, end
        elif kind in (RangeEntry.BASE_ADDRESS, RangeEntry.BASE_ADDRESSX):
            base = address() if kind == RangeEntry.BASE_ADDRESS else indexed()
            discarded = base == 0
        elif kind in (RangeEntry.START_LENGTH, RangeEntry.STARTX_LENGTH):
            start = address() if kind == RangeEntry.START_LENGTH else indexed()
            yield start, start + number()
        elif kind == RangeEntry.START_END:
            yield address(), address()
        elif kind == RangeEntry.STARTX_ENDX:
            yield indexed(), indexed()
        else:
            raise ValueError(f"range list entry of kind {kind}")
