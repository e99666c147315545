"""Puts the parts together inside gdb."""

import re
from functools import cache

import gdb

from adidbg.commands.context import Context, Session
from adidbg.commands.scripting import make_current
from adidbg.hosts.gdb import OLDEST_GDB


@cache  # an init file and the command line may both ask
def register(session: Session) -> None:
    version = re.search(r"\d+", gdb.VERSION)
    if version and int(version[0]) < OLDEST_GDB:
        gdb.write(f"adidbg: gdb {gdb.VERSION} is too old; use gdb {OLDEST_GDB}, or `adidbg run`\n")
        return

    from adidbg.hosts.gdb import commands, feature_warnings, frames, front_end, functions
    from adidbg.hosts.gdb.calls import GdbCaller
    from adidbg.hosts.gdb.engines import Engines
    from adidbg.hosts.gdb.hooks import hook
    from adidbg.hosts.gdb.postmortem import Postmortem
    from adidbg.hosts.gdb.processes import current_process
    from adidbg.hosts.gdb.runs import Runs
    from adidbg.hosts.gdb.stops import Stops

    runs = Runs(session)
    stops = Stops(session)
    engines = Engines(session.methods, stops.halt)
    stops.after_module = engines.on_module

    def start() -> None:
        runs.start()
        engines.start()
        hook("stop", stops.before_stop_is_shown)
        hook("finish", stops.before_finish)

    def find_caller() -> GdbCaller:
        process = current_process()
        assert process
        runs.adopt(process.host.inferior.pid)
        return GdbCaller(process.host)

    frames.register()
    front_end.enable_frame_filters()
    context = Context(session, current_process, start, find_caller)
    context.conduct(engines.current, engines.catches)
    commands.register(context)
    functions.register(context)
    feature_warnings.register()
    make_current(context)
    Postmortem(context)
