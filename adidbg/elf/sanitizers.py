"""Recognises a program with a sanitizer that needs the heap and the address space for itself.

Every run starts with this, which takes 6 ms here and 99 ms with pyelftools. The runtime does the
same for the programs that a checked one starts.
"""

import os

from adidbg.abi.layout import unpack
from adidbg.elf.headers import (
    DYNAMIC,
    FILE_HEADER_SIZE,
    PF_W,
    PT_DYNAMIC,
    PT_LOAD,
    SEGMENT_HEADER_SIZE,
    FileHeader,
    SegmentHeader,
    segments_in,
    whole,
)

# The runtimes of those that come first include later ones.
_SANITIZERS = {
    "hwasan": "HWAddressSanitizer",
    "asan": "AddressSanitizer",
    "tsan": "ThreadSanitizer",
    "msan": "MemorySanitizer",
    "lsan": "LeakSanitizer",
}
_DT_NEEDED, _DT_STRTAB, _DT_STRSZ = 1, 5, 10


def sanitizer_of_library(path: str) -> str | None:
    """The name of the sanitizer whose shared runtime this is."""
    name = os.path.basename(path)
    for short, sanitizer in _SANITIZERS.items():
        if name.startswith((f"lib{short}.so", f"libclang_rt.{short}")):
            return f"{sanitizer} ({short[:-2].upper()}an)"
    return None


def sanitizer_of_program(fd: int) -> str | None:
    """For a whole x86-64 ELF file. Unless it has a sanitizer, little of it is read."""
    header = unpack(FileHeader, os.pread(fd, FILE_HEADER_SIZE, 0))
    table_end = header.segments_at + header.segment_count * SEGMENT_HEADER_SIZE
    segments = segments_in(os.pread(fd, table_end, 0)) if header.segment_count else []
    dynamic = b"".join(_content(fd, each) for each in segments if each.type == PT_DYNAMIC)
    entries = list(DYNAMIC.iter_unpack(whole(dynamic, DYNAMIC.size)))
    loaded = [each for each in segments if each.type == PT_LOAD]
    names = _dynamic_strings(fd, loaded, dict(entries))
    for needed in (names[at : names.find(0, at)] for tag, at in entries if tag == _DT_NEEDED):
        if found := sanitizer_of_library(os.fsdecode(needed)):
            return found
    # A static runtime exports what it intercepts, even when stripped. Compilers only name one.
    if b"pvalloc\0" not in names or not (b"mprobe\0" in names or b"__hwasan_init\0" in names):
        return None
    constants = b"".join(_content(fd, each) for each in loaded if not each.flags & PF_W)
    short = next((s for s in _SANITIZERS if f"{s.upper()}_OPTIONS\0".encode() in constants), None)
    return short and sanitizer_of_library(f"lib{short}.so")


def _content(fd: int, segment: SegmentHeader) -> bytes:
    fits = segment.offset + segment.size <= os.fstat(fd).st_size
    return os.pread(fd, segment.size, segment.offset) if fits else b""


def _dynamic_strings(fd: int, loaded: list[SegmentHeader], tags: dict[int, int]) -> bytes:
    address, size = tags.get(_DT_STRTAB, 0), tags.get(_DT_STRSZ, 0)
    for each in loaded:
        if each.address <= address <= address + size <= each.address + each.size:
            offset = each.offset + address - each.address
            return _content(fd, each._replace(offset=offset, size=size))
    return b""
