"""The end of a text report: notes, warnings and the summary line."""

from adidbg.outcome import Coverage, Report
from adidbg.render.words import ENGINES, counted, printable, signal_name


def share(checked: int, sites: int) -> str:
    """A percentage rounded down, so that 100% means all."""
    return f"{checked * 1000 // sites / 10 if sites else 0:g}%"


def _share_of_sites(coverage: Coverage) -> str:
    about = "about " if any(module.estimated for module in coverage.modules) else ""
    sites = counted(coverage.sites, "access site")
    return f"{share(coverage.checked, coverage.sites)} of {about}{sites}"


def _by_running(coverage: Coverage) -> str:
    if not coverage.never_ran:
        return ""
    unchecked = coverage.sites - coverage.checked
    return f" ({coverage.never_ran:,} never ran, {unchecked:,} ran unchecked)"


def how_checked(coverage: Coverage) -> str:
    if coverage.engine != "inline":
        return f"checked by {ENGINES[coverage.engine]}"
    if not coverage.own.sites:
        return f"{_share_of_sites(coverage)} checked{_by_running(coverage)}, all in system files"
    return f"{_share_of_sites(coverage.own)} checked in your code{_by_running(coverage.own)}"


def summary_line(report: Report) -> str:
    coverage = report.coverage
    return (
        f"SUMMARY: {report.unique} unique error{'s' * (report.unique != 1)}"
        f" ({report.total} total) in {counted(coverage.processes, 'process', 'processes')};"
        f" {counted(coverage.blocks, 'block')} tracked;"
        f" {how_checked(coverage)}"
        + (f"; {report.suppressed:,} suppressed" if report.suppressed else "")
        + (f"; seed {report.seed}" if report.seed else "")
    )


def closing_lines(report: Report, *, quiet: bool = False) -> list[str]:
    """What follows the errors, which were shown as they happened."""
    lines = [
        f"adidbg: error {number} ({error.kind.name}) happened {error.times:,} times"
        for number, error in enumerate(report.errors, 1)
        if error.times > 1
    ]
    if not quiet:
        lines += [f"adidbg: note: {printable(note)}" for note in report.notes]
    lines += [f"adidbg: warning: {printable(warning)}" for warning in report.warnings]
    if report.exit and report.exit.signal and not quiet:
        lines.append(f"adidbg: the program was killed by {signal_name(report.exit.signal)}")
    # A summary of no errors would make a failed run look clean.
    if report.unique or not (quiet or report.failure):
        lines.append(summary_line(report))
    return lines
