"""Adds to a run's report the leaks that its processes had when they exited."""

from adidbg.heap.leaks import merged_leaks
from adidbg.model import Report
from adidbg.report.collector import Collector
from adidbg.report.warnings import omitted_warning


def with_leaks(report: Report, collector: Collector, pid: int | None) -> Report:
    """`pid` is the program's own. With no search made, `leaks` stays None."""
    if report.failure:
        return report
    problems = {each: why for each, why in collector.searches.items() if why}
    if pid and pid not in collector.searches and collector.blocks and not collector.config.only:
        problems[pid] = "it did not reach an exit while it was being checked"
    warnings = [
        f"process {each} was not searched for leaks: {why}" for each, why in problems.items()
    ]
    found = merged_leaks(collector.leaks)
    leaks = [
        leak
        for leak in found
        if not (collector.suppressions and collector.suppressions.cover(leak))
    ]
    room = (
        collector.config.max_errors - len(report.errors)
        if collector.config.max_errors
        else len(leaks)
    )
    if len(leaks) > room:
        warnings.append(omitted_warning(len(leaks) - room))
    searched = not problems or not all(collector.searches.values())
    return report._replace(
        leaks=tuple(leaks[:room]) if searched else None,
        suppressed=report.suppressed + len(found) - len(leaks),
        warnings=(*report.warnings, *warnings),
    )
