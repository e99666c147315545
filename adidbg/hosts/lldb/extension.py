"""Puts the parts together inside lldb."""

from functools import cache

from adidbg.commands.context import Context, Session
from adidbg.commands.scripting import make_current
from adidbg.heap.state import HeapState
from adidbg.hosts.lldb import console

# Older ones cannot follow a fork, and leave their breakpoints in the child.
OLDEST_LLDB = 14


@cache  # an init file and the command line may both ask
def register(session: Session) -> None:
    if 0 < console.VERSION < OLDEST_LLDB:
        print(f"adidbg: lldb {console.VERSION} is too old; use lldb {OLDEST_LLDB}, or `adidbg run`")
        return

    from adidbg.hosts.lldb import commands, feature_warnings, hooks, scripts
    from adidbg.hosts.lldb.breakpoints import breakpoints_of
    from adidbg.hosts.lldb.calls import LldbCaller
    from adidbg.hosts.lldb.engines import Engines
    from adidbg.hosts.lldb.front_end import FrontEnd
    from adidbg.hosts.lldb.postmortem import Postmortem
    from adidbg.hosts.lldb.processes import LldbProcess, Processes
    from adidbg.hosts.lldb.runs import Runs
    from adidbg.hosts.lldb.stepping.commands import Steps
    from adidbg.hosts.lldb.stops import Stops

    processes = Processes(session)
    runs = Runs(session, processes)
    stops = Stops(session, processes, runs)
    # Its hooks come first, as it may take a step over.
    engines = Engines(session.methods, processes, stops)
    steps = Steps(processes, stops)
    scripts.register(runs)
    if console.EMBEDDED:
        front_end = FrontEnd(processes, steps)
        stops.after_stop, runs.while_stopped = front_end.after_stop, front_end.while_stopped

    feature_warnings.register(processes)

    def watch(words: object = None) -> None:
        if session.on:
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
        process = None if session.on else processes.stopped()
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
    context = Context(session, find_process, start, find_caller)
    context.conduct(engines.current, engines.catches)
    postmortem = Postmortem(context, processes)
    commands.register(context)
    make_current(context)
    postmortem.announce()
    # `adidbg lldb --core` shows the frame first, which is a moment after the core has loaded.
    hooks.before("frame info", lambda words: postmortem.announce())
