"""Adds to a report the leaks that were found at exits, less those that are not errors."""

from collections import Counter

from adidbg.abi.journal import SYSTEM_PROGRAM
from adidbg.heap.leaks import merged_leaks
from adidbg.model import Leak, Report
from adidbg.report import warnings
from adidbg.report.collector import Collector


def _problems(collector: Collector, pid: int | None) -> dict[int, str]:
    """Why processes were not searched."""
    searches = collector.searches
    problems = {each: why for each, why in searches.items() if why and why != SYSTEM_PROGRAM}
    if pid and pid not in searches and collector.blocks and not collector.config.only:
        problems[pid] = "it did not reach an exit while it was being checked"
    if pid and searches.get(pid) == SYSTEM_PROGRAM and all(searches.values()):
        problems[pid] = SYSTEM_PROGRAM
    return problems


def with_leaks(report: Report, collector: Collector, pid: int | None) -> Report:
    """`pid` is the program's. With no search, `leaks` stays None."""
    if report.failure:
        return report
    config, suppressions, rules = (
        collector.config,
        collector.suppressions,
        collector.config.leak_rules,
    )
    kinds = rules.errors if rules else ("definite",)
    covered: dict[str, list[Leak]] = {}  # by the suppression's name
    found: list[Leak] = []
    # A process may ask for searches before the one at its exit.
    latest = {
        (k.pid, k.memcheck_kind, k.allocated and k.allocated.places): k for k in collector.leaks
    }
    for leak in latest.values():
        suppression = suppressions.match(leak) if suppressions else None
        (covered.setdefault(suppression.name, []) if suppression else found).append(leak)
    hidden = [leak for leaks in covered.values() for leak in leaks]
    dropped = {(k.pid, root) for k in hidden if k.memcheck_kind == "definite" for root in k.roots}

    def counts(leak: Leak) -> bool:
        """What is lost indirectly goes with the direct leaks that lead to it."""
        return leak.memcheck_kind in kinds or (not leak.direct and "definite" in kinds)

    def is_excused(leak: Leak) -> bool:
        by_roots = not leak.direct and "indirect" not in kinds and bool(leak.roots)
        return by_roots and dropped.issuperset((leak.pid, root) for root in leak.roots)

    leaks = merged_leaks(leak for leak in found if counts(leak) and not is_excused(leak))
    suppressed = merged_leaks(filter(counts, (*hidden, *filter(is_excused, found))))
    used = Counter(dict(report.suppressions))
    used.update({name: len(merged_leaks(each)) for name, each in covered.items()})
    problems = _problems(collector, pid)
    lines = [f"process {each} was not searched for leaks: {why}" for each, why in problems.items()]
    room = config.max_errors - len(report.errors) if config.max_errors else len(leaks)
    if len(leaks) > room:
        lines.append(warnings.omitted_warning(len(leaks) - room))
    searched = not problems or not all(collector.searches.values())
    in_use = (
        *((leak, False) for leak in merged_leaks(found)),
        *((leak, True) for leak in merged_leaks(hidden)),
    )
    only_summed = rules and not (rules.errors or rules.shown)
    return report._replace(
        leaks=leaks[:room] if searched and not only_summed else None,
        in_use=in_use if searched and rules else None,
        suppressed=report.suppressed + len(suppressed),
        suppressions=tuple(used.items()),
        warnings=(*report.warnings, *lines),
    )
