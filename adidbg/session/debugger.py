"""The session behind the `adi` commands. It lives inside the debugger, whichever that is."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from adidbg.bootstrap import interpreter
from adidbg.catch.catches import Catches
from adidbg.config import Config
from adidbg.engines.manager import Methods
from adidbg.errors import STATUS_FAILED, AdidbgError
from adidbg.heap.records import JournalEntry
from adidbg.heap.stacks import StackResolver, in_place
from adidbg.heap.state import HeapState
from adidbg.model import Exit, HeapError, Report
from adidbg.patch.variant import Checks
from adidbg.render.statements import Statements
from adidbg.render.summary import closing_lines
from adidbg.render.words import printable
from adidbg.report import warnings
from adidbg.report.build import build_report
from adidbg.report.collector import Collector
from adidbg.report.leaks import with_leaks
from adidbg.report.writer import Destinations, ReportWriter
from adidbg.session import failures
from adidbg.session.remote import RemoteRuns
from adidbg.session.server_process import ServerProcess
from adidbg.verbose import verbose


def _exit_with(status: int) -> None:
    """Overrides the debugger's own, once it has cleaned up. Neither has an interface for that."""
    import ctypes

    libc = ctypes.CDLL(None)
    # The last to be registered runs first.
    libc["__cxa_atexit"](libc["_exit"], ctypes.c_void_p(status), None)
    libc["__cxa_atexit"](libc.fflush, None, None)


