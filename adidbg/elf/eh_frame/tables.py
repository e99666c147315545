"""Reads .eh_frame and exception tables: functions' bounds, landing pads and unwind rules."""

import struct
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from typing import Final, NamedTuple

from adidbg.elf.dwarf.codes import Cfa, DwOp
from adidbg.elf.dwarf.encoding import Cursor
from adidbg.elf.eh_frame.rules import CfiInterpreter, Rules, frame_register
from adidbg.elf.elffile import ElfFile

_OMITTED: Final = 0xFF
_ULEB: Final = 0x01
_SLEB: Final = 0x09
_PC_RELATIVE: Final = 0x10
_DATA_RELATIVE: Final = 0x30
_FIXED: Final = {
    0x00: struct.Struct("<Q"),
    0x02: struct.Struct("<H"),
    0x03: struct.Struct("<I"),
    0x04: struct.Struct("<Q"),
    0x0A: struct.Struct("<h"),
    0x0B: struct.Struct("<i"),
    0x0C: struct.Struct("<q"),
}
_U32: Final = 0x03
_S32: Final = 0x0B
_RECORD_HEAD: Final = struct.Struct("<II")  # length; the distance to its CIE, or 0 in a CIE
_INDEX_HEAD, _INDEX_ENTRY = struct.Struct("<4BII"), struct.Struct("<ii")
_FDE_FIELDS: Final = struct.Struct("<IQQ")  # the distance to its CIE; the function's start and size
_PLAIN_CIE: Final = bytes((0, 0, 0, 0, 1, 0))  # its id, version 1, and no augmentation
_ADDED: Final = 1 << 62  # the address given to the records that are not in the module
_FRAME_MAKERS: Final = (Cfa.DEF_CFA, Cfa.DEF_CFA_OFFSET, Cfa.DEF_CFA_EXPRESSION)


class Extents:
    """The bounds of functions and the addresses of their FDEs, as columns, in order of address."""

    def __init__(self, starts: list[int], ends: list[int], fdes: list[int]) -> None:
        self.starts = starts
        self.ends = ends
        self.fdes = fdes

    def merged_with(self, other: "Extents") -> "Extents":
        starts, ends = self.starts + other.starts, self.ends + other.ends
        both = Extents(starts, ends, self.fdes + other.fdes)
        return both._chosen(sorted(range(len(starts)), key=starts.__getitem__))

    def without(self, indices: set[int]) -> "Extents":
        if not indices:
            return self
        return self._chosen([at for at in range(len(self.starts)) if at not in indices])

    def _chosen(self, indices: list[int]) -> "Extents":
        starts, ends = [self.starts[at] for at in indices], [self.ends[at] for at in indices]
        return Extents(starts, ends, [self.fdes[at] for at in indices])


class Fde(NamedTuple):
    """A function, or a part of one that the compiler moved away."""

    start: int
    end: int
    signal_frame: bool
    lsda: int  # or 0
    cie: int  # address
    program: bytes  # its call-frame instructions


class FrameProgram(NamedTuple):
    """Call-frame information for a function that .eh_frame does not have."""

    start: int
    end: int
    common: bytes  # a CIE, from its code alignment on
    own: bytes  # call-frame instructions


class _Cie(NamedTuple):
    pointer_encoding: int
    lsda_encoding: int
    augmented: bool
    signal_frame: bool
    program: bytes  # the instructions that come before each function's own
    code_alignment: int
    data_alignment: int


class _PointerCursor(Cursor):
    """Also reads the DW_EH_PE encodings, in data that is loaded `bias` above its offset."""

    def __init__(self, data: bytes, at: int, address: int) -> None:
        self.data, self.at, self.bias = data, at, address - at

    def number(self, encoding: int) -> int:
        form = encoding & 0x0F
        if form == _ULEB:
            return self.uleb()
        if form == _SLEB:
            return self.sleb()
        layout = _FIXED[form]
        value: int = layout.unpack_from(self.data, self.at)[0]
        self.at += layout.size
        return value

    def pointer(self, encoding: int, data_base: int = 0) -> int:
        relation = encoding & 0x70
        base = data_base if relation == _DATA_RELATIVE else 0
        if relation == _PC_RELATIVE:
            base = self.at + self.bias
        value = self.number(encoding)
        return value and (value + base) % (1 << 64)

    def is_at_header(self, encoding: int, base: int, end: int) -> bool:
        """Whether the call sites of another part of a split function come next, once aligned."""
        at = self.at + -(self.at + self.bias) % 4
        if encoding == _OMITTED or at + 9 > end or self.data[at] != encoding:
            return False
        return _PointerCursor(self.data, at + 1, at + 1 + self.bias).pointer(encoding) == base


def _record(content: bytes) -> bytes:
    content += bytes(-len(content) % 4)  # DW_CFA_nop
    return len(content).to_bytes(4, "little") + content


def _columns(rows: list[tuple[int, int, int]]) -> Extents:
    rows.sort()
    return Extents([row[0] for row in rows], [row[1] for row in rows], [row[2] for row in rows])


