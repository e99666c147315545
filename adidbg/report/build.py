"""Turns a ledger into a report, with all that went unchecked."""

import os
from collections.abc import Iterable, Mapping

from adidbg.heap.evidence import LoadedModule
from adidbg.model import Coverage, Report, is_own
from adidbg.report import warnings as caveats
from adidbg.report.collector import Ledger
from adidbg.report.coverage import coverage_failure, coverage_warnings, module_coverage


def _missed(coverage: Coverage, unchecked: Iterable[tuple[str, str]]) -> str | None:
    """Says so if the user's only programs were missed, as under `env` or `make`."""
    own = [warning for path, warning in unchecked if is_own(os.path.realpath(path))]
    return f"none of your code was checked: {own[0]}" if own and not coverage.own.modules else None


def ledger_report(
    ledger: Ledger,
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
    modules = module_coverage((*ledger.modules.values(), *loaded), failures)
    coverage = Coverage(ledger.blocks, len(ledger.pids), modules, ledger.tuning.engine)
    errors, unchecked = ledger.errors(), list(unchecked)
    # Errors fail a run by themselves, and a failure would hide their summary.
    losses = list(caveats.losses(ledger))
    failure = losses.pop(0) if losses and not errors else None
    warnings = (
        *losses,
        *coverage_warnings(coverage),
        *(warning for _, warning in unchecked),
        *caveats.allocator_warnings(ledger, environment),
        *caveats.record_warnings(ledger),
    )
    return Report(
        command=next((image.command for image in ledger.images.values()), ()),
        exit=None,
        seed=ledger.tuning.seed,
        errors=errors,
        crashes=tuple(ledger.crashes),
        coverage=coverage,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys(caveats.allocator_notes(ledger, environment))),
        suppressed=ledger.suppressed,
        failure=failure
        or coverage_failure(coverage)
        or (None if errors else _missed(coverage, unchecked)),
    )
