"""Lists the commands for a host to offer, and executes one."""

import gc
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

from adidbg.commands import (
    assign,
    catch,
    check,
    colors,
    dump,
    errors,
    examine,
    glibc,
    heap,
    history,
    leaks,
    pool,
    protect,
    refs,
    rerun,
    settings,
    start,
    status,
    step,
    stop,
    tagged,
    watch,
    why,
)
from adidbg.commands.command import FULL_STACKS, JSON, Command
from adidbg.commands.context import Context
from adidbg.progress import PROGRESS
from adidbg.render.stacks import style

SUMMARY = "Find and explain heap errors with adidbg."
COMMANDS = (
    assign.COMMAND,
    catch.COMMAND,
    check.COMMAND,
    colors.COMMAND,
    dump.COMMAND,
    errors.COMMAND,
    examine.COMMAND,
    heap.COMMAND,
    history.COMMAND,
    leaks.COMMAND,
    pool.COMMAND,
    protect.PROTECT,
    protect.UNPROTECT,
    refs.COMMAND,
    rerun.COMMAND,
    settings.COMMAND,
    start.COMMAND,
    status.COMMAND,
    step.COMMAND,
    stop.COMMAND,
    watch.COMMAND,
    why.COMMAND,
)


@contextmanager
def _walking_heap() -> Iterator[None]:
    """Millions of objects form no cycle, and Python's searches for one would double the time."""
    collects = gc.isenabled()
    gc.disable()
    try:
        with PROGRESS.shown():
            yield
    finally:
        if collects:
            gc.enable()


def execute(command: Command, context: Context, text: str) -> Iterable[str]:
    """The lines to print for what the user typed after the command's name."""
    arguments = command.parse(text)
    run = command.run
    for heap_kind in (glibc, tagged):
        if command.name in heap_kind.STAND_INS and heap_kind.applies(context):
            run = heap_kind.STAND_INS[command.name]
    with _walking_heap() if command.walks_heap else nullcontext():
        if FULL_STACKS in arguments and JSON not in arguments:
            with style.in_full():
                return list(run(context, arguments).lines())
        result = run(context, arguments)
        return [json.dumps(result.json())] if JSON in arguments else result.lines()
