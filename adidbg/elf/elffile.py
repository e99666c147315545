"""Reads an ELF file as the loader does: segments, dynamic symbols and relocations.

Section headers are used where they exist, and never needed. libc's symbols and relocations take
0.05 s here and 1.3 s with pyelftools.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.layout import unpack, unpack_all
from adidbg.elf.headers import (
    DYNAMIC,
    ELF_MAGIC,
    ET_DYN,
    ET_EXEC,
    FILE_HEADER_SIZE,
    IDENT,
    MACHINES,
    PF_W,
    PF_X,
    PT_DYNAMIC,
    PT_GNU_EH_FRAME,
    PT_LOAD,
    SECTION_HEADER_SIZE,
    SEGMENT_HEADER_SIZE,
    SHF_ALLOC,
    SHF_EXECINSTR,
    SHT_RELA,
    SHT_SYMTAB,
    STT_GNU_IFUNC,
    SYMBOL,
    FileHeader,
    SectionHeader,
    SegmentHeader,
    whole,
)
from adidbg.elf.relocations import RELA, Relocations
from adidbg.errors import BadElf

_WORD = struct.Struct("<Q")
_HALF_WORD = struct.Struct("<I")
_GNU_HASH = struct.Struct("<IIII")

_STB_LOCAL = 0
_DF_TEXTREL = 4


class _Dt(IntEnum):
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
    INIT_ARRAY = 25
    FINI_ARRAY = 26
    INIT_ARRAYSZ = 27
    FINI_ARRAYSZ = 28
    RUNPATH = 29
    FLAGS = 30
    RELRSZ = 35
    RELR = 36
    GNU_HASH = 0x6FFF_FEF5


class Segment(NamedTuple):
    address: int
    end: int  # of the bytes that the file has
    memory_end: int
    offset: int
    executable: bool
    writable: bool


class Symbol(NamedTuple):
    """A definition; undefined symbols are left out."""

    name: str
    address: int
    local: bool
    indirect: bool  # an IFUNC: the address is its resolver's


class Needs(NamedTuple):
    """The libraries that a module asks for, and the directories where it has the loader look."""

    names: list[str]
    rpath: list[str]
    runpath: list[str]


class ElfFile:
    """An executable or shared library. Whatever is malformed raises BadElf."""

    def __init__(self, data: bytes, path: str) -> None:
        self.data = data
        self.path = path
        self._header = header = unpack(FileHeader, self._header_at(0, FILE_HEADER_SIZE))
        if not header.ident.startswith(ELF_MAGIC):
            raise BadElf(f"{path} is not an ELF file", "name a program or a shared library")
        if not header.ident.startswith(IDENT) or header.machine not in MACHINES:
            raise BadElf(f"{path} is not for x86-64 or AArch64", "use a build for one of them")
        if header.type not in (ET_EXEC, ET_DYN):
            raise BadElf(f"{path} cannot be loaded", "name a program or a shared library")
        self.machine = header.machine
        self._glob_dat, self._jump_slot, self._relative, self._irelative = arch.relocation_types(
            self.machine
        )
        self.entry = header.entry
        self.pic = header.type == ET_DYN
        self.segments: list[Segment] = []
        self.eh_frame_hdr: int | None = None
        self._dynamic: dict[int, int] = {}
        self._needed: list[int] = []
        self._pointers: dict[range, set[int]] = {}
        table = self._header_at(header.segments_at, header.segment_count * SEGMENT_HEADER_SIZE)
        for segment in unpack_all(SegmentHeader, table):
            self._add_segment(segment)
        if not self.segments:
            raise self.damaged("it has nothing to load")
        self.start = self.segments[0].address
        self.end = self.segments[-1].memory_end

    @classmethod
    def load(cls, path: str) -> "ElfFile":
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
        offset = self._dynamic.get(_Dt.SONAME)
        return "" if offset is None else _string(self._strings, offset)

    def needs(self) -> Needs:
        def name(offset: int) -> str:
            return os.fsdecode(self._strings[offset : max(self._strings.find(0, offset), 0)])

        rpath, runpath = (
            name(self._dynamic[tag]).split(":") if tag in self._dynamic else []
            for tag in (_Dt.RPATH, _Dt.RUNPATH)
        )
        return Needs(list(map(name, self._needed)), rpath, runpath)

    @property
    def has_text_relocations(self) -> bool:
        return _Dt.TEXTREL in self._dynamic or bool(self._dynamic.get(_Dt.FLAGS, 0) & _DF_TEXTREL)

    @cached_property
    def code_sections(self) -> list[range]:
        """Empty if there are no section headers. Executable segments may also hold constants."""
        code = (section for section in self._sections if section.flags & SHF_EXECINSTR)
        return [range(section.address, section.address + section.size) for section in code]

    @cached_property
    def exports(self) -> list[Symbol]:
        return list(self.exports_named((b"",)))

    def exports_named(self, prefixes: tuple[bytes, ...]) -> Iterator[Symbol]:
        """Those whose names start with one of `prefixes`."""
        return _symbols(self._dynamic_symbols, self._strings, prefixes)

    @cached_property
    def export_addresses(self) -> set[int]:
        table = memoryview(self._dynamic_symbols)
        sections, addresses = table.cast("H")[3::12], table.cast("Q")[1::3]
        return set(compress(addresses, sections))

    def static_symbols(self, prefixes: tuple[bytes, ...]) -> Iterator[Symbol]:
        """The symbols of .symtab whose names start with one of `prefixes`."""
        for section in self._sections:
            if section.type == SHT_SYMTAB and section.link < len(self._sections):
                strings = self._sections[section.link]
                yield from _symbols(
                    self.data[section.offset : section.offset + section.size],
                    self.data[strings.offset : strings.offset + strings.size],
                    prefixes,
                )

    def has_constant(self, constant: bytes) -> bool:
        """Whether the bytes occur in read-only data, other than among the symbols' names."""
        names = self._dynamic.get(_Dt.STRTAB, 0)
        others = [range(names, names + self._dynamic.get(_Dt.STRSZ, 0))]
        others += filter(None, [self.loaded_section(".text")])
        others.sort(key=lambda other: other.start)
        for segment in self.segments:
            start, shift = segment.address, segment.offset - segment.address
            for other in () if segment.writable else (*others, range(segment.end, segment.end)):
                end = min(other.start, segment.end)
                if start < end and self.data.find(constant, start + shift, end + shift) >= 0:
                    return True
                start = max(start, other.stop)
        return False

    def initializer(self) -> int | None:
        """The function that the loader calls before the constructors."""
        return self._dynamic.get(_Dt.INIT)

    @cached_property
    def constructors(self) -> set[int]:
        return self._loader_calls(_Dt.INIT, _Dt.INIT_ARRAY, _Dt.INIT_ARRAYSZ)

    def constructors_and_destructors(self) -> set[int]:
        return self.constructors | self._loader_calls(_Dt.FINI, _Dt.FINI_ARRAY, _Dt.FINI_ARRAYSZ)

    def _loader_calls(self, single: _Dt, table: _Dt, size: _Dt) -> set[int]:
        words = _WORD.iter_unpack(self._dynamic_table(table, size, _WORD.size))
        slots = {self._dynamic[table] + 8 * i: word for i, (word,) in enumerate(words)}
        for slot, kind, _, addend in self._relocations.at_slots(slots):
            slots[slot] = addend if kind == self._relative else 0
        return {*slots.values(), self._dynamic.get(single, 0)} - {0}

    def resolvers(self) -> set[int]:
        """The IFUNC resolvers that the module's own relocations call."""
        return {addend for _, _, _, addend in self._relocations.of_kinds(self._irelative)}

    def resolved_slots(self) -> dict[int, int]:
        """Those, by the slot that gets what they choose."""
        return {slot: addend for slot, _, _, addend in self._relocations.of_kinds(self._irelative)}

    def imports(self) -> dict[int, str]:
        """The symbol that the loader binds each slot of the GOT to, by the slot's address."""
        return {slot: self._symbol_name(symbol) for slot, symbol in self._imported.items()}

    def import_at(self, slot: int) -> str:
        """One of `imports`, or nothing. A large library has 50,000."""
        return self._symbol_name(self._imported[slot]) if slot in self._imported else ""

    def has_dynamic_name(self, part: bytes) -> bool:
        """Whether the name of any dynamic symbol contains this."""
        return part in self._strings

    def has_import(self, name: str) -> bool:
        names = _occurrences(self._strings, (name.encode() + b"\0",))
        return bool(names) and any(self._name_at(at) in names for at in self._imported.values())

    def relative_pointers(self) -> dict[int, int]:
        """The link-time value of each pointer to which the loader adds the bias, by its address."""
        relative = self._relocations.of_kinds(self._relative)
        return self._packed_pointers() | {slot: addend for slot, _, _, addend in relative}

    def bound_slots(self) -> list[int]:
        """The slots that only the PLT uses, so that no program compares what they hold."""
        bound = self._relocations.of_kinds(self._jump_slot, self._irelative)
        return [slot for slot, _, _, _ in bound]

    def loaded_section(self, name: str) -> range | None:
        if self._header.section_names >= len(self._sections):
            return None
        names = self._sections[self._header.section_names].offset
        for section in self._sections:
            if self.data.startswith(name.encode() + b"\0", names + section.name):
                return range(section.address, section.address + section.size)
        return None

    def pointers_into(self, span: range) -> set[int]:
        """Every address in `span` that the file's data may hold, and some that it does not."""
        if span not in self._pointers:
            low, high = span.start, span.stop
            self._pointers[span] = {
                at for words in self._possible_pointers() for at in words if low <= at < high
            }
        return self._pointers[span]

    def _possible_pointers(self) -> Iterator[Iterable[int]]:
        yield self.entry, self._dynamic.get(_Dt.INIT, 0), self._dynamic.get(_Dt.FINI, 0)
        yield self.export_addresses
        if self.pic:
            yield self._packed_pointers().values()
            yield self._relocations.addends(self._relative)
            yield self.resolvers()
        else:
            for segment in self.segments:
                data = self.read_some(segment.address + -segment.address % 8, len(self.data))
                yield memoryview(whole(data, 8)).cast("Q")

    def _add_segment(self, header: SegmentHeader) -> None:
        kind, flags, offset, address, _, size, memory_size, _ = header
        if kind == PT_LOAD:
            if size > memory_size or (size and offset + size > len(self.data)):
                raise self.damaged("a segment is cut short")
            if self.segments and address < self.segments[-1].end:
                raise self.damaged("its segments are out of order")
            access = bool(flags & PF_X), bool(flags & PF_W)
            self.segments.append(
                Segment(address, address + size, address + memory_size, offset, *access)
            )
        elif kind == PT_GNU_EH_FRAME and size:
            self.eh_frame_hdr = address
        elif kind == PT_DYNAMIC:
            entries = whole(self.data[offset : offset + size], DYNAMIC.size)
            for tag, value in DYNAMIC.iter_unpack(entries):
                if not tag:
                    break
                self._dynamic[tag] = value
                if tag == _Dt.NEEDED:
                    self._needed.append(value)

    def _header_at(self, offset: int, size: int) -> bytes:
        if offset + size > len(self.data):
            raise self.damaged("it is cut short")
        return self.data[offset : offset + size]

    @cached_property
    def _sections(self) -> list[SectionHeader]:
        # The loader ignores section headers, so bad ones do not make a file bad.
        start = self._header.sections_at
        end = start + self._header.section_count * SECTION_HEADER_SIZE
        if not start or end > len(self.data):
            return []
        return list(unpack_all(SectionHeader, self.data[start:end]))

    @cached_property
    def _strings(self) -> bytes:
        return self._dynamic_table(_Dt.STRTAB, _Dt.STRSZ, 1)

    def _dynamic_table(self, address: _Dt, size: _Dt, entry_size: int) -> bytes:
        if address not in self._dynamic:
            return b""
        return whole(self.read(self._dynamic[address], self._dynamic.get(size, 0)), entry_size)

    def _export_count(self) -> int:
        """Only the hash tables say how long the dynamic symbol table is."""
        if _Dt.HASH in self._dynamic:
            return int(_HALF_WORD.unpack(self.read(self._dynamic[_Dt.HASH] + 4, 4))[0])
        if _Dt.GNU_HASH not in self._dynamic:
            return 0
        table = self._dynamic[_Dt.GNU_HASH]
        bucket_count, first, bloom_words, _ = _GNU_HASH.unpack(self.read(table, _GNU_HASH.size))
        buckets = table + _GNU_HASH.size + 8 * bloom_words
        last = max(memoryview(self.read(buckets, 4 * bucket_count)).cast("I"), default=0)
        if last < first:
            return int(first)
        chains = buckets + 4 * (bucket_count - first)
        while not self.read(chains + 4 * last, 4)[0] & 1:
            last += 1
        return last + 1

    @cached_property
    def _dynamic_symbols(self) -> bytes:
        if _Dt.SYMTAB not in self._dynamic:
            return b""
        return self.read(self._dynamic[_Dt.SYMTAB], self._export_count() * SYMBOL.size)

    @cached_property
    def _relocations(self) -> Relocations:
        pairs = (_Dt.RELA, _Dt.RELASZ), (_Dt.JMPREL, _Dt.PLTRELSZ)
        tables = [self._dynamic_table(*tags, RELA.size) for tags in pairs]
        # A static program applies its own, and has no table that leads to them.
        tables += (
            whole(self.read(section.address, section.size), RELA.size)
            for section in (() if self._dynamic else self._sections)
            if section.type == SHT_RELA and section.flags & SHF_ALLOC
        )
        return Relocations(b"".join(tables))

    @cached_property
    def _imported(self) -> dict[int, int]:
        """The number of the symbol that each slot is bound to."""
        bound = self._relocations.of_kinds(self._glob_dat, self._jump_slot)
        return {slot: symbol for slot, _, symbol, _ in bound}

    def _name_at(self, symbol: int) -> int:
        entry = self.read(self._dynamic.get(_Dt.SYMTAB, 0) + symbol * SYMBOL.size, 4)
        return int.from_bytes(entry, "little")

    def _symbol_name(self, symbol: int) -> str:
        return _string(self._strings, self._name_at(symbol))

    def _packed_pointers(self) -> dict[int, int]:
        return {at: _WORD.unpack(self.read(at, 8))[0] for at in self._packed_relocations()}

    def _packed_relocations(self) -> Iterator[int]:
        """Where RELR relocations apply: an even word is a place, an odd one a map of the next."""
        place = 0
        for (word,) in _WORD.iter_unpack(self._dynamic_table(_Dt.RELR, _Dt.RELRSZ, 8)):
            if word & 1:
                yield from (place + 8 * bit for bit in range(63) if word >> bit + 1 & 1)
                place += 8 * 63
            else:
                yield word
                place = word + 8


def _string(strings: bytes, offset: int) -> str:
    return strings[offset : max(strings.find(0, offset), 0)].decode(errors="replace")


def _occurrences(strings: bytes, prefixes: tuple[bytes, ...]) -> set[int]:
    found = set()
    for prefix in prefixes:
        at = -1
        while (at := strings.find(prefix, at + 1)) >= 0:
            found.add(at)
    return found


def _symbols(table: bytes, strings: bytes, prefixes: tuple[bytes, ...]) -> Iterator[Symbol]:
    table = whole(table, SYMBOL.size)
    offsets: Iterable[int] = range(0, len(table), SYMBOL.size)
    if all(prefixes):  # a search of the names spares looking at each symbol
        wanted = _occurrences(strings, prefixes)
        names = memoryview(table).cast("I")[:: SYMBOL.size // 4]
        offsets = compress(offsets, map(wanted.__contains__, names)) if wanted else ()
    for offset in offsets:
        name, info, section, address, _ = SYMBOL.unpack_from(table, offset)
        if section:
            local, indirect = info >> 4 == _STB_LOCAL, info & 15 == STT_GNU_IFUNC
            yield Symbol(_string(strings, name), address, local, indirect)
