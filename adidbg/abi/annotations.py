"""What the runtime keeps of a program's annotations for Valgrind and LeakSanitizer."""

from typing import NamedTuple

from adidbg.abi.layout import U32, U64

# `state.Header.noaccess` is the root of a tree over page numbers, with tags taken out. Each node is
# 1 << NOACCESS_LEVEL_BITS addresses, or zeros. A leaf starts with a NoaccessLine for each line.
NOACCESS_LEVELS = 4
NOACCESS_LEVEL_BITS = 9


class NoaccessLine(NamedTuple):
    """The bytes of a line that the program has marked as inaccessible."""

    bytes: U64  # a bit for each
    owner: U32  # the low bits of the serial of the block that they were marked in, or 0 for none
    stack: U32  # of the last request that marked any


class Annotation(NamedTuple):
    """Explains an error that only the program's client requests make one."""

    address: U64  # of the block of a custom allocator that is meant
    size: U64
    serial: U64  # 0 if there is no such block
    allocated: U32  # stack ids
    freed: U32
    allocated_thread: U32
    freed_thread: U32
    live: U32
    marked: U32  # as NoaccessLine.stack


class KeptBlocks(NamedTuple):
    """Serials of blocks that are never leaks. `state.Header.kept` leads to the newest."""

    next: U64
    first: U64
    last: U64
    thread: U64  # that allocated them, or 0 for any
