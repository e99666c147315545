"""Finishes a run whose supervisor has failed, so that the errors found are still reported."""

import contextlib
import select
from collections.abc import Callable, Iterator

from adidbg.model import Exit, Report
from adidbg.report.build import build_report
from adidbg.report.collector import Collector
from adidbg.report.journal_reader import RecordBatch
from adidbg.run.launched import LaunchedProgram
from adidbg.run.launcher import Program, original_environment
from adidbg.run.supervisor import Listener
from adidbg.session.session import RunSession
from adidbg.verbose import verbose

_TICK_MILLISECONDS = 50


@contextlib.contextmanager
def _ignoring_failures() -> Iterator[None]:
    """The first failure is the one that is reported, and its cause may well strike again."""
    try:
        yield
    except Exception as error:
        verbose.traceback(error)


def recover(
    session: RunSession,
    program: Program | LaunchedProgram,
    collector: Collector,
    on_event: Listener,
) -> Report:
    """Lets the program end with no server. The caller adds the command and the failure."""

    def take(read: Callable[[], RecordBatch | None]) -> bool:
        batch = None
        with _ignoring_failures():
            batch = read()
            for event in collector.feed(batch) if batch else ():
                with _ignoring_failures():
                    on_event(event, event.pid != program.pid)
        return bool(batch)

    with _ignoring_failures():
        session.stop_serving()
    poll = select.poll()
    poll.register(program.ended, select.POLLIN)
    while program.code is None:
        poll.poll(_TICK_MILLISECONDS)
        take(session.records.read)
        if isinstance(program, LaunchedProgram) and program.poll():
            program.let_leave()
    while take(session.records.read) and not program.survivors():
        pass
    take(session.records.finish)
    report = Report((), None, session.config.seed, collector.errors(), tuple(collector.crashes))
    with _ignoring_failures():
        report = build_report(collector, session.supply.failures, original_environment())
    code = program.code
    return report._replace(exit=Exit(code, None) if code >= 0 else Exit(None, -code))
