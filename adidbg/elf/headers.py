"""The fixed structures of a 64-bit little-endian ELF file, for every reader and writer of one.

pyelftools' own structures come only with its import, which `probe.py` cannot afford.
"""

import struct

from adidbg.abi.layout import U16, U32, U64, size_of, unpack, unpack_all
from adidbg.lean import Annotated, Iterator, NamedTuple

ELF_MAGIC = b"\x7fELF"
IDENT = ELF_MAGIC + b"\x02\x01"  # 64-bit, little-endian
EM_X86_64, EM_AARCH64 = 62, 183
MACHINES = (EM_X86_64, EM_AARCH64)
ET_EXEC, ET_DYN, ET_CORE = 2, 3, 4
PT_LOAD, PT_DYNAMIC, PT_INTERP, PT_NOTE, PT_GNU_EH_FRAME = 1, 2, 3, 4, 0x6474_E550
PT_TLS, PT_AARCH64_MEMTAG_MTE = 7, 0x7000_0002
PF_X, PF_W, PF_R = 1, 2, 4
SHT_PROGBITS, SHT_SYMTAB, SHT_STRTAB, SHT_RELA, SHT_NOTE, SHT_NOBITS = 1, 2, 3, 4, 7, 8
SHF_ALLOC, SHF_EXECINSTR, SHF_COMPRESSED = 0x2, 0x4, 0x800
STT_OBJECT, STT_FUNC, STT_TLS, STT_GNU_IFUNC = 1, 2, 6, 10

SYMBOL = struct.Struct("<IBxHQQ")  # name, binding and type, section, address, size
DYNAMIC = struct.Struct("<qQ")  # tag, value
NOTE = struct.Struct("<III")  # the sizes of its owner and its data; its type

_NT_GNU_BUILD_ID = 3


class FileHeader(NamedTuple):
    ident: Annotated[bytes, "16s"]
    type: U16
    machine: U16
    version: U32 = 1
    entry: U64 = 0
    segments_at: U64 = 0
    sections_at: U64 = 0
    flags: U32 = 0
    size: U16 = 0
    segment_size: U16 = 0
    segment_count: U16 = 0
    section_size: U16 = 0
    section_count: U16 = 0
    section_names: U16 = 0  # the index of the section that has them


class SegmentHeader(NamedTuple):
    type: U32
    flags: U32
    offset: U64
    address: U64
    physical_address: U64
    size: U64  # in the file
    memory_size: U64
    alignment: U64


class SectionHeader(NamedTuple):
    name: U32 = 0
    type: U32 = 0
    flags: U64 = 0
    address: U64 = 0
    offset: U64 = 0
    size: U64 = 0
    link: U32 = 0
    info: U32 = 0
    alignment: U64 = 0
    entry_size: U64 = 0


FILE_HEADER_SIZE = size_of(FileHeader)
SEGMENT_HEADER_SIZE = size_of(SegmentHeader)
SECTION_HEADER_SIZE = size_of(SectionHeader)


def file_header(
    machine: int, kind: int, segment_count: int, sections_at: int, section_count: int
) -> FileHeader:
    """For a new file, whose segment headers come right after this."""
    return FileHeader(
        IDENT + b"\1",  # the format's version
        kind,
        machine,
        segments_at=FILE_HEADER_SIZE,
        sections_at=sections_at if section_count else 0,
        size=FILE_HEADER_SIZE,
        segment_size=SEGMENT_HEADER_SIZE,
        segment_count=segment_count,
        section_size=SECTION_HEADER_SIZE if section_count else 0,
        section_count=section_count,
    )


def whole(table: bytes, entry_size: int) -> bytes:
    """Without a last entry that is incomplete."""
    return table[: len(table) - len(table) % entry_size]


def segments_in(start: bytes) -> list[SegmentHeader]:
    """As many as the first bytes of a file hold."""
    if len(start) < FILE_HEADER_SIZE:
        return []
    header = unpack(FileHeader, start)
    table = start[header.segments_at :][: header.segment_count * SEGMENT_HEADER_SIZE]
    return list(unpack_all(SegmentHeader, whole(table, SEGMENT_HEADER_SIZE)))


def notes_in(data: bytes) -> Iterator[tuple[bytes, int, bytes]]:
    """The owner, type and data of each note that is complete."""
    at = 0
    while at + NOTE.size <= len(data):
        owner_size, size, kind = NOTE.unpack_from(data, at)
        owner = at + NOTE.size
        start = owner + (owner_size + 3 & ~3)
        if not owner_size or start + size > len(data):
            return
        yield data[owner : owner + owner_size].rstrip(b"\0"), kind, data[start : start + size]
        at = start + (size + 3 & ~3)


def build_id_in(notes: bytes) -> bytes | None:
    found = (data for *name, data in notes_in(notes) if name == [b"GNU", _NT_GNU_BUILD_ID])
    return next(found, None)
