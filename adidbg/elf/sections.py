"""The sections of an ELF file by name, read and decompressed on first use.

One section takes 8 ms here and 100 ms with pyelftools, which cannot read those in zstd.
"""

import io
import os
import struct
import zlib
from functools import cached_property

from adidbg.abi.layout import unpack, unpack_all
from adidbg.elf.headers import (
    FILE_HEADER_SIZE,
    IDENT,
    SECTION_HEADER_SIZE,
    SHF_COMPRESSED,
    SHF_EXECINSTR,
    SHT_NOBITS,
    SHT_NOTE,
    FileHeader,
    SectionHeader,
    build_id_in,
)

# What reading a missing, truncated or corrupt file can raise.
DAMAGE = (OSError, ValueError, LookupError, TypeError, ArithmeticError, MemoryError, struct.error)

_COMPRESSION_HEADER = struct.Struct("<I4xQ8x")
_SHN_XINDEX = 0xFFFF
_ELFCOMPRESS_ZSTD = 2
_ZDEBUG_HEADER_SIZE = 12


class Sections:
    """A file that is missing, foreign or damaged has no sections; a damaged section is empty."""

    def __init__(self, path: str, image: bytes | None = None) -> None:
        self.path = path
        self._image = image
        self._contents: dict[str, bytes] = {}
        try:
            self._headers = self._read_headers()
        except DAMAGE:
            self._headers = {}
        self._code = [
            (header.address, header.address + header.size)
            for header in self._headers.values()
            if header.flags & SHF_EXECINSTR
        ]

    def __contains__(self, name: str) -> bool:
        return name in self._headers and self._headers[name].type != SHT_NOBITS

    def __getitem__(self, name: str) -> bytes:
        if name not in self._contents:
            try:
                self._contents[name] = self._load(name) if name in self else b""
            except (*DAMAGE, zlib.error):
                self._contents[name] = b""
        return self._contents[name]

    def is_code(self, address: int) -> bool:
        """False for the addresses that linkers leave in the debug info of discarded functions."""
        return any(start <= address < end for start, end in self._code)

    @cached_property
    def build_id(self) -> bytes | None:
        notes = (self[name] for name, header in self._headers.items() if header.type == SHT_NOTE)
        return next(filter(None, map(build_id_in, notes)), None)

    def _open(self) -> io.BufferedIOBase:
        if self._image is not None:
            return io.BytesIO(self._image)
        if not os.path.isfile(self.path):  # opening a FIFO would block
            raise FileNotFoundError(self.path)
        return open(self.path, "rb")

    def _read(self, offset: int, size: int) -> bytes:
        with self._open() as file:
            if offset + size > file.seek(0, os.SEEK_END):
                raise ValueError("beyond the end of the file")
            file.seek(offset)
            return file.read(size)

    def _read_headers(self) -> dict[str, SectionHeader]:
        file = unpack(FileHeader, self._read(0, FILE_HEADER_SIZE))
        table, names_index = file.sections_at, file.section_names
        if not file.ident.startswith(IDENT) or not table:
            return {}
        first = unpack(SectionHeader, self._read(table, SECTION_HEADER_SIZE))
        raw = self._read(table, (file.section_count or first.size) * SECTION_HEADER_SIZE)
        headers = list(unpack_all(SectionHeader, raw))
        strings = headers[first.link if names_index == _SHN_XINDEX else names_index]
        names = self._read(strings.offset, strings.size)
        return {
            c_string(names, header.name).replace(".zdebug", ".debug"): header for header in headers
        }

    def _load(self, name: str) -> bytes:
        header = self._headers[name]
        data = self._read(header.offset, header.size)
        if header.flags & SHF_COMPRESSED:
            method, size = _COMPRESSION_HEADER.unpack_from(data)
            data = data[_COMPRESSION_HEADER.size :]
            return _unzstd(data, size) if method == _ELFCOMPRESS_ZSTD else zlib.decompress(data)
        if name.startswith(".debug") and data.startswith(b"ZLIB\0"):
            return zlib.decompress(data[_ZDEBUG_HEADER_SIZE:])
        return data


def c_string(data: bytes, offset: int) -> str:
    return os.fsdecode(data[offset : data.index(0, offset)])


def _unzstd(data: bytes, size: int) -> bytes:
    """Python has no zstd before 3.14, but dpkg and rpm both need the library."""
    import ctypes
    import mmap

    decompress = ctypes.CDLL("libzstd.so.1").ZSTD_decompress
    decompress.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_size_t)
    decompress.restype = ctypes.c_size_t
    # Untouched pages cost nothing, so a damaged size cannot exhaust memory.
    with mmap.mmap(-1, size) as output:
        address = ctypes.addressof(ctypes.c_char.from_buffer(output))
        if decompress(address, size, data, len(data)) != size:
            raise ValueError("damaged zstd data")
        return output[:]
