"""Collects the errors, processes and modules of a run from its journal's records."""

from adidbg.abi import journal
from adidbg.abi.journal import RecordType
from adidbg.abi.layout import size_of, unpack
from adidbg.abi.patch import Trait
from adidbg.abi.state import ModuleStatus
from adidbg.config import Config
from adidbg.errors import damaged
from adidbg.heap.records import (
    MALFORMED,
    JournalEntry,
    LoadedModule,
    decode_module,
    decode_strings,
)
from adidbg.lean import TYPE_CHECKING, Hashable, Iterator, suppress
from adidbg.outcome import is_own
from adidbg.report.journal_reader import RecordBatch
from adidbg.verbose import verbose

if TYPE_CHECKING:
    from adidbg.heap.stacks import StackResolver
    from adidbg.heap.state import HeapState
    from adidbg.heap.suppress import Suppressions
    from adidbg.model import Crash, HeapError, Leak

_WARNINGS = (RecordType.NOTE, RecordType.NEGATIVE_SIZE)


class ProcessImage:
    """One program in one process, from its exec to the next."""

    def __init__(self, pid: int, command: tuple[str, ...], path: str | None) -> None:
        self.pid = pid
        self.command = command
        self.path = path  # as given to exec, if a checked process did that
        self.modules: list[LoadedModule] = []  # in the order of loading

    @property
    def libc(self) -> LoadedModule | None:
        return next((module for module in self.modules if module.info.traits & Trait.LIBC), None)

    @property
    def tracked(self) -> bool:
        """Whether its malloc led to the tagged heap."""
        return self.libc is not None and self.libc.info.status == ModuleStatus.PATCHED


