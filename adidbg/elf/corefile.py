"""Reads and writes core files: their notes, and where in the file each piece of memory is.

A small core's segments take 22 ms here and 88 ms with pyelftools, which also gives up on a file
that is truncated.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.layout import pack, unpack, unpack_all
from adidbg.elf.headers import (
    ELF_MAGIC,
    ET_CORE,
    FILE_HEADER_SIZE,
    IDENT,
    MACHINES,
    PF_R,
    PT_AARCH64_MEMTAG_MTE,
    PT_LOAD,
    PT_NOTE,
    SECTION_HEADER_SIZE,
    SEGMENT_HEADER_SIZE,
    FileHeader,
    SectionHeader,
    SegmentHeader,
    file_header,
)
from adidbg.elf.notes import ElfNote, pack_notes, read_notes
from adidbg.errors import BadElf
from adidbg.target import MIN_PAGE

TAGGED_PER_BYTE = 32  # bytes of memory to each byte of its tags

_PN_XNUM = 0xFFFF  # from so many segments on, the first section header has their number
_MAX_SEGMENTS = 1 << 21
_MAX_NOTE_BYTES = 1 << 28
_CHUNK = 1 << 20
_ZERO_PAGE = bytes(MIN_PAGE)
# Zeros at least this long get no place of their own in the file, but share one hole.
_LONG_GAP = 1 << 18
_MAX_GAP_SEGMENTS = 2048


class Load(NamedTuple):
    """Memory from `start` to `end`, whose bytes are at `offset` in the file."""

    start: int
    end: int
    offset: int
    flags: int

    def part(self, start: int, end: int) -> "Load":
        return Load(start, end, self.offset + start - self.start, self.flags)


class Contents(NamedTuple):
    machine: int
    notes: list[ElfNote]
    loads: list[Load]  # by address; a cut file does not have all their bytes
    tags: list[Load]  # likewise, of the memory that has tags; the file has those, two a byte
    size: int  # what the file should have


def is_core(path: str) -> bool:
    with open(path, "rb") as file:
        head = file.read(18)
    return head.startswith(ELF_MAGIC) and ET_CORE in head[16:]


def read_contents(fd: int, path: str) -> Contents:
    file_size = os.fstat(fd).st_size

    def read(offset: int, size: int) -> bytes:
        return os.pread(fd, min(size, file_size - offset), offset) if offset < file_size else b""

    head = read(0, FILE_HEADER_SIZE)
    if not head.startswith(ELF_MAGIC):
        what = "is not a core" if head else "is empty"
        raise BadElf(f"{path} {what}", "name an ELF core; `ulimit -c unlimited` lets one be made")
    cut = BadElf(f"{path} is truncated inside its headers", "copy it again, or raise `ulimit -c`")
    if len(head) < FILE_HEADER_SIZE:
        raise cut
    header = unpack(FileHeader, head)
    stride, count = header.segment_size, header.segment_count
    if not header.ident.startswith(IDENT) or header.machine not in MACHINES:
        raise BadElf(f"{path} is not from x86-64 or AArch64", "adidbg reads only their cores")
    if header.type != ET_CORE:
        raise BadElf(f"{path} is a program or library, not a core", "name the core too")
    if count == _PN_XNUM:
        first = read(header.sections_at, SECTION_HEADER_SIZE)
        if len(first) < SECTION_HEADER_SIZE:
            raise cut
        count = unpack(SectionHeader, first).info
    if stride != SEGMENT_HEADER_SIZE or count > _MAX_SEGMENTS:
        raise BadElf(f"{path} has damaged headers", "copy it again")
    segments = read(header.segments_at, count * stride)
    if len(segments) < count * stride:
        raise cut

    notes: list[ElfNote] = []
    loads: list[Load] = []
    tags: list[Load] = []
    expected, note_budget = 0, _MAX_NOTE_BYTES
    rows = sorted(unpack_all(SegmentHeader, segments), key=lambda row: row.address)
    for segment, flags, offset, start, _, size, memory_size, _ in rows:
        if not size or offset + size >= 1 << 62:
            continue
        if segment == PT_NOTE:
            data = read(offset, min(size, note_budget))
            note_budget -= len(data)
            notes += read_notes(data)
        elif segment == PT_AARCH64_MEMTAG_MTE and header.machine == arch.AARCH64:
            if size * TAGGED_PER_BYTE != memory_size or (tags and start < tags[-1].end):
                continue
            tags.append(Load(start, start + memory_size, offset, flags))
        elif segment != PT_LOAD or size > memory_size or start + size >= 1 << 64:
            continue
        elif not loads or loads[-1].end <= start:
            loads.append(Load(start, start + size, offset, flags))
        expected = max(expected, offset + size)
    return Contents(header.machine, notes, loads, tags, expected)


# Gives the parts of a load that may hold anything but zeros, as ranges of addresses, in order.
Extents = Callable[[Load], Iterable[range]]


def _pieces(load: Load, extents: Extents) -> Iterator[tuple[Load, bool]]:
    """Splits a load at its long runs of zeros, and says of each piece whether it is one."""
    start = end = load.start
    for extent in (*extents(load), range(load.end, load.end)):
        if extent.start - end >= _LONG_GAP:
            if start < end:
                yield load.part(start, end), False
            yield load.part(end, extent.start), True
            start = extent.start
        end = extent.stop
    if start < load.end:
        yield load.part(start, load.end), False


def _copy(source: int, offset: int, size: int, out: int, place: int) -> None:
    """Leaves holes for pages of zeros."""
    for done in range(0, size, _CHUNK):
        wanted = min(_CHUNK, size - done)
        data = os.pread(source, wanted, offset + done)
        if len(data) < wanted:
            raise OSError(f"only {len(data)} of {wanted} bytes could be read at {offset + done:#x}")
        first = 0
        for at in range(0, wanted + MIN_PAGE, MIN_PAGE):
            if at >= wanted or data.startswith(_ZERO_PAGE, at):
                while first < min(at, wanted):
                    first += os.pwrite(out, memoryview(data)[first:at], place + done + first)
                first = at + MIN_PAGE


def _whole_pages(size: int) -> int:
    return size + -size % MIN_PAGE


def write_core(
    out: int,
    notes: Sequence[ElfNote],
    loads: Sequence[Load],
    source: int,
    extents: Extents,
    tags: Sequence[Load] = (),
) -> None:
    """Copies `loads` and `tags` from the file `source`. Loads that share bytes there do here."""
    splits: dict[tuple[int, int], list[tuple[Load, bool]]] = {}
    pieces = []
    for load in loads:
        key = (load.offset, load.end - load.start)
        if key not in splits:
            splits[key] = list(_pieces(load, extents))
        for piece, zeros in splits[key]:
            start = load.start + piece.offset - load.offset
            pieces.append((load.part(start, start + piece.end - piece.start), zeros))
    gaps = [piece.end - piece.start for piece, zeros in pieces if zeros]
    hole = _whole_pages(max(_LONG_GAP, sum(gaps) // _MAX_GAP_SEGMENTS)) if gaps else 0
    count = 1 + len(tags) + len(pieces) - len(gaps) + sum(-(-gap // hole) for gap in gaps)

    # The headers and notes come first, so that a copy that is cut short still opens.
    note_data = pack_notes(notes)
    sections = FILE_HEADER_SIZE + count * SEGMENT_HEADER_SIZE
    notes_at = sections + SECTION_HEADER_SIZE
    hole_at = _whole_pages(notes_at + len(note_data))
    end = hole_at + hole
    rows = [(PT_NOTE, PF_R, notes_at, 0, 0, len(note_data), 0, 4)]
    places: dict[tuple[int, int], int] = {}
    for piece, zeros in pieces:
        size = piece.end - piece.start
        if zeros:
            for start in range(piece.start, piece.end, hole):
                size = min(hole, piece.end - start)
                rows.append((PT_LOAD, piece.flags, hole_at, start, 0, size, size, MIN_PAGE))
            continue
        if (piece.offset, size) not in places:
            places[piece.offset, size] = end
            _copy(source, piece.offset, size, out, end)
            end += _whole_pages(size)
        place = places[piece.offset, size]
        rows.append((PT_LOAD, piece.flags, place, piece.start, 0, size, size, MIN_PAGE))
    for tagged in tags:
        extent = tagged.end - tagged.start
        size = extent // TAGGED_PER_BYTE
        _copy(source, tagged.offset, size, out, end)
        rows.append((PT_AARCH64_MEMTAG_MTE, 0, end, tagged.start, 0, size, extent, 0))
        end += size
    header = file_header(
        arch.MACHINE, ET_CORE, min(count, _PN_XNUM), sections, int(count >= _PN_XNUM)
    )
    with open(out, "wb", closefd=False) as file:
        file.seek(0)
        file.writelines([pack(header), *(pack(SegmentHeader(*row)) for row in rows)])
        file.writelines([pack(SectionHeader(info=count)), note_data])
    os.ftruncate(out, end)
