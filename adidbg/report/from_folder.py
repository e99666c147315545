"""Makes the report of a record folder, which programs wrote while no adidbg was listening."""

import contextlib
import json
import os
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from adidbg.abi.journal import JOURNAL_NAME
from adidbg.abi.patch import Trait
from adidbg.abi.state import ModuleStatus
from adidbg.config import Config
from adidbg.errors import AdidbgError
from adidbg.model import Exit, Report
from adidbg.report import warnings
from adidbg.report.build import build_report
from adidbg.report.collector import Collector, ProcessImage
from adidbg.report.journal_reader import JournalReader

OPTIONS_NAME = "choices"


def read_records(folder: str, collector: Collector) -> None:
    try:
        with contextlib.closing(JournalReader(folder)) as records:
            records.stop_at_present_end()
            while batch := records.read():
                list(collector.feed(batch))
            list(collector.feed(records.finish()))
    except OSError as error:
        raise AdidbgError(
            f"{error.filename or os.path.join(folder, JOURNAL_NAME)} cannot be read"
            f" ({error.strerror})",
            "read it as the user who made the directory",
        ) from None


def unpatched_files(collector: Collector) -> list[str]:
    """Those with no patch, or with a lazy one, which nobody was there to extend."""
    missing = (
        module.path
        for module in collector.modules.values()
        if module.info.status == ModuleStatus.NO_PATCH or module.info.traits & Trait.LAZY
    )
    return list(dict.fromkeys(missing))


class FolderOptions(NamedTuple):
    """What `adidbg env` was last asked for."""

    seed: int = 0
    only: Sequence[str] = ()
    files: Sequence[str] = ()
    guards: bool = False
    mte: bool = False


def read_options(folder: str) -> FolderOptions:
    with (
        contextlib.suppress(OSError, ValueError, TypeError, KeyError, OverflowError),
        open(os.path.join(folder, OPTIONS_NAME), "rb") as file,
    ):
        options = json.load(file)
        only, files = (list(map(str, options[name])) for name in ("only", "files"))
        guards, mte = options["guards"] is True, options.get("mte") is True
        return FolderOptions(abs(int(options["seed"])), only, files, guards, mte)
    return FolderOptions()


def _program_was_checked(image: ProcessImage) -> bool:
    modules = (module for module in image.modules if module.info.status != ModuleStatus.EXEMPT)
    program = next(modules, None)
    return image.tracked and program is not None and program.info.status == ModuleStatus.PATCHED


def folder_report(folder: str, debug_dirs: Sequence[str] = ()) -> Report:
    options = read_options(folder)
    engine = "guard" if options.guards else "mte" if options.mte else "inline"
    config = Config(seed=options.seed, only=options.only, engine=engine, debug_dirs=debug_dirs)
    collector = Collector(config)
    read_records(folder, collector)
    again = f"adidbg env {shlex.quote(os.path.abspath(folder))}"
    fix = f"repeat `{again}` with the same options, which prepares it, and restart the program"
    reasons = dict.fromkeys(
        map(os.path.realpath, unpatched_files(collector)), f"it had no patch; {fix}"
    )
    report = build_report(
        collector, reasons, {}, warnings.unchecked_processes(collector, reasons, None)
    )
    images = list(collector.images.values())
    errors = report.errors
    failure = None
    if not images and not errors:
        failure = (
            f"nothing was checked: no program has left records in {folder}; see that it gets the"
            f" variables of `{again}`, with --user if it runs as another user, and may write there"
        )
    elif images and not errors and not any(image.tracked for image in images):
        failure = warnings.failure(collector, images[0].pid, Exit(0, None), reasons)
    elif not errors and not any(map(_program_was_checked, images)):
        failure = "no program's own code was checked, only libraries; see the warnings"
    # A folder's first runs often lack patches. Their errors fail the report by themselves.
    failure = failure or (None if errors else report.failure)
    return warnings.with_death_note(report._replace(failure=failure))
