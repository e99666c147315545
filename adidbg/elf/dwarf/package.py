"""Finds a unit in a `.dwp` file, into which a packager has merged the `.dwo` files of a module."""

import struct

from adidbg.elf.sections import Sections

_HEADER = struct.Struct("<HxxIII")  # the version; the numbers of columns, rows and slots
# The section that each column stands for. Version 2 is GNU's, for DWARF 4.
_COLUMNS = {
    2: {1: "info", 3: "abbrev", 4: "line", 5: "loc", 6: "str_offsets"},
    5: {1: "info", 3: "abbrev", 4: "line", 5: "loclists", 6: "str_offsets", 8: "rnglists"},
}


def contributions(package: Sections, split_id: int) -> dict[str, slice] | None:
    """A unit's part of each section, which is what its own `.dwo` file had."""
    index = package[".debug_cu_index"]
    if not index:
        return None
    version, columns, rows, slots = _HEADER.unpack_from(index)
    ids = struct.unpack_from(f"<{slots}Q", index, _HEADER.size)
    if not split_id or split_id not in ids:
        return None
    (row,) = struct.unpack_from("<I", index, _HEADER.size + 8 * slots + 4 * ids.index(split_id))
    table = _HEADER.size + 12 * slots
    kinds, starts, sizes = (
        struct.unpack_from(f"<{columns}I", index, table + 4 * columns * line)
        for line in (0, row, rows + row)
    )
    return {
        _COLUMNS[version][kind]: slice(start, start + size)
        for kind, start, size in zip(kinds, starts, sizes, strict=True)
        if kind in _COLUMNS[version]
    }
