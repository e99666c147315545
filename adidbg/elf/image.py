"""An ELF file as the loader sees it, read with `struct` because pyelftools is too slow for this.

Section headers are used where they exist, and never needed.
"""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

from adidbg.errors import BadElf

_HEADER = struct.Struct("<4sBB10xHHIQQQIHHHHHH")
_SEGMENT = struct.Struct("<IIQQQQQQ")
_SECTION = struct.Struct("<IIQQQQIIQQ")
_SYMBOL = struct.Struct("<IBBHQQ")
_DYNAMIC = struct.Struct("<qQ")
_RELA = struct.Struct("<QIIq")
_WORD = struct.Struct("<Q")
_HALF_WORD = struct.Struct("<I")
_GNU_HASH = struct.Struct("<IIII")

_CLASS_64, _LITTLE_ENDIAN, _EM_X86_64 = 2, 1, 62
_ET_EXEC, _ET_DYN = 2, 3
_PT_LOAD, _PT_DYNAMIC, _PT_GNU_EH_FRAME = 1, 2, 0x6474_E550
_PF_X, _PF_W = 1, 2
_SHT_SYMTAB, _SHT_RELA, _SHF_ALLOC, _SHF_EXECINSTR = 2, 4, 2, 4
_STB_LOCAL, _STT_GNU_IFUNC = 0, 10
_DF_TEXTREL = 4
_R_GLOB_DAT, _R_JUMP_SLOT, _R_RELATIVE, _R_IRELATIVE = 6, 7, 8, 37


class _Tag(IntEnum):
    NEEDED = 1
    PLTRELSZ = 2
    HASH = 4
    STRTAB = 5
    SYMTAB = 6
    RELA = 7
    RELASZ = 8
    STRSZ = 10
    INIT = 12
    FINI = 13
    SONAME = 14
    RPATH = 15
    TEXTREL = 22
    JMPREL = 23
    RUNPATH = 29
    FLAGS = 30
    RELRSZ = 35
    RELR = 36
    GNU_HASH = 0x6FFF_FEF5


class _Section(NamedTuple):
    name: int
    type: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int
    entry_size: int


@dataclass(frozen=True)
class Segment:
    address: int
    end: int  # of the bytes that the file has
    memory_end: int
    offset: int
    executable: bool
    writable: bool


@dataclass(frozen=True)
class Symbol:
    """A definition; undefined symbols are left out."""

    name: str
    address: int
    local: bool
    indirect: bool  # an IFUNC: the address is its resolver's


class Needs(NamedTuple):
    """The libraries that a module asks for, and the folders where it has the loader look."""

    names: list[str]
    rpath: list[str]
    runpath: list[str]


