"""Loads adidbg into gdb: makes the adapter's parts, and connects them."""

import re
from functools import cache, partial

import gdb

from adidbg.catch.catches import Catcher
from adidbg.commands.context import Context
from adidbg.commands.scripting import make_current
from adidbg.hosts.gdb import OLDEST_GDB
from adidbg.session.debugger import SESSION


@cache  # an init file and the command line may both ask
def register() -> None:
    version = re.search(r"\d+", gdb.VERSION)
    if version and int(version[0]) < OLDEST_GDB:
        gdb.write(f"adidbg: gdb {gdb.VERSION} is too old; use gdb {OLDEST_GDB}, or `adidbg run`\n")
        return

    from adidbg.hosts.gdb import (
        commands,
        feature_warnings,
        frames,
        front_end,
        functions,
        recording,
        window,
    )
    from adidbg.hosts.gdb.calls import GdbCaller
    from adidbg.hosts.gdb.hooks import hook
    from adidbg.hosts.gdb.host import debug_dirs
    from adidbg.hosts.gdb.launcher import GdbLauncher
    from adidbg.hosts.gdb.postmortem import Postmortem
    from adidbg.hosts.gdb.processes import GdbProcess, Inferiors
    from adidbg.hosts.gdb.runs import Runs
    from adidbg.hosts.gdb.stops import Stops
    from adidbg.progress import show_progress

    SESSION.debuggers_debug_dirs = debug_dirs
    make_catcher = partial(Catcher, SESSION.catches, lambda: context.resolver)
    inferiors = Inferiors(SESSION.methods, show_progress, make_catcher)
    runs = Runs(SESSION, inferiors)
    stops = Stops(SESSION, inferiors)

    def start() -> None:
        runs.start()
        recording.make_room()
        # Not later: defining a command while the program runs makes gdb stop waiting for it.
        hook("detach", stops.before_detach)
        hook("stop", stops.before_stop_is_shown)
        hook("finish", stops.before_finish)
        hook("step", stops.before_step)

    def find_process() -> GdbProcess | None:
        return postmortem.find_process()

    def find_caller() -> GdbCaller:
        process = inferiors.current()
        assert process
        runs.adopt(process.host.inferior.pid)
        return GdbCaller(process.host)

    frames.register(inferiors)
    front_end.enable_frame_filters()
    context: Context = Context(SESSION, find_process, start, find_caller, GdbLauncher())
    commands.register(context)
    functions.register(context)
    window.register(context)
    feature_warnings.register(inferiors)
    make_current(context)
    postmortem = Postmortem(context, inferiors)
    postmortem.announce()
