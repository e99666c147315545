"""Makes and reads the spool, the shared memory that `abi.spool` defines."""

import _thread
import os
import time

from adidbg.abi.journal import RecordType
from adidbg.abi.layout import offset_of, pack, size_of, unpack
from adidbg.abi.spool import (
    HANDSHAKE_MIN_SPOOL,
    SPOOL_MAGIC,
    SPOOL_SIZE,
    Handshake,
    SpoolEntry,
    SpoolHeader,
)
from adidbg.lean import Iterator, NamedTuple, suppress

_HEADER_SIZE = size_of(SpoolHeader)
_SIZES = (SPOOL_SIZE, SPOOL_SIZE // 64, 4096, _HEADER_SIZE)  # the last can still count losses
_ENTRY_SIZE = size_of(SpoolEntry)
_BEAT_SECONDS = 0.05


def fill_spool(file: int) -> None:
    """Makes an empty file a spool, as big as there is room for.

    Its blocks are allocated now, because a store into a hole on a full disk would raise SIGBUS.
    """
    for size in _SIZES:
        with suppress(OSError):
            os.ftruncate(file, 0)
            os.posix_fallocate(file, 0, size)
            os.pwrite(file, pack(SpoolHeader(SPOOL_MAGIC, _HEADER_SIZE)), 0)
            return


def set_header_field(file: int, field: str, value: int) -> None:
    """For the fields that adidbg alone writes."""
    with suppress(OSError):
        os.pwrite(file, value.to_bytes(8, "little"), offset_of(SpoolHeader, field))


class Waiters:
    """The threads that wait for their errors to be printed, by the spool's `Handshake`."""

    def __init__(self, spool: int, *, wanted: bool) -> None:
        self.is_writing = False  # output may block for ever, so the heartbeat stops meanwhile
        self._file = spool
        size = os.fstat(spool).st_size
        self._start = size - size_of(Handshake)
        self._open = wanted and size >= HANDSHAKE_MIN_SPOOL
        self._lock = _thread.allocate_lock()  # keeps `_beat` from a descriptor that is closed
        self._answered = 0
        self._store("heartbeat", 1)

    def start(self) -> None:
        """Explaining an error can take long, so the heartbeat has a thread of its own."""
        _thread.start_new_thread(self._beat, ())

    def new_ticket(self) -> int | None:
        """If a thread waits: what to `answer` once the records that there are now are printed."""
        at = self._start + offset_of(Handshake, "asked")
        data = os.pread(self._file, 4, at) if self._open else b""
        ticket = int.from_bytes(data, "little")
        return ticket if data and ticket != self._answered else None

    def answer(self, ticket: int) -> None:
        self._answered = ticket
        self._store("answered", ticket)

    def close(self) -> None:
        self._store("closed", 1)
        with self._lock:
            self._open = False

    def _beat(self) -> None:
        beats = 1
        while self._open:
            time.sleep(_BEAT_SECONDS)
            beats += not self.is_writing
            self._store("heartbeat", beats % (1 << 32))

    def _store(self, field: str, value: int) -> None:
        with self._lock, suppress(OSError):
            if self._open:
                at = self._start + offset_of(Handshake, field)
                os.pwrite(self._file, value.to_bytes(4, "little"), at)


class Spooled(NamedTuple):
    journal_end: int
    record: bytes


class SpoolReader:
    """Uses `pread`, not a mapping, since the checked program can truncate the file."""

    def __init__(self, file: int) -> None:
        self._file = file
        self._next = _HEADER_SIZE
        self._incomplete: dict[int, int] = {}  # tags, by offset

    def header(self) -> SpoolHeader:
        data = os.pread(self._file, _HEADER_SIZE, 0).ljust(_HEADER_SIZE, b"\0")
        header = unpack(SpoolHeader, data)
        return header if header.magic == SPOOL_MAGIC else SpoolHeader(0, 0)

    @property
    def incomplete_errors(self) -> int:
        return sum(tag == RecordType.ERROR for tag in self._incomplete.values())

    def read(self) -> Iterator[Spooled]:
        """The entries that have been completed since the last call."""
        while (entry := self._entry(self._next)) and entry.size >= _ENTRY_SIZE:
            self._incomplete[self._next] = entry.type
            self._next += entry.size
        for offset in list(self._incomplete):
            # Read again after `complete`, which was stored last.
            if (entry := self._entry(offset)) and entry.complete and (entry := self._entry(offset)):
                del self._incomplete[offset]
                size = min(max(entry.size - _ENTRY_SIZE, 0), SPOOL_SIZE)
                yield Spooled(entry.journal_end, os.pread(self._file, size, offset + _ENTRY_SIZE))

    def _entry(self, offset: int) -> SpoolEntry | None:
        data = os.pread(self._file, _ENTRY_SIZE, offset)
        return unpack(SpoolEntry, data) if len(data) == _ENTRY_SIZE else None
