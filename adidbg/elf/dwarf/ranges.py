"""Reads address ranges: lists of ranges, lists of locations, and .debug_aranges."""

import struct
from collections.abc import Iterator

from adidbg.elf.dwarf.codes import At, Form, ListEntry
from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, Cursor, fixed, initial_length
from adidbg.elf.dwarf.units import DebugInfo, Entry, Unit

_PAIR = struct.Struct("<QQ")
_NEW_BASE = (1 << 64) - 1
_Entries = Iterator[tuple[int, int, bytes]]  # start, end and expression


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
    if At.RANGES in entry.values:
        for first, end, _ in read_list(entry.unit, *entry.values[At.RANGES], locations=False):
            yield first, end
    elif (start := entry.address(At.LOW_PC)) is not None:
        yield start, entry.address(At.HIGH_PC) or start + (entry.number(At.HIGH_PC) or 0)


def read_list(unit: Unit, form: int, at: int, *, locations: bool) -> _Entries:
    """The list that an attribute leads to. Only one of locations has expressions."""
    base = unit.linked.root.address(At.LOW_PC) or 0
    if unit.version < 5:
        if unit is not unit.linked:
            at += unit.linked.root.number(At.GNU_RANGES_BASE) or 0
        data = unit.linked.info.section("loc" if locations else "ranges")
        return _old_entries(Cursor(data, at), base, locations)
    data = unit.info.section("loclists" if locations else "rnglists")
    if form in (Form.RNGLISTX, Form.LOCLISTX):
        size = unit.offset_size
        after_header = 2 * size + 4
        table = unit.root.number(At.LOCLISTS_BASE if locations else At.RNGLISTS_BASE)
        table = table or after_header
        at = table + fixed(data, table + at * size, size)
    return _entries(unit, Cursor(data, at), base, locations)


def _old_entries(cursor: Cursor, base: int, locations: bool) -> _Entries:
    while cursor.at < len(cursor.data) and any(pair := _PAIR.unpack_from(cursor.data, cursor.at)):
        cursor.at += _PAIR.size
        if pair[0] == _NEW_BASE:
            base = pair[1]
        else:
            yield base + pair[0], base + pair[1], cursor.take(cursor.fixed(2) if locations else 0)


def _entries(unit: Unit, cursor: Cursor, base: int, locations: bool) -> _Entries:
    number, discarded = cursor.uleb, False

    def address(indexed: bool) -> int:
        return unit.indexed_address(number()) if indexed else cursor.fixed(ADDRESS_SIZE)

    while (kind := number()) != ListEntry.END:
        kind += kind >= ListEntry.DEFAULT and not locations
        if kind in (ListEntry.BASE, ListEntry.BASE_X):
            base = address(kind == ListEntry.BASE_X)
            discarded = base == 0 and not locations
            continue
        if kind == ListEntry.OFFSETS:
            start, end = base + number(), base + number()
        elif kind in (ListEntry.START_LENGTH, ListEntry.X_LENGTH):
            start = address(kind == ListEntry.X_LENGTH)
            end = start + number()
        elif kind in (ListEntry.START_END, ListEntry.X_X):
            start, end = address(kind == ListEntry.X_X), address(kind == ListEntry.X_X)
        elif kind == ListEntry.DEFAULT:
            start, end = 0, 1 << 64
        elif locations:
            return  # such as gcc's views
        else:
            raise ValueError("unknown kind of range list entry")
        if not (discarded and kind == ListEntry.OFFSETS):
            yield start, end, cursor.block() if locations else b""
