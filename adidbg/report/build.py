"""Builds a `Report` from what was collected, with warnings of all that went unchecked."""

import os

from adidbg.heap.records import LoadedModule
from adidbg.lean import Iterable, Mapping
from adidbg.outcome import Coverage, Report, is_own
from adidbg.report import warnings
from adidbg.report.collector import Collector
from adidbg.report.coverage import coverage_failure, coverage_warnings, module_coverage

_MTE_NOTE = (
    "with --engine mte, block ends are exact only to 16 bytes; a write to the rest of those is"
    " caught by padding when the block is freed, and a read there needs --engine inline"
)


def _missed(coverage: Coverage, unchecked: Iterable[tuple[str, str]]) -> str | None:
    """Says so if the user's only programs were missed, as under `env` or `make`."""
    own = [warning for path, warning in unchecked if is_own(os.path.realpath(path))]
    return f"none of your code was checked: {own[0]}" if own and not coverage.own.modules else None


def build_report(
    collector: Collector,
    failures: Mapping[str, str],
    environment: Mapping[str, str],
    unchecked: Iterable[tuple[str, str]] = (),
    loaded: Iterable[LoadedModule] = (),
) -> Report:
    """Without an exit, or the failures that only the caller knows of.

    `failures` are the patcher's, by real path. `environment` is the user's own, and `unchecked`
    are the programs that were missed, each with its warning.
    `loaded` are a stopped process's modules.
    """
    modules = module_coverage((*collector.loaded_modules(), *loaded), failures)
    coverage = Coverage(collector.blocks, len(collector.pids), modules, collector.config.engine)
    errors, unchecked = collector.errors(), list(unchecked)
    # Errors fail a run by themselves, and a failure would hide their summary.
    losses = list(warnings.losses(collector))
    failure = losses.pop(0) if losses and not errors else None
    lines = (
        *losses,
        *coverage_warnings(coverage),
        *(warning for _, warning in unchecked),
        *warnings.allocator_warnings(collector, environment),
        *warnings.record_warnings(collector),
    )
    notes = list(warnings.allocator_notes(collector, environment))
    if coverage.engine == "mte":
        notes.append(_MTE_NOTE)
    if errors or collector.crashes:
        from adidbg.elf import debuginfod

        notes += debuginfod.notes()
    return Report(
        command=next((image.command for image in collector.images.values()), ()),
        exit=None,
        seed=collector.config.seed,
        errors=errors,
        crashes=tuple(collector.crashes),
        coverage=coverage,
        warnings=tuple(dict.fromkeys(lines)),
        notes=tuple(dict.fromkeys(notes)),
        suppressed=collector.suppressed,
        suppressions=tuple(collector.used_suppressions().items()),
        failure=failure
        or coverage_failure(coverage)
        or (None if errors else _missed(coverage, unchecked)),
    )
