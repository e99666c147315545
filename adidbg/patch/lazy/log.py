"""Reads and extends the file of a lazy patch, which several runs may share."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from typing import Final

from adidbg.abi.layout import size_of, unpack
from adidbg.abi.patch import PatchHeader, Trait
from adidbg.errors import AdidbgError
from adidbg.patch.file import PatchFile, is_sound, split_increments

END_SIZE: Final = 8


class DamagedPatch(AdidbgError):
    def __init__(self) -> None:
        super().__init__("its patch in the cache is damaged", "run it again")


class LazyState:
    """What a lazy patch and some of its increments amount to. Functions are given by start."""

    def __init__(self, base: PatchFile) -> None:
        self.header = base.header
        edits = self.header.edits
        words = memoryview(base.data)[edits : edits + 16 * self.header.edit_count].cast("I")
        self.entries = words[::4].tolist()  # those with a jump, in order
        self.increments: dict[int, PatchFile] = {}  # by each of their functions
        self.retracted: set[int] = set()  # the addresses of those edits
        self.hot_at = self.header.stubs_size
        self.cold_at = self.header.cold
        self.pending = self.header.pending

    def add(self, increment: PatchFile) -> None:
        header = increment.header
        for function in increment.functions:
            self.increments[function.start] = increment
        if header.retraction_count:
            self.retracted.update(edit.address for edit in increment.retractions)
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

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs from appending, and brings `state` up to date with what they added."""
        with contextlib.suppress(OSError):  # some file systems have no locks
            fcntl.flock(self.file, fcntl.LOCK_EX)
        try:
            self._catch_up()
            yield
        finally:
            with contextlib.suppress(OSError):
                fcntl.flock(self.file, fcntl.LOCK_UN)

    def append(self, increment: bytes) -> None:
        """The end moves last, so no process sees half of it."""
        end = self._end + len(increment)
        if end > self.state.header.file_room:
            raise AdidbgError("its patch has outgrown its room", "run `adidbg prepare` on it")
        written = 0
        while written < len(increment):
            written += os.pwrite(self.file, increment[written:], self._end + written)
        os.pwrite(self.file, end.to_bytes(END_SIZE, "little"), self._end_at)
        self._end = end
        self.state.add(PatchFile(increment))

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
            self.state.add(PatchFile(increment))
        self._end = end
