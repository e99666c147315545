"""Reads the journal and the spool of a run, and gives their records in the order of writing."""

import os

from adidbg.abi.journal import JOURNAL_NAME
from adidbg.abi.spool import SPOOL_NAME
from adidbg.heap.records import Decoder, JournalEntry
from adidbg.lean import ExitStack, Iterator, NamedTuple, Sequence, deque, suppress
from adidbg.report.spool import Spooled, SpoolReader

_READ_SIZE = 1 << 22


class Losses(NamedTuple):
    errors: int = 0  # that found no room, or whose process was killed while it stored them
    records: int = 0  # of other kinds
    damaged_bytes: int = 0


class RecordBatch(NamedTuple):
    entries: Sequence[JournalEntry]
    losses: Losses = Losses()  # since the last batch


class JournalReader:
    """Holds both files open, so it goes on if the program removes them."""

    def __init__(self, directory: str) -> None:
        with ExitStack() as cleanup:

            def opened(name: str) -> int:
                file = os.open(os.path.join(directory, name), os.O_RDONLY | os.O_NONBLOCK)
                cleanup.callback(os.close, file)
                return file

            self._journal = opened(JOURNAL_NAME)
            self._spool: SpoolReader | None = None
            with suppress(FileNotFoundError):  # the first release made none
                self._spool = SpoolReader(opened(SPOOL_NAME))
            self._cleanup = cleanup.pop_all()
        self._position = 0
        self._limit: int | None = None
        self._decoder = Decoder()
        self._whole_records = Decoder()
        self._spooled: deque[Spooled] = deque()
        self._reported = Losses()

    def stop_at_present_end(self) -> None:
        """For a journal that may grow faster than it is read."""
        self._limit = os.fstat(self._journal).st_size

    def add(self, records: bytes) -> None:
        """Takes whole records that could be stored nowhere."""
        self._spooled.append(Spooled(os.fstat(self._journal).st_size, records))

    def read(self) -> RecordBatch | None:
        """Some of what is new; None only if there is no more."""
        # Measured first, so that whatever was spooled before a record in it is found with it.
        end = os.fstat(self._journal).st_size if self._limit is None else self._limit
        self._spooled.extend(self._spool.read() if self._spool else ())
        if self._spooled:
            end = self._spooled[0].journal_end
        size = min(end - self._position, _READ_SIZE)
        if size > 0 and (data := os.pread(self._journal, size, self._position)):
            self._position += len(data)
            return RecordBatch(self._decoder.feed(data), self._new_losses())
        if self._spooled:
            entries = self._whole_records.feed(self._spooled.popleft().record, last=True)
            return RecordBatch(entries, self._new_losses())
        losses = self._new_losses()
        return RecordBatch((), losses) if any(losses) else None

    def read_present(self) -> Iterator[RecordBatch]:
        """All that has been written by now, and little more, however fast the journal grows."""
        end = os.fstat(self._journal).st_size
        while batch := self.read():
            yield batch
            if self._position > end:
                return

    def finish(self) -> RecordBatch:
        """Call this once no process can be writing: a record that is cut short then is lost."""
        if os.fstat(self._journal).st_size > self._position:  # one is, after all
            return RecordBatch(())
        entries = self._decoder.feed(b"", last=True)
        return RecordBatch(entries, self._new_losses(finished=True))

    def close(self) -> None:
        self._cleanup.close()

    def _new_losses(self, *, finished: bool = False) -> Losses:
        errors = records = torn = 0
        if self._spool:
            header = self._spool.header()
            errors = header.errors_lost + finished * self._spool.incomplete_errors
            records = header.records_lost
            torn = header.appended_torn + header.served_torn
        now = Losses(errors, records, max(self._decoder.lost - torn, 0) + self._whole_records.lost)
        new = Losses(*(max(a - b, 0) for a, b in zip(now, self._reported, strict=True)))
        self._reported = Losses(*map(max, now, self._reported))
        return new
