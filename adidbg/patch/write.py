"""Lays out the tables of a patch as the bytes of its file."""

from typing import Final

from adidbg.abi.layout import codec, size_of
from adidbg.abi.patch import (
    PATCH_ADDRESSES,
    PATCH_MAGIC,
    Edit,
    FunctionExtent,
    PatchHeader,
    PatchRegion,
    Row,
    Shortcut,
    Undo,
)
from adidbg.elf.elffile import ElfFile
from adidbg.patch.file import checksum, sum_of_words

FILE_ALIGNMENT: Final = 4096  # of stubs that are mapped from the file
_HEADER_SIZE: Final = size_of(PatchHeader)
_HEADER_FIELDS: Final = list(PatchHeader._fields)
_pack_header: Final = codec(PatchHeader).pack
_CHECKSUM: Final = _HEADER_FIELDS.index("checksum")
_COUNTED: Final = (
    ("edits", "edit_count", size_of(Edit)),
    ("fixups", "fixup_count", 4),
    ("rows", "row_count", size_of(Row)),
    ("regions", "region_count", size_of(PatchRegion)),
    ("shortcuts", "shortcut_count", size_of(Shortcut)),
    ("undos", "undo_count", size_of(Undo)),
    ("functions", "function_count", size_of(FunctionExtent)),
    ("retractions", "retraction_count", size_of(Edit)),
)

Parts = list[bytes | bytearray]  # of a file, which is too large to copy lightly


class Tables:
    """See PatchHeader."""

    def __init__(self) -> None:
        self.hot = bytearray()
        self.cold = bytearray()
        self.edits = bytearray()
        self.fixups = bytearray()
        self.rows = bytearray()
        self.regions = bytearray()
        self.shortcuts = bytearray()
        self.undos = bytearray()
        self.functions = bytearray()
        self.retractions = bytearray()
        self.frame_index = b""


class _Layout:
    """What follows the header."""

    def __init__(self) -> None:
        self.parts: Parts = []
        self.size = _HEADER_SIZE

    def append(self, table: bytes | bytearray, alignment: int = 8) -> int:
        """Returns its offset."""
        if padding := -self.size % alignment:
            self.parts.append(bytes(padding))
        offset = self.size + padding
        self.size = offset + len(table)
        if self.size > offset:
            self.parts.append(table)
        return offset


def fill_column(records: bytearray, offset: int, column: bytes, count: int) -> None:
    """Sets one field of each of so many records."""
    width, size = len(column) // count, len(records) // count
    for at in range(width):
        records[offset + at :: size] = column[at::width]


def file_parts(tables: Tables, note: str, stubs_alignment: int, **fields: int) -> Parts:
    """`fields` are those of the header that the tables do not decide."""
    file = _Layout()
    fields["note"] = file.append(note.encode(errors="replace") + b"\0")
    for name, count, record_size in _COUNTED:
        table: bytearray = getattr(tables, name)
        fields[name], fields[count] = file.append(table), len(table) // record_size
    fields["frame_index"] = file.append(tables.frame_index) if tables.frame_index else 0
    fields["stubs"] = file.append(tables.hot, stubs_alignment)
    file.append(tables.cold)
    fields["stubs_size"] = file.size - fields["stubs"]
    fields.setdefault("cold", fields["stubs_size"] - len(tables.cold))
    fields["stubs_address"] = fields.get("stubs_address", 0) % (1 << 64)
    fields["magic"], fields["file_size"] = PATCH_MAGIC, file.append(b"")
    # A lazy patch has thousands of headers, and a PatchHeader would take longer than its tables.
    header = [fields.pop(name, 0) for name in _HEADER_FIELDS]
    assert not fields
    if file.size < 16 * FILE_ALIGNMENT:
        total = checksum(b"".join([_pack_header(*header), *file.parts]))
    else:  # every table starts on a word, so they can be summed apart
        total = checksum(_pack_header(*header)) + sum(map(sum_of_words, file.parts))
    header[_CHECKSUM] = total % (1 << 64)
    return [_pack_header(*header), *file.parts]


def origin_of(image: ElfFile) -> int:
    """What the addresses in its patch count from."""
    return image.start - image.start % PATCH_ADDRESSES
