"""The start and end of each run: getting the runtime into the program, and the closing report."""

import shlex

import gdb

from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.engines.inline import EXIT_HOOK
from adidbg.errors import AdidbgError
from adidbg.heap.state import HeapState
from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.host import OwnBreakpoint, program_environment
from adidbg.hosts.gdb.output import guarded, show, warn
from adidbg.hosts.gdb.processes import Inferiors
from adidbg.hosts.gdb.remote import is_remote, pid_of
from adidbg.hosts.gdb.stops import RUNTIME_FILE
from adidbg.model import Exit
from adidbg.session.debugger import DebuggerSession


def _wrapper(variables: dict[str, str], users: str) -> str:
    """gdb has a shell run `exec WRAPPER PROGRAM`, and expects the wrapper to exec exactly once."""
    settings = " ".join(f"{name}={shlex.quote(value)}" for name, value in variables.items())
    if not variables:
        return users
    if users:
        return f"; export {settings}; exec {users}"
    program = gdb.selected_inferior().progspace.filename or ""
    if "=" in program:  # env would take it for a variable
        return "/bin/sh -c " + shlex.quote(f'export {settings}; exec "$0" "$@"')
    return f"env {settings}"


def _has_settings(pid: int) -> bool:
    try:
        with open(f"/proc/{pid}/environ", "rb") as file:
            return f"\0{SETTINGS_VARIABLE}=".encode() in b"\0" + file.read()
    except OSError:
        return False


def _debugged() -> set[int]:
    return set(map(pid_of, gdb.inferiors()))


class Runs:
    def __init__(self, session: DebuggerSession, inferiors: Inferiors) -> None:
        self._session = session
        self._inferiors = inferiors
        self._users_wrapper = ""
        self._our_wrapper = ""
        self._replaced: dict[str, tuple[str | None, str]] = {}  # the user's value, and ours
        self._pid = 0
        self._emulated: object = None
        self._exit_hook: OwnBreakpoint | None = None
        gdb.events.new_objfile.connect(self._on_new_objfile)
        gdb.events.cont.connect(self._on_resume)
        gdb.events.stop.connect(self._on_stop)
        gdb.events.exited.connect(self._on_exit)
        gdb.events.gdb_exiting.connect(self._on_quit)

    def start(self) -> None:
        self._session.start()
        if self._emulated:
            return
        if emulation := self._session.emulation:
            from adidbg.hosts.gdb.emulator import EmulatedRuns

            self._emulated = EmulatedRuns(self._session, *emulation)
            return
        self._prepare()
        # The user may yet change the environment, or set a wrapper.
        for command in ("run", "start", "starti"):
            hook(command, guarded(self._prepare))

    def adopt(self, pid: int) -> None:
        """For a process that gets the runtime in mid-run."""
        self._pid = pid

    def _prepare(self) -> None:
        """Either way of passing the variables first undoes the other, as the user may switch."""
        self._restore_environment()
        environment = program_environment()
        variables = self._session.environment(environment)
        if gdb.parameter("startup-with-shell"):
            self._wrap(variables)  # with `set environment`, the shell would be checked too
            return
        self._wrap({})  # gdb would skip an exec for the wrapper that it does not run
        for name, value in variables.items():
            self._replaced[name] = environment.get(name), value
            gdb.execute(f"set environment {name}={value}")

    def _restore_environment(self) -> None:
        environment = program_environment()
        while self._replaced:
            name, (users, ours) = self._replaced.popitem()
            if environment.get(name) == ours:
                gdb.execute(f"set environment {name}={users}" if users else f"unset env {name}")

    def _wrap(self, variables: dict[str, str]) -> None:
        wrapper = str(gdb.parameter("exec-wrapper") or "")
        if wrapper != self._our_wrapper:
            self._users_wrapper = wrapper
        wrapper = _wrapper(variables, self._users_wrapper)
        gdb.execute(f"set exec-wrapper {wrapper}" if wrapper else "unset exec-wrapper")
        self._our_wrapper = str(gdb.parameter("exec-wrapper") or "")

    @guarded
    def _on_resume(self, event: gdb.ThreadEvent) -> None:
        pid = pid_of(gdb.selected_inferior())
        if pid == self._pid or not self._session.on:
            return
        self._pid = pid
        process = self._inferiors.current()
        # A forked child has its heap from the start, and belongs to the same run.
        if process and HeapState.open(process.host) is None:
            show(self._session.news(_debugged()))
            if is_remote(process.host.inferior):
                self._begin_remote_run(pid)
                return
            self._session.begin_run(pid)
            if not _has_settings(pid):
                warn("this process is not being checked; interrupt it, and run `adi start`")

    def _begin_remote_run(self, pid: int) -> None:
        try:
            remote = self._inferiors.remote_files.runs_of(pid)
            self._inferiors.remote_files.keep_arguments(pid)
        except AdidbgError as error:
            remote = None
            warn(str(error))
        self._session.begin_run(pid, remote)

    @guarded
    def _on_new_objfile(self, event: gdb.NewObjFileEvent) -> None:
        """A connection ends with its process, whose last records must be copied before that."""
        is_runtime = RUNTIME_FILE.search(event.new_objfile.username or "")
        if is_runtime and is_remote(gdb.selected_inferior()) and self._exit_hook is None:
            self._exit_hook = OwnBreakpoint(self._before_exit, function=EXIT_HOOK, qualified=True)

    @guarded
    def _before_exit(self) -> None:
        show(self._session.news(_debugged()))

    @guarded
    def _on_stop(self, event: gdb.StopEvent) -> None:
        show(self._session.news(_debugged()))

    @guarded
    def _on_exit(self, event: gdb.ExitedEvent) -> None:
        # The event also comes for `kill` and `detach`, and when gdb leaves a parent for its child.
        others = any(each.pid for each in gdb.inferiors() if each != event.inferior)
        code = getattr(event, "exit_code", None)
        if not others:
            show(self._session.closing(None if code is None else Exit(code, None)))

    @guarded
    def _on_quit(self, event: gdb.GdbExitingEvent) -> None:
        show(self._session.news(()))
        self._session.close()
