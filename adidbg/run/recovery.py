"""Finishes a run whose supervisor has failed, so that the errors found are still reported."""

import contextlib
import select
from collections.abc import Callable, Iterator

from adidbg.model import Exit, Report
from adidbg.report.build import ledger_report
from adidbg.report.collector import Ledger
from adidbg.report.journal_reader import Batch
from adidbg.run.launcher import Program, original_environment
from adidbg.run.supervisor import Listener
from adidbg.session.session import Session
from adidbg.verbose import verbose

_TICK_MILLISECONDS = 50


@contextlib.contextmanager
def _whatever_fails() -> Iterator[None]:
    """The first failure is the one that is reported, and its cause may well strike again."""
    try:
        yield
    except Exception as error:
        verbose.traceback(error)


def recover(session: Session, program: Program, ledger: Ledger, tell: Listener) -> Report:
    """Lets the program run to its end unserved. The caller adds the command and the failure."""

    def take(read: Callable[[], Batch | None]) -> bool:
        batch = None
        with _whatever_fails():
            batch = read()
            for event in ledger.feed(batch) if batch else ():
                with _whatever_fails():
                    tell(event, event.pid != program.pid)
        return bool(batch)

    with _whatever_fails():
        session.stop_serving()
    poll = select.poll()
    poll.register(program.ended, select.POLLIN)
    while program.code is None:
        poll.poll(_TICK_MILLISECONDS)
        take(session.records.read)
    while take(session.records.read) and not program.survivors():
        pass
    take(session.records.finish)
    report = Report((), None, session.tuning.seed, ledger.errors(), tuple(ledger.crashes))
    with _whatever_fails():
        report = ledger_report(ledger, session.supply.failures, original_environment())
    code = program.code
    return report._replace(exit=Exit(code, None) if code >= 0 else Exit(None, -code))