class Collector:
    def __init__(
        self, config: Config | None = None, resolver: "StackResolver | None" = None
    ) -> None:
        self.config = config or Config()
        self.suppressions: Suppressions | None = None
        if self.config.suppressions:
            from adidbg.heap import suppress

            self.suppressions = suppress.Suppressions.read(self.config.suppressions)
        self.images: dict[int, ProcessImage] = {}  # without forked children, which have no START
        self.modules: dict[Hashable, LoadedModule] = {}  # each file once for each status
        self.progress: dict[tuple[str, int, int], journal.Progress] = {}  # by path, size and time
        self.pids: set[int] = set()
        self.crashes: list[Crash] = []
        self.leaks: list[Leak] = []  # as each process had them
        self.searches: dict[int, str] = {}  # for leaks, by pid: empty, or why none was made
        self.notes: dict[int, int] = {}  # the first value of each journal.Notice
        self.execs: dict[int, str] = {}  # by pid: programs in which the runtime has not started
        self.failed_execs: dict[str, None] = {}  # their paths, in order
        self.negative_sizes: list[str] = []  # warnings
        self.errors_lost = 0
        self.records_lost = 0  # of other kinds
        self.damaged = False
        self._resolver = resolver
        self._tallies: dict[int, int] = {}
        self._errors: list[HeapError] = []
        self._places: dict[Hashable, int] = {}  # into `_errors`, by an error's identity
        self._sources: dict[tuple[int, int], int] = {}  # likewise, by image and index
        self._counts: dict[tuple[int, int], int] = {}
        self._suppressed: dict[tuple[int, int], str] = {}  # by source, the suppression's name
        self._omitted: dict[tuple[int, int], Hashable] = {}  # identities, by source

    @property
    def unique(self) -> int:
        return len(self._errors)

    @property
    def suppressed(self) -> int:
        return sum(self.used_suppressions().values())

    def used_suppressions(self) -> dict[str, int]:
        """How many errors each has covered, by its name."""
        used = dict.fromkeys(self._suppressed.values(), 0)
        for source, name in self._suppressed.items():
            used[name] += self._counts.get(source, 1)
        return used

    @property
    def omitted(self) -> int:
        """How many distinct errors came after --max-errors was reached."""
        return len(set(self._omitted.values()))

    @property
    def blocks(self) -> int:
        return sum(self._tallies.values())

    @property
    def changed_files(self) -> set[str]:
        return self._resolver.changed if self._resolver else set()

    def loaded_modules(self) -> Iterator[LoadedModule]:
        """`modules`, with lazy patches as far as they got."""
        for module in self.modules.values():
            info = module.info
            known = self.progress.get((module.path, info.file_size, info.file_mtime_ns))
            if known and info.traits & Trait.LAZY:
                info = info._replace(sites=known.sites, checked=known.checked, traits=known.traits)
                yield module._replace(info=info, never_ran=min(known.pending, known.checked))
            else:
                yield module

    def reports(self, image: int, index: int) -> bool:
        """Whether this error of a process has been read, and is not suppressed."""
        return (image, index) in self._sources or (image, index) in self._omitted

    def errors(self) -> "tuple[HeapError, ...]":
        """The distinct errors in the order of their numbers, each with its count."""
        times = [0] * len(self._errors)
        for source, place in self._sources.items():
            times[place] += self._counts.get(source, 1)
        return tuple(e._replace(times=n) for e, n in zip(self._errors, times, strict=True))

    def error(self, place: int) -> "HeapError":
        """One of `errors`, without the cost of making them all."""
        sources = (source for source, each in self._sources.items() if each == place)
        return self._errors[place]._replace(times=sum(self._counts.get(s, 1) for s in sources))

    def feed(self, batch: RecordBatch) -> Iterator["HeapError | Crash"]:
        """Takes more of the journal, and yields what is new in it."""
        self.errors_lost += batch.losses.errors
        self.records_lost += batch.losses.records
        self.damaged |= batch.losses.damaged_bytes > 0
        failure = None
        for entry in batch.entries:
            self.pids.add(entry.pid)
            try:
                if entry.type != RecordType.ERROR:
                    self._note(entry)
                elif event := self._error(entry):
                    yield event
            except MALFORMED:
                self.damaged = True
            except Exception as error:  # the records that follow are still wanted
                failure = failure or error
        if failure:
            raise failure

    def add_error(self, entry: JournalEntry) -> int | None:
        """Returns its place among the distinct errors, or None if it is not to be reported."""
        try:
            source = (entry.image, unpack(journal.Error, entry.payload).index)
            if source not in self._sources:
                self._error(entry)
            return self._sources.get(source)
        except MALFORMED:
            raise damaged("an error") from None

    def add_heap(self, heap: "HeapState") -> None:
        """Takes what a stopped process knows, since its journal lags until it ends."""
        header = heap.header
        self.pids.add(header.pid)
        for entry in heap.journal():
            if entry.type == journal.RecordType.ERROR:
                self.add_error(entry)
            elif entry.image not in self.images or entry.type in _WARNINGS:
                # Nothing has read the run's journal: this is a core, or was started elsewhere.
                with suppress(*MALFORMED):
                    self._note(entry)
                if entry.type == journal.RecordType.START:
                    self.images[entry.image].modules += heap.modules.values()
        for index, count in enumerate(heap.error_counts()):
            self._counts[header.image, index] = max(count, 1)

    def _note(self, entry: JournalEntry) -> None:
        if entry.type == RecordType.START:
            path = self.execs.pop(entry.pid, None)
            self.images[entry.image] = ProcessImage(entry.pid, decode_strings(entry.payload), path)
            verbose.say(f"process {entry.pid} runs {self.images[entry.image].command}")
        elif entry.type == RecordType.MODULE:
            module = decode_module(entry.payload)
            # A long build loads the same few libraries many thousands of times.
            info = module.info
            key = (module.path, info.file_size, info.file_mtime_ns, info.status, info.traits)
            module = self.modules.setdefault(key, module)
            if entry.image in self.images:
                self.images[entry.image].modules.append(module)
        elif entry.type == RecordType.PROGRESS:
            self._note_progress(entry)
        elif entry.type == RecordType.COUNT:
            index, count = unpack(journal.Count, entry.payload)
            source = (entry.image, index)
            self._counts[source] = max(count, self._counts.get(source, 1))
        elif entry.type == RecordType.TALLY:
            self._tallies[entry.image] = int.from_bytes(entry.payload[:8], "little")
        elif entry.type == RecordType.NOTE:
            note = unpack(journal.NoteRecord, entry.payload)
            self.notes.setdefault(note.notice, note.value)
        elif entry.type == RecordType.NEGATIVE_SIZE:
            from adidbg.report.negative_sizes import negative_size_warning

            warning = negative_size_warning(entry, self._stack_resolver(), self.suppressions)
            self.negative_sizes += [warning] if warning else []
        elif entry.type == RecordType.LEAK:
            import json

            from adidbg.render.read_json import read_leak

            self.leaks.append(read_leak(json.loads(entry.payload)))
        elif entry.type == RecordType.SEARCHED:
            self.searches[entry.pid] = "".join(decode_strings(entry.payload))
        elif entry.type == RecordType.EXEC:
            self.execs[entry.pid] = "".join(decode_strings(entry.payload)[:1])
            # The runtime may start a program afresh before its libraries are all loaded.
            if entry.image in self.images and not self.images[entry.image].libc:
                del self.images[entry.image]
        elif entry.type == RecordType.EXEC_FAILED and entry.pid in self.execs:
            self.failed_execs[self.execs.pop(entry.pid)] = None

    def _note_progress(self, entry: JournalEntry) -> None:
        """Keeps for each lazy patch the least that has never run, and the most left unchecked."""
        new = unpack(journal.Progress, entry.payload)
        path = "".join(decode_strings(entry.payload[size_of(journal.Progress) :]))
        key = (path, new.file_size, new.file_mtime_ns)
        old = self.progress.get(key, new)
        furthest = min(new, old, key=lambda each: each.pending)
        unchecked = max(new.sites - new.checked, old.sites - old.checked)
        self.progress[key] = furthest._replace(
            checked=max(furthest.sites - unchecked, 0), traits=new.traits | old.traits
        )

    def _stack_resolver(self) -> "StackResolver":
        from adidbg.heap.stacks import StackResolver

        self._resolver = self._resolver or StackResolver(
            self.config.debug_dirs, alloc_fns=self.config.alloc_fns
        )
        return self._resolver

    def _is_merely_run(self, image: int) -> bool:
        """Whether it is a program of the system's, which Memcheck would not have followed."""
        named = self.config.leak_rules and self.config.leak_rules.system_program
        modules = self.images[image].modules if image in self.images else []
        return bool(named and modules and not is_own(modules[0].path) and modules[0].path != named)

    def _error(self, entry: JournalEntry) -> "HeapError | Crash | None":
        # A clean run never pays for importing the symbolizer.
        from adidbg.heap.evidence import decode_error
        from adidbg.heap.explain import explain, identity
        from adidbg.model import Crash, Kind

        evidence = decode_error(entry)
        event = explain(evidence, self._stack_resolver())
        if isinstance(event, Crash):
            self.crashes.append(event)
            return event
        source, key = (entry.image, evidence.error.index), identity(event)
        if event.kind is Kind.FMM and not self.config.mismatches:
            return None
        if event.kind is Kind.UMR and self._is_merely_run(entry.image):
            return None
        if self.suppressions and (suppression := self.suppressions.match(event)):
            self._suppressed[source] = suppression.name
            return None
        if key not in self._places and 0 < self.config.max_errors <= len(self._errors):
            self._omitted[source] = key
            return None
        place = self._sources[source] = self._places.setdefault(key, len(self._errors))
        if place < len(self._errors):
            return None
        self._errors.append(event)
        return event
