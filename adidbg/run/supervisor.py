"""Serves a program that has started, tells of its errors as they come, and makes the report."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from adidbg.model import Crash, Exit, HeapError, Leak, Report
from adidbg.report import warnings as caveats
from adidbg.report.build import ledger_report
from adidbg.report.collector import Ledger
from adidbg.report.journal_reader import Batch
from adidbg.run.launcher import Program, original_environment
from adidbg.session.session import Session

if TYPE_CHECKING:
    from adidbg.run.headless_gdb import DrivenGdb
    from adidbg.run.on_error import Actions

_TICK_SECONDS = 0.05
# The end of a pipeline, or a child that was just signalled, needs a moment to finish.
_GRACE_SECONDS = 0.25
# A daemon may add records faster than they are read.
_DRAIN_SECONDS = 10

# Is given each new error, leak or crash, and whether its process is not the program's own.
Listener = Callable[[HeapError | Leak | Crash, bool], None]


class Supervisor:
    def __init__(
        self,
        session: Session,
        program: Program,
        command: Sequence[str],
        tell: Listener,
        actions: "Actions | None",
        gdb: "DrivenGdb | None",
        ledger: Ledger,
    ) -> None:
        self._gdb = gdb
        self._actions = actions
        self._session = session
        self._command = tuple(command)
        self._tell = tell
        self._ledger = ledger
        self._environment = original_environment()
        self._program = program

    def finish(self) -> Report:
        program, records = self._program, self._session.records
        while program.code is None:
            self._session.serve(_TICK_SECONDS, [program.ended])
            self._take(records.read())
            self._give_verdicts()
        if self._gdb:
            self._gdb.finish()
        deadline = time.monotonic() + _GRACE_SECONDS
        while (survivors := self._survivors()) and time.monotonic() < deadline:
            self._session.serve(_TICK_SECONDS / 10)
            if self._give_verdicts():
                deadline = time.monotonic() + _GRACE_SECONDS
        self._session.clear_progress()
        while batch := records.read():
            self._take(batch)
            if survivors and time.monotonic() > deadline + _DRAIN_SECONDS:
                break
        if not survivors:  # who may be in the middle of a record
            self._take(records.finish())
        end = Exit(program.code, None) if program.code >= 0 else Exit(None, -program.code)
        report = self._report(end, survivors)
        if self._session.tuning.leaks:
            from adidbg.report.leaks import with_leaks

            report = with_leaks(report, self._ledger, program.pid)
            for leak in report.leaks or ():
                self._tell(leak, leak.pid != program.pid)
        return report

    def _give_verdicts(self) -> bool:
        """Says whether a debugger is open, which the run must outlast."""
        if self._actions is None:
            return False
        questions = self._session.questions
        while questions and (batch := self._session.records.read()):
            self._take(batch)
        while questions:
            question = questions.pop(0)
            image, error, _ = question.query
            self._actions.decide(question, reported=self._ledger.reports(image, error))
        self._actions.advance()
        return self._actions.debugging

    def _survivors(self) -> set[int]:
        if not (self._session.tuning.children or (self._actions and self._actions.debugging)):
            return set()
        workers = {build.pid for build in self._session.supply.builds.values()}
        return self._program.survivors() - workers

    def _take(self, batch: Batch | None) -> None:
        events = self._ledger.feed(batch) if batch else iter(())
        try:
            for event in events:
                first = next(iter(self._ledger.images.values()), None)
                # The runtime keeps only the start of a long command line.
                same = first is not None and event.command[:2] == first.command[:2]
                self._session.clear_progress()
                self._tell(event, event.pid != self._program.pid or not same)
        finally:
            list(events)  # a failure to tell of one must not keep the rest from the report

    def _report(self, end: Exit, survivors: set[int]) -> Report:
        ledger, supply, pid = self._ledger, self._session.supply, self._program.pid
        only_pid = None if self._session.tuning.children else pid
        unchecked = caveats.unchecked_processes(ledger, supply.failures, only_pid)
        report = ledger_report(ledger, supply.failures, self._environment, unchecked)
        failure = caveats.failure(ledger, pid, end, supply.failures)
        warnings: list[str] = []
        if self._gdb:
            failure = self._gdb.failure or failure
            warnings += self._gdb.warnings
        if not failure:
            warnings += report.warnings
            if not ledger.blocks and not report.errors:
                warnings.append(
                    "no block was tracked: the program allocated nothing,"
                    " or has an allocator of its own, whose blocks are not checked"
                )
        if survivors:
            warnings.append(caveats.survivors_warning(survivors))
        if supply.cache_problem:
            warnings.append(f"patches were not kept for the next run: {supply.cache_problem}")
        return report._replace(
            command=self._command,
            exit=end,
            warnings=tuple(dict.fromkeys(warnings)),
            failure=failure or report.failure,
        )
