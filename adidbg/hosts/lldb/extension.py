"""Loads adidbg into lldb: makes the adapter's parts, and connects them."""

import os
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import lldb

from adidbg.catch.catches import Catcher
from adidbg.commands.context import Context
from adidbg.commands.scripting import make_current
from adidbg.heap.state import HeapState
from adidbg.hosts.lldb import console
from adidbg.session.debugger import SESSION

# Older ones cannot follow a fork, and leave their breakpoints in the child.
OLDEST_LLDB = 14


def configure(launch: Mapping[str, Any]) -> None:
    """Takes the options of `adidbg lldb`, and restores the variables that it changed for lldb."""
    SESSION.configure(**launch["settings"])
    for name, value in launch["variables"].items():
        os.environ.pop(name)
        os.environ.update({} if value is None else {name: value})


@cache  # an init file and the command line may both ask
def register() -> None:
    if 0 < console.VERSION < OLDEST_LLDB:
        print(f"adidbg: lldb {console.VERSION} is too old; use lldb {OLDEST_LLDB}, or `adidbg run`")
        return

    from adidbg.hosts.lldb import commands, feature_warnings, hooks, scripts
    from adidbg.hosts.lldb.breakpoints import breakpoints_of
    from adidbg.hosts.lldb.calls import LldbCaller
    from adidbg.hosts.lldb.cores import debug_dirs
    from adidbg.hosts.lldb.front_end import FrontEnd
    from adidbg.hosts.lldb.launcher import LldbLauncher
    from adidbg.hosts.lldb.postmortem import Postmortem
    from adidbg.hosts.lldb.processes import LldbProcess, Processes
    from adidbg.hosts.lldb.runs import Runs
    from adidbg.hosts.lldb.stepping import single_step
    from adidbg.hosts.lldb.stepping.commands import Steps
    from adidbg.hosts.lldb.stops import Stops

    # `stops` needs the processes and the runs, which each have one event to tell it of.
    def after_resume(stopped: lldb.SBProcess) -> None:
        stops.on_stop(stopped)

    def after_call(stopped: lldb.SBProcess) -> None:
        stops.after_call(stopped)

    SESSION.debuggers_debug_dirs = debug_dirs
    make_catcher = partial(Catcher, SESSION.catches, lambda: context.resolver)
    processes = Processes(SESSION, after_resume, make_catcher)
    steps = Steps(processes)
    front_end = FrontEnd(processes, steps) if console.EMBEDDED else None
    runs = Runs(SESSION, front_end, after_call)
    stops: Stops = Stops(SESSION, processes, runs, steps, front_end)
    # Hooks run in the order in which they are added, and the step engine may take a step over.
    single_step.add_hooks(processes)
    steps.add_hooks()
    scripts.register(runs)
    feature_warnings.register(processes)

    def watch(words: object = None) -> None:
        if SESSION.on:
            stops.watch(console.next_target())

    def start() -> None:
        runs.start()
        if console.EMBEDDED and not processes.current():
            hooks.run("process launch")
        # Otherwise lldb plans a step from the file on disk, and may put a breakpoint in a jump.
        console.execute("settings set target.use-fast-stepping false")

    def find_process() -> LldbProcess | None:
        runs.catch_up()
        postmortem.notice(process := processes.current(), aside=True)
        stops.notice_interrupt()
        return process

    def adopt(words: object) -> None:
        """For a process that was checked before lldb attached, as under --on-error lldb."""
        process = None if SESSION.on else processes.stopped()
        if process and (heap := HeapState.open(process.host)):
            process.images.add_runtime(heap)
            breakpoints_of(process.host.target)
            stops.watch(process.host.target)

    def find_caller() -> LldbCaller:
        process = find_process()
        assert process
        stops.watch(process.host.target)
        runs.adopt(process.host.process)
        return LldbCaller(process)

    hooks.before("process launch", watch)
    hooks.before("process continue", adopt)
    launcher = LldbLauncher(runs, after_resume)
    context: Context = Context(SESSION, find_process, start, find_caller, launcher)
    postmortem = Postmortem(context, processes)
    commands.register(context)
    make_current(context)
    postmortem.announce()
    # `adidbg lldb --core` shows the frame first, which is a moment after the core has loaded.
    hooks.before("frame info", lambda words: postmortem.announce())
