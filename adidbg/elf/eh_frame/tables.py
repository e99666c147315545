"""What unwind tables say of functions: their bounds, landing pads and frame pointers."""

import struct
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from adidbg.elf.eh_frame.rules import FrameRules
from adidbg.elf.elffile import ElfFile

_OMITTED = 0xFF
_ULEB, _SLEB = 0x01, 0x09
_PC_RELATIVE, _DATA_RELATIVE = 0x10, 0x30
_FIXED = {
    0x00: struct.Struct("<Q"),
    0x02: struct.Struct("<H"),
    0x03: struct.Struct("<I"),
    0x04: struct.Struct("<Q"),
    0x0A: struct.Struct("<h"),
    0x0B: struct.Struct("<i"),
    0x0C: struct.Struct("<q"),
}
_U16, _U32, _S32 = 0x02, 0x03, 0x0B
_RECORD_HEAD = struct.Struct("<II")  # length; the distance to its CIE, or 0 in a CIE
_INDEX_HEAD, _INDEX_ENTRY = struct.Struct("<4BII"), struct.Struct("<ii")
_FDE_FIELDS = struct.Struct("<IQQ")  # the distance to its CIE; the function's start and size
_PLAIN_CIE = bytes((0, 0, 0, 0, 1, 0))  # its id, version 1, and no augmentation
_ADDED = 1 << 62  # the address given to the records that are not in the module

# Call-frame instructions. The first two keep an operand in their low six bits.
_ADVANCE, _OFFSET = 1, 2
_SET_LOC, _ADVANCE_1, _ADVANCE_2, _ADVANCE_4 = 0x01, 0x02, 0x03, 0x04
_REMEMBER, _RESTORE = 0x0A, 0x0B
_DEF_CFA, _DEF_CFA_REGISTER, _DEF_CFA_EXPRESSION, _DEF_CFA_SF = 0x0C, 0x0D, 0x0F, 0x12
_DEF_CFA_OFFSET = 0x0E
_EXPRESSIONS = (0x10, 0x16)
_ONE_NUMBER = (0x06, 0x07, 0x08, _DEF_CFA_OFFSET, 0x13, 0x2E)
_TWO_NUMBERS = (0x05, 0x09, 0x11, 0x14, 0x15, 0x2F)
_OP_BREG = 0x70


class Fde(NamedTuple):
    """A function, or a part of one that the compiler moved away."""

    start: int
    end: int
    signal_frame: bool
    lsda: int  # or 0
    cie: int  # address
    program: int  # address of its call-frame instructions
    program_end: int


class FrameProgram(NamedTuple):
    """Call-frame information for a function that .eh_frame does not have."""

    start: int
    end: int
    common: bytes  # a CIE, from its code alignment on
    own: bytes  # call-frame instructions


@dataclass(frozen=True)
class _Cie:
    code_alignment: int
    pointer_encoding: int
    lsda_encoding: int
    augmented: bool
    signal_frame: bool
    data_alignment: int
    program: range  # the instructions that come before each function's own


class _Cursor:
    """Reads DWARF's encodings at an address. Running off the file raises a built-in error."""

    def __init__(self, data: bytes, offset: int, address: int) -> None:
        self._data = data
        self._shift = offset - address
        self.address = address

    def byte(self) -> int:
        self.address += 1
        return self._data[self.address + self._shift - 1]

    def leb(self, signed: bool = False) -> int:
        value = 0
        for bits in range(0, 70, 7):
            byte = self.byte()
            value |= (byte & 0x7F) << bits
            if byte < 0x80:
                return value - (0x80 << bits) if signed and byte & 0x40 else value
        raise ValueError("endless number")

    def number(self, encoding: int) -> int:
        form = encoding & 0x0F
        if form in (_ULEB, _SLEB):
            return self.leb(form == _SLEB)
        layout = _FIXED[form]
        value: int = layout.unpack_from(self._data, self.address + self._shift)[0]
        self.address += layout.size
        return value

    def pointer(self, encoding: int, data_base: int = 0) -> int:
        base = {_PC_RELATIVE: self.address, _DATA_RELATIVE: data_base}.get(encoding & 0x70, 0)
        value = self.number(encoding)
        return value and (value + base) % (1 << 64)


def _record(content: bytes) -> bytes:
    content += bytes(-len(content) % 4)  # DW_CFA_nop
    return len(content).to_bytes(4, "little") + content


