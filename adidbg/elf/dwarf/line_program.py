"""Runs the programs in `.debug_line`, which encode a table from addresses to source lines."""

import os
from collections.abc import Iterator

from adidbg.elf.dwarf.codes import At, ExtendedLineOp, LineContent, LineOp
from adidbg.elf.dwarf.encoding import fixed, form_sizes, initial_length, read_form, sleb, uleb
from adidbg.elf.dwarf.units import Unit
from adidbg.elf.sections import c_string

# Address, file number, line, is_stmt, prologue_end. A tuple, because there are millions.
Row = tuple[int, int, int, bool, bool]


class LineProgram:
    def __init__(self, data: bytes, offset: int) -> None:
        self._data = data
        at, self._end, self._offset_size = initial_length(data, offset)
        self._version = fixed(data, at, 2)
        if not 2 <= self._version <= 5:
            raise ValueError(f"line table version {self._version}")
        at += 4 if self._version == 5 else 2
        self._start = at + self._offset_size + fixed(data, at, self._offset_size)
        at += self._offset_size
        self._address_unit = data[at]
        at += 2 if self._version >= 4 else 1
        self._default_is_stmt = bool(data[at])
        self._line_base = int.from_bytes(data[at + 1 : at + 2], "little", signed=True)
        self._line_range, self._first_special = data[at + 2 : at + 4]
        self._operand_counts = data[at + 3 : at + 3 + self._first_special]  # indexed from 1
        self._tables = at + 3 + self._first_special

    def sequences(self) -> Iterator[tuple[list[Row], int]]:
        """Each run of contiguous code: its rows, and the address after its last instruction."""
        data, at, end = self._data, self._start, self._end
        first_special, unit = self._first_special, self._address_unit
        line_base, line_range = self._line_base, self._line_range
        rows: list[Row] = []
        address, file, line, is_stmt, prologue_end = 0, 1, 1, self._default_is_stmt, False
        while at < end:
            op = data[at]
            at += 1
            if op >= first_special:
                op -= first_special
                address += op // line_range * unit
                line += line_base + op % line_range
                rows.append((address, file, line, is_stmt, prologue_end))
                prologue_end = False
            elif op == LineOp.SET_COLUMN:
                while data[at] >= 0x80:
                    at += 1
                at += 1
            elif op == LineOp.NEGATE_STMT:
                is_stmt = not is_stmt
            elif op == LineOp.COPY:
                rows.append((address, file, line, is_stmt, prologue_end))
                prologue_end = False
            elif op == LineOp.ADVANCE_LINE:
                step, at = sleb(data, at)
                line += step
            elif op == LineOp.SET_FILE:
                file, at = uleb(data, at)
            elif op == LineOp.EXTENDED:
                size, at = uleb(data, at)
                if data[at] == ExtendedLineOp.SET_ADDRESS:
                    address = fixed(data, at + 1, size - 1)
                elif data[at] == ExtendedLineOp.END_SEQUENCE:
                    if rows:
                        yield rows, address
                    rows = []
                    address, file, line = 0, 1, 1
                    is_stmt, prologue_end = self._default_is_stmt, False
                at += size
            elif op == LineOp.CONST_ADD_PC:
                address += (255 - first_special) // line_range * unit
            elif op == LineOp.ADVANCE_PC:
                step, at = uleb(data, at)
                address += step * unit
            elif op == LineOp.FIXED_ADVANCE_PC:
                address += fixed(data, at, 2)
                at += 2
            elif op == LineOp.SET_PROLOGUE_END:
                prologue_end = True
            else:
                for _ in range(self._operand_counts[op]):
                    at = uleb(data, at)[1]

    def files(self, unit: Unit) -> dict[int, str]:
        """Paths by file number, as the compiler spelled them."""
        comp_dir = unit.root.string(At.COMP_DIR) or ""
        if self._version == 5:
            directory_table, at = self._described_table(unit, self._tables)
            file_table, _ = self._described_table(unit, at)
            comp_dir, *others = (name for name, _ in directory_table)
        else:
            others, file_table = self._old_tables()
        directories = [comp_dir, *(os.path.join(comp_dir, directory) for directory in others)]
        return {
            number: os.path.join(directories[directory], name)
            for number, (name, directory) in enumerate(file_table, 0 if self._version == 5 else 1)
        }

    def _old_tables(self) -> tuple[list[str], list[tuple[str, int]]]:
        data, at = self._data, self._tables
        directories, files = [], []
        while data[at]:
            directories.append(c_string(data, at))
            at = data.index(0, at) + 1
        at += 1
        while data[at]:
            name = c_string(data, at)
            directory, at = uleb(data, data.index(0, at) + 1)
            _time, at = uleb(data, at)
            _size, at = uleb(data, at)
            files.append((name, directory))
        return directories, files

    def _described_table(self, unit: Unit, at: int) -> tuple[list[tuple[str, int]], int]:
        data, sizes = self._data, form_sizes(self._version, self._offset_size)
        columns = []
        column_count, at = data[at], at + 1
        for _ in range(column_count):
            content, at = uleb(data, at)
            form, at = uleb(data, at)
            columns.append((content, form))
        count, at = uleb(data, at)
        if count > min(self._start, len(data)) - at:
            raise ValueError("more files than bytes")
        table = []
        for _ in range(count):
            name, directory = "", 0
            for content, form in columns:
                value, at = read_form(data, at, form, sizes)
                if content == LineContent.PATH:
                    name = unit.string(form, value, data)
                elif content == LineContent.DIRECTORY_INDEX:
                    directory = value
            table.append((name, directory))
        return table, at
