"""Lays out the tables of a patch as the bytes of its file."""

from typing import Final

from adidbg.abi.layout import pack, size_of
from adidbg.abi.patch import (
    PATCH_MAGIC,
    Edit,
    FunctionExtent,
    PatchHeader,
    PatchRegion,
    Row,
    Shortcut,
    Undo,
)
from adidbg.patch.file import checksum, sum_of_words

FILE_ALIGNMENT: Final = 4096  # of stubs that are mapped from the file
_HEADER_SIZE: Final = size_of(PatchHeader)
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


def file_parts(tables: Tables, note: str, stubs_alignment: int, **fields: int) -> Parts:
    """`fields` are those of the header that the tables do not decide."""
    parts: Parts = []
    size = _HEADER_SIZE

    def append(table: bytes | bytearray, alignment: int = 8) -> int:
        nonlocal size
        if size % alignment:
            parts.append(bytes(-size % alignment))
            size += len(parts[-1])
        if table:
            parts.append(table)
            size += len(table)
        return size - len(table)

    fields["note"] = append(note.encode(errors="replace") + b"\0")
    for name, count, record_size in _COUNTED:
        table = getattr(tables, name)
        fields[name], fields[count] = append(table), len(table) // record_size
    fields["frame_index"] = append(tables.frame_index) if tables.frame_index else 0
    fields["stubs"] = append(tables.hot, stubs_alignment)
    append(tables.cold)
    fields["stubs_size"] = size - fields["stubs"]
    fields.setdefault("cold", fields["stubs_size"] - len(tables.cold))
    fields["stubs_address"] = fields.get("stubs_address", 0) % (1 << 64)
    header = PatchHeader(magic=PATCH_MAGIC, checksum=0, file_size=append(b""), **fields)
    # Every table starts on a word, so they can be summed apart.
    summed = [b"".join(parts)] if size < 4 * FILE_ALIGNMENT else parts
    total = checksum(pack(header)) + sum(map(sum_of_words, summed))
    return [pack(header._replace(checksum=total % (1 << 64))), *parts]
