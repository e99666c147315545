"""The main loop of a run: serves requests, reports errors as they come, and waits for the end."""

import os
import time

from adidbg.abi.spool import Ending
from adidbg.errors import STATUS_FAILED
from adidbg.lean import TYPE_CHECKING, Callable, Mapping, Sequence
from adidbg.outcome import Exit, Report, is_own
from adidbg.paths import IS_ARM_HOST
from adidbg.report import warnings
from adidbg.report.build import build_report
from adidbg.report.collector import Collector
from adidbg.report.journal_reader import RecordBatch
from adidbg.run.launcher import Program
from adidbg.session.session import RunSession

if TYPE_CHECKING:
    from adidbg.model import Crash, HeapError, Leak
    from adidbg.run.headless_gdb import HeadlessGdb
    from adidbg.run.launched import LaunchedProgram
    from adidbg.run.on_error import ErrorHandler

_TICK_SECONDS = 0.05
# After an error. A thread in a sandbox cannot wake us, and may have many more to wait for.
_QUICK_TICK_SECONDS = 0.001
# The end of a pipeline, or a child that was just signalled, needs a moment to finish.
_GRACE_SECONDS = 0.25
# A daemon may add records faster than they are read.
_DRAIN_SECONDS = 10
_FOR_ERRORS = (
    "heap.explain",
    "elf.wrappers",
    f"arch.{'aarch64' if IS_ARM_HOST else 'x86_64'}.dataflow",
    "render.text",
)

# Is given each new error, leak or crash, and whether its process is not the program's own.
Listener = Callable[["HeapError | Leak | Crash", bool], None]


class Supervisor:
    def __init__(
        self,
        session: RunSession,
        program: "Program | LaunchedProgram",
        command: Sequence[str],
        on_event: Listener,
        handler: "ErrorHandler | None",
        gdb: "HeadlessGdb | None",
        collector: Collector,
        environment: Mapping[str, str],
    ) -> None:
        self._gdb = gdb
        self._handler = handler
        self._session = session
        self._command = tuple(command)
        self._on_event = on_event
        self._collector = collector
        self._environment = environment
        self._program = program
        self._launched = None if isinstance(program, Program) else program
        self._can_import_ahead = len(os.sched_getaffinity(0)) > 1
        self._tick = _TICK_SECONDS

    def finish(self) -> Report:
        program, records = self._program, self._session.records
        while program.code is None:
            self._session.serve(self._tick, [program.ended])
            self._release_waiters()
            self._collect(records.read())
            self._answer_errors()
            self._import_ahead()
            self._answer_launched()
        if self._gdb:
            self._gdb.finish()
        deadline = time.monotonic() + _GRACE_SECONDS
        while (survivors := self._survivors()) and time.monotonic() < deadline:
            self._session.serve(_TICK_SECONDS / 10)
            self._release_waiters()
            if self._answer_errors():
                deadline = time.monotonic() + _GRACE_SECONDS
        self._session.waiters.close()
        self._session.clear_progress()
        while batch := records.read():
            self._collect(batch)
            if survivors and time.monotonic() > deadline + _DRAIN_SECONDS:
                break
        if not survivors:  # a survivor may be in the middle of a record
            self._collect(records.finish())
        end = Exit(program.code, None) if program.code >= 0 else Exit(None, -program.code)
        report = self._report(end, survivors)
        for leak in report.leaks or ():
            self._on_event(leak, leak.pid != program.pid)
        return self._launched.amended(report) if self._launched else report

    def _answer_launched(self) -> None:
        """A run that has failed ends before the launched process can go on unchecked."""
        launched = self._launched
        leaving = launched and launched.poll()
        if not (launched and leaving):
            return
        for batch in self._session.records.read_present():
            self._collect(batch)
        if leaving is Ending.UNCHECKED or launched.cannot_check(self._collector.execs):
            report = self._report(Exit(STATUS_FAILED, None), set())
            if report.failure or (report.unique and self._session.config.error_status):
                launched.cut_short()
                return
        launched.let_leave()

    def _import_ahead(self) -> None:
        """A program that was just built may have an error, and waits for the patcher anyway."""
        jobs = (worker.job for worker in self._session.supply.busy)
        if self._can_import_ahead and any(job and is_own(job.path) for job in jobs):
            self._can_import_ahead = False
            for name in _FOR_ERRORS:
                __import__(f"adidbg.{name}")

    def _release_waiters(self) -> None:
        ticket = self._session.waiters.new_ticket()
        if ticket is None:
            self._tick = min(self._tick * 1.25, _TICK_SECONDS)
            return
        for batch in self._session.records.read_present():
            self._collect(batch)
        self._session.waiters.answer(ticket)
        self._tick = _QUICK_TICK_SECONDS

    def _answer_errors(self) -> bool:
        """Says whether a debugger is open, which the run must outlast."""
        if self._handler is None:
            return False
        requests = self._session.action_requests
        while requests and (batch := self._session.records.read()):
            self._collect(batch)
        while requests:
            request = requests.pop(0)
            image, error, _ = request.query
            self._handler.decide(request, reported=self._collector.reports(image, error))
        self._handler.advance()
        return self._handler.debugging

    def _survivors(self) -> set[int]:
        if not (self._session.config.children or (self._handler and self._handler.debugging)):
            return set()
        workers = {worker.pid for worker in self._session.supply.workers.values()}
        return self._program.survivors() - workers

    def _collect(self, batch: RecordBatch | None) -> None:
        events = self._collector.feed(batch) if batch else iter(())
        try:
            for event in events:
                first = next(iter(self._collector.images.values()), None)
                # The runtime keeps only the start of a long command line.
                same = first is not None and event.command[:2] == first.command[:2]
                self._session.clear_progress()
                self._session.waiters.is_writing = True
                self._on_event(event, event.pid != self._program.pid or not same)
                self._session.waiters.is_writing = False
        finally:
            list(events)  # a failure to print one must not keep the rest from the report

    def _report(self, end: Exit, survivors: set[int]) -> Report:
        collector, supply, pid = self._collector, self._session.supply, self._program.pid
        only_pid = None if self._session.config.children else pid
        unchecked = warnings.unchecked_processes(collector, supply.failures, only_pid)
        report = build_report(collector, supply.failures, self._environment, unchecked)
        failure = warnings.failure(collector, pid, end, supply.failures)
        lines: list[str] = []
        if self._gdb:
            failure = self._gdb.failure or failure
            lines += self._gdb.warnings
        if not failure:
            lines += report.warnings
            if not collector.blocks and not report.errors:
                lines.append(
                    "no block was tracked: the program allocated nothing,"
                    " or has an allocator of its own, whose blocks are not checked"
                )
        if survivors:
            lines.append(warnings.survivors_warning(survivors))
        if supply.cache_problem:
            lines.append(f"patches were not kept for the next run: {supply.cache_problem}")
        report = report._replace(
            command=self._command,
            exit=end,
            warnings=tuple(dict.fromkeys(lines)),
            failure=failure or report.failure,
        )
        if not self._session.config.leaks:
            return report
        from adidbg.report.leaks import with_leaks

        return with_leaks(report, collector, pid)
