"""The session behind the `adi` commands. It lives inside the debugger, whichever that is."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from adidbg.bootstrap import interpreter
from adidbg.config import Config
from adidbg.engines.manager import Methods
from adidbg.errors import STATUS_FAILED, AdidbgError
from adidbg.heap.records import JournalEntry
from adidbg.heap.stacks import StackResolver
from adidbg.heap.state import HeapState
from adidbg.model import Exit, HeapError, Report
from adidbg.patch.variant import Checks
from adidbg.render.text import closing_lines
from adidbg.render.words import printable
from adidbg.report import warnings
from adidbg.report.build import build_report, with_leaks
from adidbg.report.collector import Collector
from adidbg.report.writer import Destinations, ReportWriter
from adidbg.session import failures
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
    """Implements `commands.context.Session`."""

    def __init__(self) -> None:
        self._config = Config()
        self._changes: dict[str, Any] = {}  # to the config, for the next run
        self._stopped = False
        self._programs: Sequence[str] = ()
        self._next: tuple[Config, ServerProcess] | None = (
            None  # the run in progress needs the old one
        )
        self._python: str | None = None
        self._service: ServerProcess | None = None
        self._base: Mapping[str, str] = {}
        self._pid: int | None = None
        self._collector = Collector()
        self._shown: set[int] = set()
        self._where = Destinations()
        self._reports: ReportWriter | None = None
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
        self._where = Destinations(*where)
        self._reports = ReportWriter(self._where, quiet=self._config.quiet)

    @property
    def on(self) -> bool:
        return self._service is not None and not self._stopped

    @property
    def folder(self) -> str | None:
        return self._service.directory if self._service else None

    def start(self, programs: Sequence[str]) -> None:
        python = self._python or interpreter(Path(__file__).resolve().parents[1])
        if python is None:
            raise AdidbgError("adidbg's own Python was not found", "put `adidbg` on the PATH")
        self._stopped = False
        self._programs = self._programs or programs
        wanted = self._config._replace(**self._changes)
        if self._service is None:
            self._config, self._service = wanted, ServerProcess(wanted, programs, python)
        elif wanted != (self._next[0] if self._next else self._config):
            self._drop_next()
            self._next = wanted, ServerProcess(wanted, self._programs, python)

    def stop(self) -> None:
        self._stopped = True

    def methods(self) -> Methods:
        return Methods(self._config.engine, self._config.track)

    def settings(self) -> Mapping[str, object]:
        return self._config._asdict() | self._changes

    def adjust(self, name: str, value: object) -> None:
        self._changes[name] = value

    def environment(self, base: Mapping[str, str]) -> dict[str, str]:
        self._base = base
        service = self._next[1] if self._next else self._service
        return service.environment(base) if service and self.on else {}

    def begin_run(self, pid: int) -> None:
        if self._next and self._service:
            self._service.close()
            (self._config, self._service), self._next = self._next, None
        verbose.say(f"a run begins in process {pid}, with records in {self.folder}")
        if self._closed:
            failures.failures.clear()
        self._closed = False
        self._pid = pid
        self._collector = Collector(self._config)
        self._shown = set()
        self._unwritten = True

    def examine(self, resolver: StackResolver) -> None:
        self._collector = Collector(self._config, resolver)

    def report(self, heap: HeapState | None) -> Report | None:
        self._catch_up()
        collector = self._collector
        if heap:
            collector.add_heap(heap)
        elif not collector.images:
            return None
        only_pid = None if self._config.children else self._pid
        unchecked = warnings.unchecked_processes(collector, {}, only_pid)
        if heap is None:
            return build_report(collector, {}, self._base, unchecked)
        report = build_report(collector, {}, self._base, unchecked, heap.modules.values())
        coverage = report.coverage._replace(blocks=max(collector.blocks, heap.header.serial))
        return report._replace(seed=heap.header.seed, coverage=coverage)

    def announce(self, error: JournalEntry) -> list[str]:
        self._catch_up()
        place = self._collector.add_error(error)
        if place is None or place in self._shown or not self._stops:
            return []
        if self._reported_by_run:
            self._shown.add(place)
            return [f"Stopped at the error just reported; `adi errors {place + 1}` shows it again."]
        return self._show(place, self._collector.error(place))

    def news(self, debugged: Collection[int]) -> list[str]:
        if self._service is None:
            return []
        self._catch_up()
        lines: list[str] = []
        if len(self._shown) == self._collector.unique:
            return lines
        for place, error in enumerate(self._collector.errors()):
            if place not in self._shown and not (self._stops and error.pid in debugged):
                lines += [*self._show(place, error), ""]
        return lines

    def closing(self, end: Exit | None) -> list[str]:
        lines = self.news(())
        if self._pid is None:
            return lines
        report = self._last_report(end)
        self._closed = True
        if report.unique:
            self._fail()
        if (end and report.failure) or self._own_failure():
            self._exit_as_failed()
        for number, leak in enumerate(report.leaks or (), len(report.errors) + 1):
            in_child = leak.pid != self._pid
            lines += self._logged(
                [*self._where.error_lines(leak, number, name_process=in_child), ""]
            )
        if report.failure and (end or self._own_failure()):
            if report.unique:
                lines += self._logged(closing_lines(report, quiet=self._config.quiet))
            lines += self._logged([f"adidbg: {printable(report.failure)}"])
        elif end:
            lines += self._logged(closing_lines(report, quiet=self._config.quiet))
        try:
            self._write_documents(report)
        except AdidbgError as error:
            lines.append(f"adidbg: {printable(str(error))}")
        return lines

    def save(self) -> None:
        if self._own_failure():
            self._exit_as_failed()
            self._unwritten |= not self._closed
        if self._unwritten and self._where.has_documents:
            self._write_documents(self._last_report(None))

    def save_draft(self) -> None:
        # A problem is told when the run ends.
        if "-" not in (self._where.json, self._where.html, self._where.sarif):
            with contextlib.suppress(AdidbgError):
                self.save()
            self._unwritten = True

    def close(self) -> None:
        try:
            self.save()
        finally:
            self._drop_next()
            if self._service:
                self._service.close()
                self._service = None

    def _drop_next(self) -> None:
        if self._next:
            self._next[1].close()
            self._next = None

    def _last_report(self, end: Exit | None) -> Report:
        """`end` is None if the program has not ended by itself."""
        report = self.report(None)
        failure = None if report else "nothing was checked: no program ran with checking on"
        if self._pid and end:
            failure = warnings.failure(self._collector, self._pid, end, {})
        failure = self._own_failure() or failure or (report.failure if report else None)
        report = report or Report((), None, self._config.seed)
        if end is None and not failure:
            early = "the debugger left the program before its end, so counts may be low"
            report = report._replace(warnings=(*report.warnings, early))
        report = warnings.with_death_note(report._replace(exit=end, failure=failure))
        return with_leaks(report, self._collector, self._pid) if self._config.leaks else report

    def _write_documents(self, report: Report) -> None:
        self._unwritten = False
        if self._reports:
            self._reports.write_documents(report)

    def _logged(self, lines: list[str]) -> list[str]:
        """The debugger shows these anyway, so a log file gets a copy."""
        if self._reports and self._where.log_file not in (None, "-"):
            self._reports.log(lines)
        return lines

    def _own_failure(self) -> str | None:
        served = self._service.failure() if self._service else None
        return next(iter(failures.failures), served)

    def _exit_as_failed(self) -> None:
        """A debugger that the user started, with adidbg loaded into it, keeps its own status."""
        if self._reports:
            self._error_status = 0
            _exit_with(STATUS_FAILED)

    def _fail(self) -> None:
        if self._error_status:
            _exit_with(self._error_status)
            self._error_status = 0

    def _show(self, place: int, error: HeapError) -> list[str]:
        self._fail()
        self._shown.add(place)
        self._unwritten = True
        lines = self._where.error_lines(error, place + 1, name_process=error.pid != self._pid)
        return self._logged([*lines, ""])[:-1]

    def _catch_up(self) -> None:
        while self._service and (batch := self._service.records.read()):
            for _ in self._collector.feed(batch):
                pass


SESSION = DebuggerSession()
