"""Warns of what gdb's own watchpoints and checkpoints miss."""

import re
from contextlib import suppress

import gdb

from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.output import guarded, warn
from adidbg.hosts.gdb.processes import Inferiors
from adidbg.hosts.messages import CHECKPOINT, about_watchpoint
from adidbg.target import Target

_LOCATION = re.compile(r"^-l(ocation)? +")


def register(inferiors: Inferiors) -> None:
    def checked_memory() -> Target | None:
        process = inferiors.current()
        return process.host if process and process.engine.is_active() else None

    @guarded
    def on_breakpoint(breakpoint: gdb.Breakpoint) -> None:
        if not (breakpoint.expression and breakpoint.visible and (memory := checked_memory())):
            return
        with suppress(gdb.error), gdb.with_parameter("may-call-functions", False):
            place = gdb.parse_and_eval(_LOCATION.sub("", breakpoint.expression)).address
            if place is not None and (advice := about_watchpoint(memory, int(place))):
                warn(advice)

    @guarded
    def before_checkpoint() -> None:
        if checked_memory():
            warn(CHECKPOINT)

    gdb.events.breakpoint_created.connect(on_breakpoint)
    hook("checkpoint", before_checkpoint)
