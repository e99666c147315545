"""The interface for reading a process's memory, live or from a core."""

import os
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from adidbg.abi.layout import T, size_of, unpack
from adidbg.errors import MissingMemory

# Every page size is a multiple of this, so such an aligned piece is readable wholly or not at all.
MIN_PAGE = 4096
FIRST_STACK = "[stack]"  # the path of that MemoryRegion, where it is known


class Target(Protocol):
    def read(self, address: int, size: int) -> bytes:
        """Exactly `size` bytes, or `MissingMemory`."""


class RemoteTarget(ABC):
    """A process on another machine. Its memory is slow to read, and its files are not here."""

    @abstractmethod
    def local_copy(self, module: Any) -> str | None:
        """Of the file of a `LoadedModule`."""


class MemoryRegion(NamedTuple):
    """A mapping of the process that can be read."""

    start: int
    end: int
    writable: bool
    path: str = ""  # of the file that is mapped there


def read_process(memory: int, address: int, size: int) -> bytes:
    """`Target.read`, through a descriptor of /proc/PID/mem."""
    with suppress(OSError, OverflowError):
        if len(data := os.pread(memory, size, address)) == size:
            return data
    raise MissingMemory(f"the process has no memory at {address:#x}", "check the address")


def read_struct(target: Target, layout: type[T], address: int) -> T:
    return unpack(layout, target.read(address, size_of(layout)))


def read_word(target: Target, address: int) -> int:
    return int.from_bytes(target.read(address, 8), "little")


def read_string(target: Target, address: int, limit: int = MIN_PAGE) -> bytes:
    """The bytes before the next NUL, cut at `limit`."""
    text = b""
    while len(text) < limit and b"\0" not in text:
        # The string may end just before a page that is missing.
        here = address + len(text)
        text += target.read(here, MIN_PAGE - here % MIN_PAGE)
    return text.partition(b"\0")[0][:limit]
