"""Computes how much of each module was checked, and why the rest was not."""

import os

from adidbg.abi.patch import Trait
from adidbg.abi.state import ModuleStatus
from adidbg.elf.probe import probe_path
from adidbg.heap.records import LoadedModule
from adidbg.lean import Iterable, Iterator, Mapping
from adidbg.outcome import Coverage, ModuleCoverage
from adidbg.patch.delivery.policy import SKIPPED_BY_USER, estimate_sites
from adidbg.render.summary import share

_ENOUGH = 0.9  # of a module's sites; a few have no room for a check, or are gathers
_STATUSES = {int(status): status.name.lower().replace("_", "-") for status in ModuleStatus}
_REWRITTEN = (
    "the program made some of its code writable, as mocking libraries do, and the functions"
    " there lost some checks; run the tests that mock nothing apart from the rest"
)
_REASONS: dict[int, str] = {
    ModuleStatus.UNREADABLE: "the process could not read the file; make it readable",
    ModuleStatus.NO_PATCH: (
        "it is not in the cache, and the process could not reach adidbg;"
        " run `adidbg prepare` on it first"
    ),
    ModuleStatus.CHANGED: (
        "its code in memory is not the file's;"
        " run without whatever rewrites it, or link it without text relocations"
    ),
    ModuleStatus.NO_ROOM: (
        "there were no free addresses near it for the checks; build it position-independent"
    ),
    ModuleStatus.READ_ONLY: (
        "the system does not let code be changed in memory;"
        " lift MemoryDenyWriteExecute, or SELinux's execmod rule, for this run"
    ),
}


def why_unchecked(module: LoadedModule, failures: Mapping[str, str]) -> str | None:
    """The cause and the fix. `failures` are the patcher's, by real path."""
    status = module.info.status
    if status == ModuleStatus.PATCHED:
        return module.note if module.info.traits & Trait.SKIPPED else None
    failure = failures.get(os.path.realpath(module.path))
    return failure or _REASONS.get(status, "the runtime is of another version; reinstall adidbg")


def _coverage(module: LoadedModule, failures: Mapping[str, str]) -> ModuleCoverage:
    info = module.info
    status = _STATUSES.get(info.status, "unknown")
    reason = why_unchecked(module, failures)
    if reason is None:
        note = _REWRITTEN if info.traits & Trait.REWRITTEN else module.note or None
        return ModuleCoverage(module.path, info.sites, info.checked, status, False, note)
    sites = info.sites
    if not sites:
        elf = probe_path(module.path)
        sites = estimate_sites(elf.code_size if elf else info.end - info.start)
    skipped = info.status == ModuleStatus.PATCHED
    estimated = skipped or not info.sites
    return ModuleCoverage(
        module.path, sites, 0, "skipped" if skipped else status, estimated, reason
    )


def module_coverage(
    modules: Iterable[LoadedModule], failures: Mapping[str, str]
) -> tuple[ModuleCoverage, ...]:
    """Each file once, from the process in which the least of it was checked."""
    files: dict[tuple[str, int, int], ModuleCoverage] = {}
    for module in modules:
        if module.info.status == ModuleStatus.EXEMPT:
            continue
        key = (os.path.realpath(module.path), module.info.file_size, module.info.file_mtime_ns)
        found = _coverage(module, failures)
        if key not in files or found.checked < files[key].checked:
            files[key] = found
    return tuple(files.values())


def coverage_warnings(coverage: Coverage) -> Iterator[str]:
    for module in coverage.modules:
        is_low = coverage.engine == "inline" and module.checked < _ENOUGH * module.sites
        if module.status != _STATUSES[ModuleStatus.PATCHED]:
            yield f"{module.path} was not checked: {module.note}"
        elif is_low or (module.note and module.own) or module.note == _REWRITTEN:
            yield f"{module.path} was checked only in part: {_why_partly(module)}"


def _why_partly(module: ModuleCoverage) -> str:
    return module.note or (
        f"{share(module.checked, module.sites)} of its access sites have a check, and the rest"
        " cannot safely be given one; --engine guard or step sees those too"
    )


def coverage_failure(coverage: Coverage) -> str | None:
    """Says so if none of the user's code was checked, and no option of theirs asked for that.

    Where every module is the system's, the program that they named stands for their code.
    """
    modules = coverage.own.modules or coverage.modules[:1]
    wanted = [module for module in modules if module.sites and module.note != SKIPPED_BY_USER]
    if coverage.engine != "inline" or not wanted or any(module.checked for module in wanted):
        return None
    return f"none of your code was checked: {wanted[0].path}: {_why_partly(wanted[0])}"
