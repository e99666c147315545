"""What an ELF file's headers alone tell, quickly enough to ask before every run."""

import os
import struct
from typing import NamedTuple

ELF_MAGIC = b"\x7fELF"
EM_X86_64 = 62
ET_EXEC, ET_DYN = 2, 3
_PT_LOAD, _PT_INTERP, _PF_X = 1, 3, 1
_HEADER = struct.Struct("<16xHH12xQ14xHH")  # type, machine, phoff, phentsize, phnum
_SEGMENT = struct.Struct("<IIQ16xQ16x")  # type, flags, offset, filesz


class Glance(NamedTuple):
    bits: int
    machine: int
    type: int = 0  # the rest is read only from x86-64 files
    interpreter: str | None = None
    code_size: int = 0
    truncated: bool = False

    @property
    def native(self) -> bool:
        return self.bits == 64 and self.machine == EM_X86_64


def glance(fd: int) -> Glance | None:
    """None if the file is not ELF."""
    head = os.pread(fd, 64, 0)
    if not head.startswith(ELF_MAGIC) or len(head) < 20:
        return None
    machine = int.from_bytes(head[18:20], "big" if head[5] == 2 else "little")
    found = Glance(32 if head[4] == 1 else 64, machine)
    if not found.native:
        return found
    if len(head) < _HEADER.size:
        return found._replace(truncated=True)
    file_size = os.fstat(fd).st_size
    kind, _, table, stride, count = _HEADER.unpack_from(head)
    if count and (stride != _SEGMENT.size or table + stride * count > file_size):
        return found._replace(type=kind, truncated=True)
    interpreter, code_size, truncated = None, 0, False
    segments = os.pread(fd, stride * count, table) if count else b""
    for segment, flags, offset, size in _SEGMENT.iter_unpack(segments):
        if segment not in (_PT_LOAD, _PT_INTERP) or not size:
            continue
        if offset + size > file_size:
            truncated = True
        elif segment == _PT_INTERP:
            interpreter = os.fsdecode(os.pread(fd, min(size, 4096), offset).partition(b"\0")[0])
        elif flags & _PF_X:
            code_size += size
    return Glance(64, machine, kind, interpreter, code_size, truncated)


def glance_at(path: str) -> Glance | None:
    """None if the file is not ELF, or cannot be read."""
    try:
        if not os.path.isfile(path):
            return None
        with open(path, "rb", buffering=0) as file:
            return glance(file.fileno())
    except OSError:
        return None
