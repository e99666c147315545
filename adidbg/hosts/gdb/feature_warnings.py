"""Warns of what gdb's own watchpoints and checkpoints miss."""

import re
from contextlib import suppress

import gdb

from adidbg.hosts.feature_warnings import CHECKPOINT, about_watchpoint
from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.output import guarded, warn
from adidbg.hosts.gdb.processes import current_process

_LOCATION = re.compile(r"^-l(ocation)? +")


def _is_checked() -> bool:
    process = current_process()
    return process is not None and process.engine.is_active()


@guarded
def _on_breakpoint(breakpoint: gdb.Breakpoint) -> None:
    if not (breakpoint.expression and breakpoint.visible and _is_checked()):
        return
    with suppress(gdb.error), gdb.with_parameter("may-call-functions", False):
        place = gdb.parse_and_eval(_LOCATION.sub("", breakpoint.expression)).address
        if place is not None and (advice := about_watchpoint(int(place))):
            warn(advice)


@guarded
def _before_checkpoint() -> None:
    if _is_checked():
        warn(CHECKPOINT)


def register() -> None:
    gdb.events.breakpoint_created.connect(_on_breakpoint)
    hook("checkpoint", _before_checkpoint)
