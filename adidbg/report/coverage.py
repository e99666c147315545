"""Computes how much of each module was checked, and why the rest was not."""

import os

from adidbg.abi.patch import Trait
from adidbg.abi.state import ModuleStatus
from adidbg.elf.probe import probe_path
from adidbg.heap.records import LoadedModule
from adidbg.lean import Iterable, Iterator, Mapping
from adidbg.outcome import Coverage, ModuleCoverage
from adidbg.patch.delivery.policy import SKIPPED_BY_USER
from adidbg.patch.variant import Checks, sites_in
from adidbg.render.summary import share

_ENOUGH = 0.9  # of a module's sites; a few have no room for a check, or are gathers
_STATUSES = {int(status): status.name.lower().replace("_", "-") for status in ModuleStatus}
_REWRITTEN = (
    "the program made some of its code writable, as mocking libraries do, and the functions"
    " there lost some checks; run the tests that mock nothing apart from the rest"
)
_PREPARE = "run `adidbg prepare` on it first"
_LOSSES = {
    Trait.NOT_APPLIED: (
        "some functions ran unchecked, because a debugger had changed them or the system refused"
        f" to let them be changed; {_PREPARE}"
    ),
    Trait.RETRACTED: (
        "some functions lost their checks when other code was found to enter or read the middle"
        f" of them; {_PREPARE}"
    ),
    Trait.REWRITTEN: _REWRITTEN,
}
_REASONS: dict[int, str] = {
    ModuleStatus.UNREADABLE: "the process could not read the file; make it readable",
    ModuleStatus.NO_PATCH: (
        f"it is not in the cache, and the process could not reach adidbg; {_PREPARE}"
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


def _note(module: LoadedModule, failures: Mapping[str, str]) -> str | None:
    if module.info.traits & Trait.ABANDONED:
        why = failures.get(os.path.realpath(module.path), f"adidbg was out of reach; {_PREPARE}")
        return (
            f"a process ran it unchecked from when it entered a function that had no patch: {why}"
        )
    losses = (note for trait, note in _LOSSES.items() if module.info.traits & trait)
    return next(losses, module.note or None)


def _coverage(module: LoadedModule, failures: Mapping[str, str]) -> ModuleCoverage:
    info = module.info
    status = _STATUSES.get(info.status, "unknown")
    reason = why_unchecked(module, failures)
    if reason is None:
        note, never_ran = _note(module, failures), module.never_ran
        counts = info.sites, info.checked
        return ModuleCoverage(module.path, *counts, status, never_ran > 0, note, never_ran)
    sites = info.sites
    if not sites:
        elf = probe_path(module.path)
        sites = max(sites_in(elf.code_size if elf else info.end - info.start, Checks.ALL), 1)
    skipped = info.status == ModuleStatus.PATCHED
    estimated = skipped or not info.sites
    return ModuleCoverage(
        module.path, sites, 0, "skipped" if skipped else status, estimated, reason
    )


def _unchecked(module: ModuleCoverage) -> float:
    return 1 - module.checked / module.sites if module.sites else 0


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
        if key not in files or _unchecked(found) > _unchecked(files[key]):
            files[key] = found
    return tuple(files.values())


def _ran(module: ModuleCoverage) -> ModuleCoverage:
    """Without the functions that are known not to have run.

    The patch's own note is of code outside every function, which may never have run either.
    """
    never_ran = module.never_ran if module.note in (None, *_LOSSES.values()) else 0
    return module._replace(sites=module.sites - never_ran, checked=module.checked - never_ran)


def coverage_warnings(coverage: Coverage) -> Iterator[str]:
    for module in coverage.modules:
        ran = _ran(module)
        is_low = coverage.engine == "inline" and ran.checked < _ENOUGH * ran.sites
        if module.status != _STATUSES[ModuleStatus.PATCHED]:
            yield f"{module.path} was not checked: {module.note}"
        elif (
            is_low
            or (module.note and module.own)
            or module.note in (_REWRITTEN, _LOSSES[Trait.NOT_APPLIED])
        ):
            yield f"{module.path} was checked only in part: {_why_partly(module)}"


def _why_partly(module: ModuleCoverage) -> str:
    ran = _ran(module)
    return module.note or (
        f"{share(ran.checked, ran.sites)} of its access sites have a check, and the rest"
        " cannot safely be given one; --engine guard or step sees those too"
    )


def coverage_failure(coverage: Coverage) -> str | None:
    """Says so if none of the user's code was checked, and no option of theirs asked for that.

    Where every module is the system's, the program that they named stands for their code.
    """
    modules = map(_ran, coverage.own.modules or coverage.modules[:1])
    wanted = [module for module in modules if module.sites and module.note != SKIPPED_BY_USER]
    if coverage.engine != "inline" or not wanted or any(module.checked for module in wanted):
        return None
    return f"none of your code was checked: {wanted[0].path}: {_why_partly(wanted[0])}"
