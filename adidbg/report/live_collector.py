"""A collector that also reads a stopped process, whose journal lags until it ends."""

import contextlib

from adidbg.abi import journal
from adidbg.abi.layout import unpack
from adidbg.errors import damaged
from adidbg.heap.records import MALFORMED, JournalEntry
from adidbg.heap.stacks import StackResolver
from adidbg.heap.state import HeapState
from adidbg.model import HeapError
from adidbg.report.collector import Collector


class LiveCollector(Collector):
    def add_error(self, entry: JournalEntry) -> int | None:
        """Returns its place among the distinct errors, or None if it is not to be reported."""
        try:
            source = (entry.image, unpack(journal.Error, entry.payload).index)
            if source not in self._sources:
                self._error(entry)
            return self._sources.get(source)
        except MALFORMED:
            raise damaged("an error") from None

    @property
    def unique(self) -> int:
        return len(self._errors)

    def error(self, place: int) -> HeapError:
        """One of `errors`, without the cost of making them all."""
        sources = (source for source, each in self._sources.items() if each == place)
        return self._errors[place]._replace(times=sum(self._counts.get(s, 1) for s in sources))

    def resolve_with(self, resolver: StackResolver) -> None:
        self._resolver = resolver

    def add_heap(self, heap: HeapState) -> None:
        header = heap.header
        self.pids.add(header.pid)
        for entry in heap.journal():
            if entry.tag == journal.Tag.ERROR:
                self.add_error(entry)
            elif entry.image not in self.images or entry.tag == journal.Tag.NOTE:
                # Nothing has read the run's journal: this is a core, or was started elsewhere.
                with contextlib.suppress(*MALFORMED):
                    self._note(entry)
                if entry.tag == journal.Tag.START:
                    self.images[entry.image].modules += heap.modules.values()
        for index, count in enumerate(heap.error_counts()):
            self._counts[header.image, index] = max(count, 1)