def _word32(data: bytes, at: int) -> int:
    return data[at] + (data[at + 1] << 8) + (data[at + 2] << 16) + (data[at + 3] << 24)


class _Index:
    """Each function's start, and the address of its FDE."""

    def __init__(self, starts: list[int], fdes: list[int]) -> None:
        self.starts = starts
        self.fdes = fdes


class _Parsing:
    """Turns the errors that nonsense causes into BadElf."""

    def __init__(self, image: ElfFile) -> None:
        self._image = image

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, (LookupError, ValueError, OverflowError, struct.error)):
            raise self._image.damaged("its unwind tables make no sense") from error


class UnwindTables:
    def __init__(self, image: ElfFile) -> None:
        self._image = image
        self._parsing = _Parsing(image)
        self._known_index: _Index | None = None
        self._has_search_table = False
        self._cies: dict[int, _Cie] = {}
        self._interpreters: dict[int, CfiInterpreter] = {}
        self._records = b""  # of the added functions, in the form of .eh_frame
        self._added = _Index([], [])

    def add(self, programs: Iterable[FrameProgram]) -> Extents:
        """Takes more functions, in order of address. For use once."""
        records = bytearray()
        cies: dict[bytes, int] = {}
        for start, end, common, own in programs:
            if common not in cies:
                cies[common] = len(records)
                records += _record(_PLAIN_CIE + common)
            self._added.starts.append(start)
            self._added.fdes.append(_ADDED + len(records))
            records += _record(
                _FDE_FIELDS.pack(len(records) + 4 - cies[common], start, end - start) + own
            )
        self._records = bytes(records)
        with self._parsing:
            return self._extents_of(self._added.fdes)

    def extents(self) -> Extents:
        """Those of .eh_frame. A large library has 100,000, so this reads no more."""
        with self._parsing:
            index = self._index
            ends = self._ends_from_heads(index)
            if ends is None:
                return self._extents_of(index.fdes)
            return Extents(index.starts.copy(), ends, index.fdes.copy())

    def fde(self, address: int) -> Fde:
        with self._parsing:
            return self._fde(address)

    def has_signal_frames(self) -> bool:
        """Among the functions that have been listed."""
        return any(cie.signal_frame for cie in self._cies.values())

    def _extents_of(self, fdes: list[int]) -> Extents:
        rows = []
        for address in fdes:
            fde = self._fde(address)
            rows.append((fde.start, fde.end, address))
        return _columns(rows)

    def _ends_from_heads(self, index: _Index) -> list[int] | None:
        """If the starts rise, and every FDE has its function's size in 32 bits."""
        starts = index.starts
        segment = self._image.segment_at(index.fdes[0]) if starts else None
        if segment is None:
            return None
        data, low, high = self._image.data, segment.address, segment.end
        shift = segment.offset - low
        ends: list[int] = []
        last_cie = last_start = -1
        for number, address in enumerate(index.fdes):
            start = starts[number]
            if start <= last_start or not low <= address < high:
                return None
            cie = address + 4 - _word32(data, address + shift + 4)
            if cie != last_cie and self._cie(cie).pointer_encoding & 0x0F not in (_U32, _S32):
                return None
            ends.append(start + _word32(data, address + shift + 12))
            last_cie, last_start = cie, start
        return ends

    def function_at(self, address: int) -> Fde | None:
        with self._parsing:
            for index in self._index, self._added:
                count = bisect_right(index.starts, address)
                if count and address < (fde := self._fde(index.fdes[count - 1])).end:
                    return fde
        return None

    def rules(self, fde: Fde, address: int) -> Rules:
        with self._parsing:
            return self._interpreter(fde).rules_at(fde.program, address - fde.start)

    @property
    def _index(self) -> _Index:
        if self._known_index is None:
            table = self._search_table()
            self._known_index, self._has_search_table = table or self._scan(), table is not None
        return self._known_index

    def _search_table(self) -> _Index | None:
        header = self._image.eh_frame_hdr
        if header is None:
            return None
        cursor = self._cursor(header)
        version, frame_encoding, count_encoding, encoding = (cursor.byte() for _ in range(4))
        if version != 1 or _OMITTED in (count_encoding, encoding):
            return None
        cursor.number(frame_encoding)
        count = cursor.number(count_encoding)
        if encoding != _DATA_RELATIVE | _S32:  # no linker writes another, and libgcc ignores it
            return None
        table = self._image.read(cursor.at + cursor.bias, count * _INDEX_ENTRY.size)
        offsets: list[int] = memoryview(table).cast("i").tolist()
        addresses = [header + offset for offset in offsets]
        return _Index(addresses[::2], addresses[1::2]) if count else None

    def missing_index(self) -> bytes:
        """A patch's `frame_index`: the functions that the module's .eh_frame_hdr does not list."""
        with self._parsing:
            index = self._index
            loaded = [] if self._has_search_table else [*zip(index.starts, index.fdes, strict=True)]
            count = len(loaded) + len(self._added.starts)
            records = _INDEX_HEAD.size + count * _INDEX_ENTRY.size
            pairs = zip(self._added.starts, self._added.fdes, strict=True)
            added = [(start, -(records + address - _ADDED)) for start, address in pairs]
            head = _INDEX_HEAD.pack(1, _U32, _U32, _DATA_RELATIVE | _S32, 0, count)
            entries = b"".join(_INDEX_ENTRY.pack(*entry) for entry in sorted(loaded + added))
            return head + entries + self._records if count else b""

    def _cursor(self, address: int) -> _PointerCursor:
        if address >= _ADDED:
            return _PointerCursor(self._records, address - _ADDED, address)
        return _PointerCursor(self._image.data, self._image.offset_of(address), address)

    def _interpreter(self, fde: Fde) -> CfiInterpreter:
        if fde.cie not in self._interpreters:
            cie = self._cie(fde.cie)
            scales = cie.code_alignment, cie.data_alignment
            self._interpreters[fde.cie] = CfiInterpreter(cie.program, *scales)
        return self._interpreters[fde.cie]

    def _scan(self) -> _Index:
        section = self._image.loaded_section(".eh_frame") or range(0)
        found = []
        address = section.start
        while address + _RECORD_HEAD.size <= section.stop:
            length, cie = _RECORD_HEAD.unpack(self._image.read(address, _RECORD_HEAD.size))
            if length and cie and (start := self._fde(address).start):
                found.append((start, address))
            address += 4 + length
        found.sort()
        return _Index([start for start, _ in found], [address for _, address in found])

    def landing_pads(self, fde: Fde) -> list[int]:
        if not fde.lsda:
            return []
        with self._parsing:
            cursor = self._cursor(fde.lsda)
            base_encoding = cursor.byte()
            base = fde.start if base_encoding == _OMITTED else cursor.pointer(base_encoding)
            if cursor.byte() != _OMITTED:
                cursor.uleb()
            encoding = cursor.byte()
            end = cursor.uleb() + cursor.at
            pads = []
            covered = 0
            while cursor.at < end and not cursor.is_at_header(base_encoding, base, end):
                start, size = cursor.number(encoding), cursor.number(encoding)
                pad = cursor.number(encoding)
                cursor.uleb()
                # The table of one part of a split function runs on into the next part's header.
                if not covered <= start <= start + size <= fde.end - fde.start:
                    break
                covered = start + size
                if pad:
                    pads.append(base + pad)
            return pads

    def starts_in_frame(self, fde: Fde) -> bool:
        """Whether it is plainly a part that was split off, and so is entered with a frame made."""
        return any(code in fde.program[:1] for code in _FRAME_MAKERS)

    def framed_ranges(self, fde: Fde, register: int) -> list[range]:
        """Where the frame is found through this DWARF register, which so points into the stack."""
        if register not in fde.program and DwOp.BREG0 + register not in fde.program:
            return []
        ranges: list[range] = []
        start = fde.start
        # Leaving a range out only costs checks of the stack, which pass.
        with suppress(LookupError, ValueError):
            for offset, rules in self._interpreter(fde).rows(fde.program):
                end = min(fde.start + offset, fde.end)
                if frame_register(rules) == register:
                    if ranges and ranges[-1].stop == start:
                        start = ranges.pop().start
                    ranges.append(range(start, end))
                start = end
        return ranges

    def _fde(self, address: int) -> Fde:
        cursor = self._cursor(address)
        end = cursor.number(_U32) + cursor.at
        cie_address = address + 4 - cursor.number(_U32)
        cie = self._cie(cie_address)
        start = cursor.pointer(cie.pointer_encoding)
        size = cursor.number(cie.pointer_encoding)
        lsda = 0
        if cie.augmented:
            after = cursor.uleb() + cursor.at
            if cie.lsda_encoding != _OMITTED:
                lsda = cursor.pointer(cie.lsda_encoding)
            cursor.at = after
        program = cursor.data[cursor.at : end]
        return Fde(start, start + size, cie.signal_frame, lsda, cie_address, program)

    def _cie(self, address: int) -> _Cie:
        if address in self._cies:
            return self._cies[address]
        cursor = self._cursor(address)
        end = cursor.number(_U32) + cursor.at
        cursor.number(_U32)  # its id
        cursor.byte()  # version
        augmentation = bytes(iter(cursor.byte, 0)).decode("ascii")
        code_alignment = cursor.uleb()
        data_alignment = cursor.sleb()
        cursor.uleb()  # return address column
        pointers, lsda = 0, _OMITTED
        for letter in augmentation:
            if letter == "z":
                cursor.uleb()
            elif letter == "R":
                pointers = cursor.byte()
            elif letter == "L":
                lsda = cursor.byte()
            elif letter == "P":
                cursor.number(cursor.byte())
        traits = "z" in augmentation, "S" in augmentation
        program = cursor.data[cursor.at : end]
        cie = _Cie(pointers, lsda, *traits, program, code_alignment, data_alignment)
        self._cies[address] = cie
        return cie