class UnwindTables:
    def __init__(self, image: ElfFile) -> None:
        self._image = image
        self._cies: dict[int, _Cie] = {}
        self._records = b""  # of the added functions, in the form of .eh_frame
        self._added: list[tuple[int, int]] = []  # as `_index`

    def add(self, programs: Iterable[FrameProgram]) -> list[Fde]:
        """Takes more functions, in order of address. For use once."""
        records = bytearray()
        cies: dict[bytes, int] = {}
        for start, end, common, own in programs:
            if common not in cies:
                cies[common] = len(records)
                records += _record(_PLAIN_CIE + common)
            self._added.append((start, _ADDED + len(records)))
            records += _record(
                _FDE_FIELDS.pack(len(records) + 4 - cies[common], start, end - start) + own
            )
        self._records = bytes(records)
        with self._parsing():
            return [self._fde(address) for _, address in self._added]

    def functions(self) -> list[Fde]:
        """Those of .eh_frame, by address."""
        with self._parsing():
            return sorted(self._fde(address) for _, address in self._index)

    def function_at(self, address: int) -> Fde | None:
        with self._parsing():
            for index in self._index, self._added:
                count = bisect_right(index, address, key=lambda entry: entry[0])
                if count and address < (fde := self._fde(index[count - 1][1])).end:
                    return fde
        return None

    def rules(self, fde: Fde, address: int) -> FrameRules:
        cie = self._cie(fde.cie)
        common = self._read(cie.program.start, len(cie.program))
        own = self._read(fde.program, fde.program_end - fde.program)
        with self._parsing():
            scales = cie.code_alignment, cie.data_alignment
            return FrameRules(common, own, scales, address - fde.start)

    @cached_property
    def _index(self) -> list[tuple[int, int]]:
        """Each function's start, and the address of its FDE."""
        return self._search_table or self._scan()

    @cached_property
    def _search_table(self) -> list[tuple[int, int]]:
        header = self._image.eh_frame_hdr
        if header is None:
            return []
        cursor = self._cursor(header)
        version, frame_encoding, count_encoding, encoding = (cursor.byte() for _ in range(4))
        if version != 1 or _OMITTED in (count_encoding, encoding):
            return []
        cursor.number(frame_encoding)
        return [
            (cursor.pointer(encoding, header), cursor.pointer(encoding, header))
            for _ in range(cursor.number(count_encoding))
        ]

    def missing_index(self) -> bytes:
        """A patch's `frame_index`: the functions that the module's .eh_frame_hdr does not list."""
        with self._parsing():
            loaded = [] if self._search_table else self._index
            count = len(loaded) + len(self._added)
            records = _INDEX_HEAD.size + count * _INDEX_ENTRY.size
            added = [(start, -(records + address - _ADDED)) for start, address in self._added]
            head = _INDEX_HEAD.pack(1, _U32, _U32, _DATA_RELATIVE | _S32, 0, count)
            entries = b"".join(_INDEX_ENTRY.pack(*entry) for entry in sorted(loaded + added))
            return head + entries + self._records if count else b""

    def _cursor(self, address: int) -> _Cursor:
        if address >= _ADDED:
            return _Cursor(self._records, address - _ADDED, address)
        return _Cursor(self._image.data, self._image.offset_of(address), address)

    def _read(self, address: int, size: int) -> bytes:
        if address >= _ADDED:
            return self._records[address - _ADDED : address - _ADDED + size]
        return self._image.read_some(address, size)

    def _scan(self) -> list[tuple[int, int]]:
        section = self._image.loaded_section(".eh_frame") or range(0)
        found = []
        address = section.start
        while address + _RECORD_HEAD.size <= section.stop:
            length, cie = _RECORD_HEAD.unpack(self._image.read(address, _RECORD_HEAD.size))
            if length and cie and (start := self._fde(address).start):
                found.append((start, address))
            address += 4 + length
        return sorted(found)

    def landing_pads(self, fde: Fde) -> list[int]:
        if not fde.lsda:
            return []
        with self._parsing():
            cursor = self._cursor(fde.lsda)
            encoding = cursor.byte()
            base = fde.start if encoding == _OMITTED else cursor.pointer(encoding)
            if cursor.byte() != _OMITTED:
                cursor.leb()
            encoding = cursor.byte()
            end = cursor.leb() + cursor.address
            pads = []
            covered = 0
            while cursor.address < end:
                start, size, pad = (cursor.number(encoding) for _ in range(3))
                cursor.leb()
                # The table of one part of a split function runs on into the next part's header.
                if not covered <= start <= start + size <= fde.end - fde.start:
                    break
                covered = start + size
                if pad:
                    pads.append(base + pad)
            return pads

    def starts_in_frame(self, fde: Fde) -> bool:
        """Whether it is plainly a part that was moved away, and so is entered with a frame made."""
        first = self._read(fde.program, 1) if fde.program < fde.program_end else b""
        return any(code in first for code in (_DEF_CFA, _DEF_CFA_OFFSET, _DEF_CFA_EXPRESSION))

    def framed_ranges(self, fde: Fde, register: int) -> list[range]:
        """Where the frame is found through this DWARF register, which so points into the stack."""
        program = self._read(fde.program, fde.program_end - fde.program)
        if register not in program and _OP_BREG + register not in program:
            return []
        ranges = []
        since = None
        with self._parsing():
            for address, base in self._frame_bases(fde):
                if base == register and since is None:
                    since = address
                elif base != register and since is not None:
                    ranges.append(range(since, address))
                    since = None
        return ranges if since is None else [*ranges, range(since, fde.end)]

    def _frame_bases(self, fde: Fde) -> Iterator[tuple[int, int | None]]:
        """Each address at which the register that the CFA is computed from may change."""
        cie = self._cie(fde.cie)
        cursor = self._cursor(fde.program)
        address = fde.start
        base: int | None = None
        remembered = []
        while cursor.address < fde.program_end:
            code = cursor.byte()
            if code >> 6 == _ADVANCE:
                address += (code & 0x3F) * cie.code_alignment
            elif code >> 6 == _OFFSET or code in _ONE_NUMBER:
                cursor.leb()
            elif code == _ADVANCE_1:
                address += cursor.byte() * cie.code_alignment
            elif code in (_ADVANCE_2, _ADVANCE_4):
                address += cursor.number(_U16 if code == _ADVANCE_2 else _U32) * cie.code_alignment
            elif code == _SET_LOC:
                address = cursor.pointer(cie.pointer_encoding)
            elif code in _TWO_NUMBERS:
                cursor.leb()
                cursor.leb()
            elif code in _EXPRESSIONS:
                cursor.leb()
                cursor.address = cursor.leb() + cursor.address
            elif code == _REMEMBER:
                remembered.append(base)
            elif code == _RESTORE:
                base = remembered.pop() if remembered else None
                yield address, base
            elif code in (_DEF_CFA, _DEF_CFA_SF, _DEF_CFA_REGISTER):
                base = cursor.leb()
                if code != _DEF_CFA_REGISTER:
                    cursor.leb()
                yield address, base
            elif code == _DEF_CFA_EXPRESSION:
                # A function that realigns its stack has gcc load the CFA from its frame.
                end = cursor.leb() + cursor.address
                base = cursor.byte() - _OP_BREG
                cursor.address = end
                yield address, base

    def _fde(self, address: int) -> Fde:
        cursor = self._cursor(address)
        end = cursor.number(_U32) + cursor.address
        cie_address = cursor.address - cursor.number(_U32)
        cie = self._cie(cie_address)
        start = cursor.pointer(cie.pointer_encoding)
        size = cursor.number(cie.pointer_encoding)
        lsda = 0
        if cie.augmented:
            program = cursor.leb() + cursor.address
            if cie.lsda_encoding != _OMITTED:
                lsda = cursor.pointer(cie.lsda_encoding)
            cursor.address = program
        return Fde(start, start + size, cie.signal_frame, lsda, cie_address, cursor.address, end)

    def _cie(self, address: int) -> _Cie:
        if address in self._cies:
            return self._cies[address]
        cursor = self._cursor(address)
        end = cursor.number(_U32) + cursor.address
        cursor.number(_U32)  # its id
        cursor.byte()  # version
        augmentation = bytes(iter(cursor.byte, 0)).decode("ascii")
        code_alignment = cursor.leb()
        data_alignment = cursor.leb(signed=True)
        cursor.leb()  # return address column
        pointers, lsda = 0, _OMITTED
        for letter in augmentation:
            if letter == "z":
                cursor.leb()
            elif letter == "R":
                pointers = cursor.byte()
            elif letter == "L":
                lsda = cursor.byte()
            elif letter == "P":
                cursor.number(cursor.byte())
        traits = "z" in augmentation, "S" in augmentation
        program = range(cursor.address, end)
        cie = _Cie(code_alignment, pointers, lsda, *traits, data_alignment, program)
        self._cies[address] = cie
        return cie

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, ValueError, OverflowError, struct.error) as error:
            raise self._image.damaged("its unwind tables make no sense") from error
