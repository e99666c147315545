"""Reads and extends the file of a lazy patch, which several runs may share."""

import fcntl
import os
from collections.abc import Callable
from typing import Final

from adidbg.abi.layout import codec, size_of, unpack
from adidbg.abi.patch import FunctionExtent, PatchHeader, Trait
from adidbg.errors import AdidbgError
from adidbg.patch.file import DamagedPatch, PatchFile, is_sound, split_increments

END_SIZE: Final = 8
_EXTENT: Final = codec(FunctionExtent)


class LazyState:
    """What a lazy patch and some of its increments amount to. Functions are given by start."""

    def __init__(self, base: PatchFile) -> None:
        self.header = base.header
        edits = self.header.edits
        words = memoryview(base.data)[edits : edits + 16 * self.header.edit_count].cast("I")
        self.entries: list[int] = words[::4].tolist()  # those with a jump, in order
        self.increments: dict[int, bytes] = {}  # by each of their functions
        self.retracted: set[int] = set()  # the addresses of those edits
        self.hot_at = self.header.stubs_size
        self.cold_at = self.header.cold
        self.pending = self.header.pending

    def add(self, increment: bytes) -> None:
        header = unpack(PatchHeader, increment)
        for number in range(header.function_count):
            start, _ = _EXTENT.unpack_from(increment, header.functions + number * _EXTENT.size)
            self.increments[start] = increment
        if header.retraction_count:
            self.retracted.update(edit.address for edit in PatchFile(increment).retractions)
        self.hot_at = header.hot_at + header.cold
        self.cold_at = header.cold_at + header.stubs_size - header.cold
        self.pending = header.pending


class LazyLog:
    """Takes over `file`, which is open for writing. Raises DamagedPatch."""

    def __init__(self, file: int) -> None:
        self.file = file
        head = os.pread(file, size_of(PatchHeader), 0).ljust(size_of(PatchHeader), b"\0")
        base = os.pread(file, min(unpack(PatchHeader, head).file_size, os.fstat(file).st_size), 0)
        if not is_sound(base) or not unpack(PatchHeader, base).traits & Trait.LAZY:
            raise DamagedPatch
        self.state = LazyState(PatchFile(base))
        self._end_at = len(base)
        self._end = len(base) + END_SIZE
        self._catch_up()

    def extend(self, make: Callable[[LazyState], bytes | None]) -> None:
        """Appends what `make` gives, if anything. Other runs wait, and it sees what they added."""
        self._lock(fcntl.LOCK_EX)
        try:
            self._catch_up()
            if increment := make(self.state):
                self._append(increment)
        finally:
            self._lock(fcntl.LOCK_UN)

    def _lock(self, operation: int) -> None:
        try:
            fcntl.flock(self.file, operation)
        except OSError:  # some file systems have no locks
            return

    def _append(self, increment: bytes) -> None:
        """The end moves last, so no process sees half of it."""
        end = self._end + len(increment)
        if end > self.state.header.file_room:
            raise AdidbgError("its patch has outgrown its room", "run `adidbg prepare` on it")
        written = 0
        while written < len(increment):
            written += os.pwrite(self.file, increment[written:], self._end + written)
        os.pwrite(self.file, end.to_bytes(END_SIZE, "little"), self._end_at)
        self._end = end
        self.state.add(increment)

    def _catch_up(self) -> None:
        end = int.from_bytes(os.pread(self.file, END_SIZE, self._end_at), "little")
        if end == self._end:
            return
        if not self._end < end <= os.fstat(self.file).st_size:
            raise DamagedPatch
        increments = split_increments(os.pread(self.file, end - self._end, self._end))
        if increments is None:
            raise DamagedPatch
        for increment in increments:
            self.state.add(increment)
        self._end = end