class Image:
    """An x86-64 executable or shared library. Whatever is malformed raises BadElf."""

    def __init__(self, data: bytes, path: str) -> None:
        self.data = data
        self.path = path
        magic, width, order, kind, machine, _, entry, *tables = self._unpack(_HEADER, 0)
        if magic != b"\x7fELF":
            raise BadElf(f"{path} is not an ELF file", "name a program or a shared library")
        if (width, order, machine) != (_CLASS_64, _LITTLE_ENDIAN, _EM_X86_64):
            raise BadElf(f"{path} is not for x86-64", "use a 64-bit x86 build")
        if kind not in (_ET_EXEC, _ET_DYN):
            raise BadElf(f"{path} cannot be loaded", "name a program or a shared library")
        self.entry: int = entry
        self.pic: bool = kind == _ET_DYN
        self.segments: list[Segment] = []
        self.eh_frame_hdr: int | None = None
        self._dynamic: dict[int, int] = {}
        self._needed: list[int] = []
        segments_at, self._sections_at, _, _, _, segment_count, _, *counts = tables
        self._section_count, self._section_names = counts
        for index in range(segment_count):
            self._add_segment(segments_at + index * _SEGMENT.size)
        if not self.segments:
            raise self.damaged("it has nothing to load")
        self.start = self.segments[0].address
        self.end = self.segments[-1].memory_end

    @classmethod
    def load(cls, path: str) -> "Image":
        try:
            with open(path, "rb") as file:
                return cls(file.read(), path)
        except OSError as error:
            raise BadElf(f"cannot read {path}: {error.strerror}", "check the path") from error

    def damaged(self, why: str) -> BadElf:
        return BadElf(f"{self.path} is damaged: {why}", "rebuild or reinstall it")

    def segment_at(self, address: int) -> Segment | None:
        for segment in self.segments:
            if segment.address <= address < segment.end:
                return segment
        return None

    def offset_of(self, address: int) -> int:
        segment = self.segment_at(address)
        if segment is None:
            raise self.damaged(f"address {address:#x} is outside it")
        return segment.offset + address - segment.address

    def read_some(self, address: int, size: int) -> bytes:
        """Up to `size` bytes: fewer at a segment's end, and none outside the file."""
        for segment in self.segments:
            if segment.address <= address < segment.end:
                if address + size > segment.end:
                    size = segment.end - address
                offset = segment.offset + address - segment.address
                return self.data[offset : offset + size]
        return b""

    def read(self, address: int, size: int) -> bytes:
        data = self.read_some(address, size)
        if len(data) != size:
            raise self.damaged(f"the {size} bytes at {address:#x} are outside it")
        return data

    @property
    def soname(self) -> str:
        offset = self._dynamic.get(_Tag.SONAME)
        return "" if offset is None else _string(self._strings, offset)

    def needs(self) -> Needs:
        def name(offset: int) -> str:
            return os.fsdecode(self._strings[offset : max(self._strings.find(0, offset), 0)])

        rpath, runpath = (
            name(self._dynamic[tag]).split(":") if tag in self._dynamic else []
            for tag in (_Tag.RPATH, _Tag.RUNPATH)
        )
        return Needs(list(map(name, self._needed)), rpath, runpath)

    @property
    def has_text_relocations(self) -> bool:
        return _Tag.TEXTREL in self._dynamic or bool(self._dynamic.get(_Tag.FLAGS, 0) & _DF_TEXTREL)

    @cached_property
    def code_sections(self) -> list[range]:
        """Empty if there are no section headers. Executable segments may also hold constants."""
        code = (section for section in self._sections if section.flags & _SHF_EXECINSTR)
        return [range(section.address, section.address + section.size) for section in code]

    @cached_property
    def exports(self) -> list[Symbol]:
        if _Tag.SYMTAB not in self._dynamic:
            return []
        table = self.read(self._dynamic[_Tag.SYMTAB], self._export_count() * _SYMBOL.size)
        return list(_symbols(table, self._strings, (b"",)))

    def static_symbols(self, prefixes: tuple[bytes, ...]) -> Iterator[Symbol]:
        """The symbols of .symtab whose names start with one of `prefixes`."""
        for section in self._sections:
            if section.type == _SHT_SYMTAB and section.link < len(self._sections):
                strings = self._sections[section.link]
                yield from _symbols(
                    self.data[section.offset : section.offset + section.size],
                    self.data[strings.offset : strings.offset + strings.size],
                    prefixes,
                )

    def has_constant(self, constant: bytes) -> bool:
        """Whether the bytes occur in read-only data, other than among the symbols' names."""
        names = self._dynamic.get(_Tag.STRTAB, 0)
        names_end = names + self._dynamic.get(_Tag.STRSZ, 0)
        for segment in self.segments:
            shift = segment.offset - segment.address
            found = segment.offset - 1
            while not segment.writable:
                found = self.data.find(constant, found + 1, segment.end + shift)
                if found < 0:
                    break
                if not names <= found - shift < names_end:
                    return True
        return False

    def initializer(self) -> int | None:
        """The function that the loader calls before the constructors."""
        return self._dynamic.get(_Tag.INIT)

    def resolvers(self) -> set[int]:
        """The IFUNC resolvers that the module's own relocations call."""
        return {addend for _, kind, _, addend in self._relocations() if kind == _R_IRELATIVE}

    def imports(self) -> dict[int, str]:
        """The symbol that the loader binds each slot of the GOT to, by the slot's address."""
        found = {}
        for slot, kind, symbol, _ in self._relocations():
            if kind in (_R_GLOB_DAT, _R_JUMP_SLOT):
                entry = self.read(self._dynamic.get(_Tag.SYMTAB, 0) + symbol * _SYMBOL.size, 4)
                found[slot] = _string(self._strings, _HALF_WORD.unpack(entry)[0])
        return found

    def bound_slots(self) -> list[int]:
        """The slots that only the PLT uses, so that no program compares what they hold."""
        kinds = (_R_JUMP_SLOT, _R_IRELATIVE)
        return [slot for slot, kind, _, _ in self._relocations() if kind in kinds]

    def loaded_section(self, name: str) -> range | None:
        if self._section_names >= len(self._sections):
            return None
        names = self._sections[self._section_names].offset
        for section in self._sections:
            if self.data.startswith(name.encode() + b"\0", names + section.name):
                return range(section.address, section.address + section.size)
        return None

    def pointers_into(self, span: range) -> set[int]:
        """Every address in `span` that the file's data may hold, and some that it does not."""
        found = {self.entry, self._dynamic.get(_Tag.INIT, 0), self._dynamic.get(_Tag.FINI, 0)}
        found.update(symbol.address for symbol in self.exports)
        if self.pic:
            kinds = (_R_RELATIVE, _R_IRELATIVE)
            found.update(addend for _, kind, _, addend in self._relocations() if kind in kinds)
            found.update(_WORD.unpack(self.read(at, 8))[0] for at in self._packed_relocations())
        else:
            low, high = span.start, span.stop
            for segment in self.segments:
                data = self.read_some(segment.address + -segment.address % 8, len(self.data))
                words = memoryview(_whole(data, 8)).cast("Q")
                found.update(word for word in words if low <= word < high)
        return {address for address in found if address in span}

    def _add_segment(self, header_at: int) -> None:
        kind, flags, offset, address, _, size, memory_size, _ = self._unpack(_SEGMENT, header_at)
        if kind == _PT_LOAD:
            if size > memory_size or (size and offset + size > len(self.data)):
                raise self.damaged("a segment is cut short")
            if self.segments and address < self.segments[-1].end:
                raise self.damaged("its segments are out of order")
            access = bool(flags & _PF_X), bool(flags & _PF_W)
            self.segments.append(
                Segment(address, address + size, address + memory_size, offset, *access)
            )
        elif kind == _PT_GNU_EH_FRAME and size:
            self.eh_frame_hdr = address
        elif kind == _PT_DYNAMIC:
            entries = _whole(self.data[offset : offset + size], _DYNAMIC.size)
            for tag, value in _DYNAMIC.iter_unpack(entries):
                if not tag:
                    break
                self._dynamic[tag] = value
                if tag == _Tag.NEEDED:
                    self._needed.append(value)

    def _unpack(self, layout: struct.Struct, offset: int) -> tuple[Any, ...]:
        if offset + layout.size > len(self.data):
            raise self.damaged("it is cut short")
        return layout.unpack_from(self.data, offset)

    @cached_property
    def _sections(self) -> list[_Section]:
        # The loader ignores section headers, so bad ones do not make a file bad.
        end = self._sections_at + self._section_count * _SECTION.size
        if not self._sections_at or end > len(self.data):
            return []
        return [_Section(*row) for row in _SECTION.iter_unpack(self.data[self._sections_at : end])]

    @cached_property
    def _strings(self) -> bytes:
        return self._dynamic_table(_Tag.STRTAB, _Tag.STRSZ, 1)

    def _dynamic_table(self, address: _Tag, size: _Tag, entry_size: int) -> bytes:
        if address not in self._dynamic:
            return b""
        return _whole(self.read(self._dynamic[address], self._dynamic.get(size, 0)), entry_size)

    def _export_count(self) -> int:
        """Only the hash tables say how long the dynamic symbol table is."""
        if _Tag.HASH in self._dynamic:
            return int(_HALF_WORD.unpack(self.read(self._dynamic[_Tag.HASH] + 4, 4))[0])
        if _Tag.GNU_HASH not in self._dynamic:
            return 0
        table = self._dynamic[_Tag.GNU_HASH]
        bucket_count, first, bloom_words, _ = _GNU_HASH.unpack(self.read(table, _GNU_HASH.size))
        buckets = table + _GNU_HASH.size + 8 * bloom_words
        last = max(memoryview(self.read(buckets, 4 * bucket_count)).cast("I"), default=0)
        if last < first:
            return int(first)
        chains = buckets + 4 * (bucket_count - first)
        while not self.read(chains + 4 * last, 4)[0] & 1:
            last += 1
        return last + 1

    def _relocations(self) -> Iterator[tuple[Any, ...]]:
        for tags in (_Tag.RELA, _Tag.RELASZ), (_Tag.JMPREL, _Tag.PLTRELSZ):
            yield from _RELA.iter_unpack(self._dynamic_table(*tags, _RELA.size))
        # A static program applies its own, and has no table that leads to them.
        for section in () if self._dynamic else self._sections:
            if section.type == _SHT_RELA and section.flags & _SHF_ALLOC:
                table = self.read(section.address, section.size)
                yield from _RELA.iter_unpack(_whole(table, _RELA.size))

    def _packed_relocations(self) -> Iterator[int]:
        """Where RELR relocations apply: an even word is a place, an odd one a map of the next."""
        place = 0
        for (word,) in _WORD.iter_unpack(self._dynamic_table(_Tag.RELR, _Tag.RELRSZ, 8)):
            if word & 1:
                yield from (place + 8 * bit for bit in range(63) if word >> bit + 1 & 1)
                place += 8 * 63
            else:
                yield word
                place = word + 8


def _whole(data: bytes, entry_size: int) -> bytes:
    return data[: len(data) - len(data) % entry_size]


def _string(strings: bytes, offset: int) -> str:
    return strings[offset : max(strings.find(0, offset), 0)].decode(errors="replace")


def _symbols(table: bytes, strings: bytes, prefixes: tuple[bytes, ...]) -> Iterator[Symbol]:
    for name, info, _, section, address, _ in _SYMBOL.iter_unpack(_whole(table, _SYMBOL.size)):
        if section and strings.startswith(prefixes, name):
            local, indirect = info >> 4 == _STB_LOCAL, info & 15 == _STT_GNU_IFUNC
            yield Symbol(_string(strings, name), address, local, indirect)
