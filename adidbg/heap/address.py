"""Takes tagged pointers and shadow entries apart, and puts them together."""

from adidbg.abi.memory_map import HEAP_LIMIT, LINE, VERSION_SHIFT, VIEWS
from adidbg.abi.state import ENTRY_BIAS, ENTRY_REACH
from adidbg.model import Line

_VERSION_BITS = 15 << VERSION_SHIFT


def in_heap(address: int) -> bool:
    return VIEWS <= address & ~_VERSION_BITS < VIEWS + HEAP_LIMIT


def version_of(address: int) -> int | None:
    return address >> VERSION_SHIFT & 15 if in_heap(address) else None


def heap_offset(address: int) -> int:
    """Where a heap pointer leads, whatever its version."""
    return address & (1 << VERSION_SHIFT) - 1


def tagged_pointer(offset: int, version: int) -> int:
    return VIEWS | version << VERSION_SHIFT | offset


def encode_line(version: int, valid: int) -> int:
    """`valid` counts the block's bytes from the line's start."""
    return (ENTRY_BIAS - version) << 8 | ENTRY_REACH - min(valid, ENTRY_REACH)


def decode_line(entry: int) -> Line:
    version = ENTRY_BIAS - (entry >> 8)
    if not 0 <= version <= 15:
        return Line(None, 0)
    return Line(version, max(0, min(LINE, ENTRY_REACH - (entry & 0xFF))))