class DebuggerSession:
    """Gets the runtime into the programs that a debugger starts, and collects what they report."""

    def __init__(self, config: Config | None = None) -> None:
        self._config = config or Config()
        self._resolver: StackResolver | None = None
        self._statements = Statements()
        self.catches = Catches()
        self.debuggers_debug_dirs: Callable[[], Sequence[str]] = tuple  # reads its own setting
        self.last_error: HeapError | None = None  # that the user was shown, in any run
        self._changes: dict[str, Any] = {}  # to the config, for the next run
        self._stopped = False
        # For the next run, while the one in progress needs the old server.
        self._next: tuple[Config, ServerProcess] | None = None
        self._python: str | None = None
        self._server: ServerProcess | None = None
        self._remote: RemoteRuns | None = None
        self._base: Mapping[str, str] = {}
        self._pid: int | None = None
        self._collector = Collector()
        self._shown: set[int] = set()
        self._stopped_at = -1  # the index of the last error of this run to stop the program
        self._destinations = Destinations()
        self._writer: ReportWriter | None = None
        self._unwritten = True  # the report files lack something
        self._stops = True
        self._error_status = 0
        self._closed = False  # the last run has had its closing report
        self._reported_by_run = False  # `adidbg run` prints each report on this terminal

    def configure(
        self,
        python: str,
        checks: str,
        where: Sequence[Any] = (),
        stops: bool = True,
        error_status: int = 0,
        is_verbose: bool = False,
        reported_by_run: bool = False,
        **config: int,
    ) -> None:
        """For the command line, which knows its own interpreter and the user's options."""
        self._python = python
        verbose.on |= is_verbose
        self._reported_by_run = reported_by_run
        self._stops, self._error_status = stops, error_status
        self._config = Config(Checks[checks])._replace(**config)  # type: ignore[arg-type]
        self._resolver = None
        self._collector = Collector(self._config)  # a process that is attached to begins no run
        self._destinations = Destinations(*where)
        self._writer = ReportWriter(self._destinations, quiet=self._config.quiet)

    @property
    def on(self) -> bool:
        return self._server is not None and not self._stopped

    @property
    def resolver(self) -> StackResolver:
        """For the commands. It lasts from run to run, since debug information is slow to read."""
        locate = self._remote.locate if self._remote else in_place
        config = self._run_config
        if self._resolver is None or self._resolver.debug_dirs != config.debug_dirs:
            self._resolver = StackResolver(config.debug_dirs, locate)
        self._resolver.alloc_fns = config.alloc_fns
        return self._resolver

    @property
    def _run_config(self) -> Config:
        config = self._remote.config(self._config) if self._remote else self._config
        directories = dict.fromkeys((*self._config.debug_dirs, *self.debuggers_debug_dirs()))
        return config._replace(debug_dirs=tuple(filter(None, directories)))

    @property
    def emulation(self) -> tuple[Sequence[str], str] | None:
        """The command that runs programs, and their sysroot."""
        config = self._config
        return (config.emulator, config.sysroot) if config.sysroot else None

    @property
    def folder(self) -> str | None:
        """A private directory, which is removed with the session; None before `start`."""
        return self._server.directory if self._server else None

    def start(self) -> None:
        python = self._python or interpreter(Path(__file__).resolve().parents[1])
        if python is None:
            raise AdidbgError("adidbg's own Python was not found", "put `adidbg` on the PATH")
        self._stopped = False
        wanted = self._config._replace(**self._changes)
        if self._server is None:
            self._config, self._server = wanted, ServerProcess(wanted, python)
        elif wanted != (self._next[0] if self._next else self._config):
            self._drop_next()
            self._next = wanted, ServerProcess(wanted, python)

    def stop(self) -> None:
        """Until the next `start`, new runs are not checked."""
        self._stopped = True

    def methods(self) -> Methods:
        """Of the run in progress."""
        return Methods(self._run_config.engine, self._run_config.track)

    def settings(self) -> Mapping[str, object]:
        """For the next run, by the names of `Config`."""
        return self._config._asdict() | self._changes

    def adjust(self, name: str, value: object) -> None:
        changes: dict[str, Any] = self._changes | {name: value}
        self._config._replace(**changes).consistent()
        self._changes = changes

    def environment(self, base: Mapping[str, str]) -> dict[str, str]:
        """The variables to add to `base`, the environment that the program would have had."""
        self._base = base
        server = self._next[1] if self._next else self._server
        return server.environment(base) if server and self.on else {}

    def begin_run(self, pid: int, remote: RemoteRuns | None = None) -> None:
        """Forgets the last run. `remote` is for one that `adidbg gdbserver` has started."""
        if self._next and self._server:
            self._server.close()
            (self._config, self._server), self._next = self._next, None
        verbose.say(f"a run begins in process {pid}, with records in {self.folder}")
        if self._closed:
            failures.failures.clear()
        self._closed = False
        self._pid = pid
        if remote is not self._remote:
            self._remote, self._resolver = remote, None
        config = self._run_config
        resolver = (
            StackResolver(config.debug_dirs, remote.locate, config.alloc_fns) if remote else None
        )
        self._collector = Collector(config, resolver)
        self._shown, self._stopped_at = set(), -1
        self._statements = Statements()
        self.catches.begin_run()
        self._unwritten = True

    def examine(self, resolver: StackResolver) -> None:
        """Forgets the last run, for a core, whose files `resolver` knows where to find."""
        resolver.alloc_fns = self._config.alloc_fns
        self._collector = Collector(self._config, resolver)

    def report(self, heap: HeapState | None) -> Report | None:
        """The run so far, with what `heap` has yet to report; None if nothing has been checked."""
        self._read_journal()
        collector = self._collector
        if heap:
            collector.add_heap(heap)
        elif not collector.images:
            return None
        only_pid = None if self._run_config.children else self._pid
        unchecked = warnings.unchecked_processes(collector, {}, only_pid)
        if heap is None:
            return build_report(collector, {}, self._base, unchecked)
        report = build_report(collector, {}, self._base, unchecked, heap.modules.values())
        coverage = report.coverage._replace(blocks=max(collector.blocks, heap.header.serial))
        return report._replace(seed=heap.header.seed, coverage=coverage)

    def announce(self, error: JournalEntry) -> list[str]:
        """The text of an error that a thread is stopping at; none if the user has seen it."""
        self._read_journal()
        index = self._collector.add_error(error)
        if index is None or index in self._shown:
            return []
        found = self._collector.error(index)
        if self.catches.hurrying:
            lines = self._show(index, found)
            if not self.catches.stops_at(found):
                return []
            self.last_error, self._stopped_at = found, index
            counted = self.catches.goal is self.catches.counter
            return [f"The error has come again, as error {index + 1}."] if counted else lines
        if not self._stops:
            return []
        self.last_error, self._stopped_at = found, index
        if self._reported_by_run:
            self._shown.add(index)
            return [f"Stopped at the error just reported; `adi errors {index + 1}` shows it again."]
        return self._show(index, found)

    def passed(self) -> list[str]:
        """The new errors, for a thread that goes on from one without stopping."""
        return [] if self._stops else self.news(())

    def news(self, debugged: Collection[int]) -> list[str]:
        """The errors not yet shown, except in the `debugged` processes, which will stop at them."""
        if self._server is None:
            return []
        self._read_journal()
        lines: list[str] = []
        last = self._collector.unique - 1
        if len(self._shown) > last:
            return lines
        # Errors that do not stop come one at a time, and all the others need not be made for each.
        just_one = len(self._shown) == last and last not in self._shown
        errors = [self._collector.error(last)] if just_one else self._collector.errors()
        for index, error in enumerate(errors, last if just_one else 0):
            if index not in self._shown and not (self._stops and error.pid in debugged):
                lines += [*self._show(index, error), ""]
                if self.catches.hurrying and self.catches.goal and error.pid != self._pid:
                    self.catches.goal.on_error_in_child(error)
        return lines

    def closing(self, end: Exit | None, *, is_over: bool = False) -> list[str]:
        """The closing report. `is_over` stands in for an `end` that only a remote gdb learns."""
        lines = self.news(())
        if self._pid is None:
            return lines
        report = self._last_report(end, is_over)
        is_over |= end is not None
        self._closed = True
        missed = self.catches.end_run()
        lines += [f"adidbg: warning: {printable(each)}" for each in missed if end]
        if report.unique:
            self._exit_with_error_status()
        if (is_over and report.failure) or self._own_failure():
            self._exit_as_failed()
        for number, leak in enumerate(report.leaks or (), len(report.errors) + 1):
            in_child = leak.pid != self._pid
            text = self._destinations.error_lines(leak, number, name_process=in_child)
            lines += self._logged([*text, ""])
        if report.failure and (is_over or self._own_failure()):
            if report.unique:
                lines += self._logged(closing_lines(report, quiet=self._config.quiet))
            lines += self._logged([f"adidbg: {printable(report.failure)}"])
        elif is_over:
            lines += self._logged(closing_lines(report, quiet=self._config.quiet))
        try:
            if self._server:  # gdb kills the program after `close`, which has written them
                self._write_documents(report)
        except AdidbgError as error:
            lines.append(f"adidbg: {printable(str(error))}")
        return lines

    def save(self) -> None:
        """Brings the report files up to date, for a debugger that may be about to quit."""
        if self._own_failure():
            self._exit_as_failed()
            self._unwritten |= not self._closed
        if self._unwritten and self._destinations.has_documents:
            self._write_documents(self._last_report(None))

    def save_draft(self) -> None:
        """Writes the report files so far, for a debugger that may end without telling us."""
        # A problem is reported when the run ends.
        if "-" not in (self._destinations.json, self._destinations.html, self._destinations.sarif):
            with contextlib.suppress(AdidbgError):
                self.save()
            self._unwritten = True

    def close(self) -> None:
        try:
            self.save()
        finally:
            self._drop_next()
            if self._server:
                self._server.close()
                self._server = None

    def _drop_next(self) -> None:
        if self._next:
            self._next[1].close()
            self._next = None

    def _last_report(self, end: Exit | None, is_over: bool = False) -> Report:
        """`end` is None if the program has not ended by itself."""
        report = self.report(None)
        failure = None if report else "nothing was checked: no program ran with checking on"
        if self._pid and (end or is_over):
            failure = warnings.failure(self._collector, self._pid, end or Exit(0, None), {})
        failure = self._own_failure() or failure or (report.failure if report else None)
        report = report or Report((), None, self._config.seed)
        if not (end or is_over or failure):
            early = "the debugger left the program before its end, so counts may be low"
            report = report._replace(warnings=(*report.warnings, early))
        report = warnings.with_death_note(report._replace(exit=end, failure=failure))
        return with_leaks(report, self._collector, self._pid) if self._run_config.leaks else report

    def _write_documents(self, report: Report) -> None:
        self._unwritten = False
        if self._writer:
            self._writer.write_documents(report)

    def _logged(self, lines: list[str]) -> list[str]:
        """The debugger shows these anyway, so a log file gets a copy."""
        if self._writer and self._destinations.log_file not in (None, "-"):
            self._writer.log(lines)
        return lines

    def _own_failure(self) -> str | None:
        served = self._server.failure() if self._server else None
        return next(iter(failures.failures), served)

    def _exit_as_failed(self) -> None:
        """A debugger that the user started, with adidbg loaded into it, keeps its own status."""
        if self._writer:
            self._error_status = 0
            _exit_with(STATUS_FAILED)

    def _exit_with_error_status(self) -> None:
        if self._error_status:
            _exit_with(self._error_status)
            self._error_status = 0

    def _show(self, index: int, error: HeapError) -> list[str]:
        self._exit_with_error_status()
        self._shown.add(index)
        # An earlier error of another process is shown after the one that has stopped this one.
        if not self.catches.hurrying and index > self._stopped_at:
            self.last_error = error
        self._unwritten = True
        in_child = error.pid != self._pid
        partner = self._statements.partner(error, index + 1)
        lines = self._destinations.error_lines(
            error, index + 1, name_process=in_child, partner=partner
        )
        return self._logged([*lines, ""])[:-1]

    def _read_journal(self) -> None:
        if self._remote:
            self._remote.update()
        records = self._remote or (self._server and self._server.records)
        while records and (batch := records.read()):
            for _ in self._collector.feed(batch):
                pass


SESSION = DebuggerSession()
