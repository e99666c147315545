"""The start and end of each run: getting the runtime into the program, and the closing report."""

import shlex

import gdb

from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.heap.state import HeapState
from adidbg.hosts.gdb.hooks import hook
from adidbg.hosts.gdb.output import guarded, show, warn
from adidbg.hosts.gdb.processes import Inferiors
from adidbg.model import Exit
from adidbg.session.debugger import DebuggerSession


def _program_environment() -> dict[str, str]:
    lines = gdb.execute("show environment", to_string=True).splitlines()
    return {name: value for name, _, value in (line.partition("=") for line in lines)}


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
    return {inferior.pid for inferior in gdb.inferiors()}


class Runs:
    def __init__(self, session: DebuggerSession, inferiors: Inferiors) -> None:
        self._session = session
        self._inferiors = inferiors
        self._users_wrapper = ""
        self._our_wrapper = ""
        self._replaced: dict[str, tuple[str | None, str]] = {}  # the user's value, and ours
        self._pid = 0
        gdb.events.cont.connect(self._on_resume)
        gdb.events.stop.connect(self._on_stop)
        gdb.events.exited.connect(self._on_exit)
        gdb.events.gdb_exiting.connect(self._on_quit)

    def start(self) -> None:
        self._session.start()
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
        environment = _program_environment()
        variables = self._session.environment(environment)
        if gdb.parameter("startup-with-shell"):
            self._wrap(variables)  # with `set environment`, the shell would be checked too
            return
        self._wrap({})  # gdb would skip an exec for the wrapper that it does not run
        for name, value in variables.items():
            self._replaced[name] = environment.get(name), value
            gdb.execute(f"set environment {name}={value}")

    def _restore_environment(self) -> None:
        environment = _program_environment()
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
        pid = gdb.selected_inferior().pid
        if pid == self._pid or not self._session.on:
            return
        self._pid = pid
        process = self._inferiors.current()
        # A forked child has its heap from the start, and belongs to the same run.
        if process and HeapState.open(process.host) is None:
            show(self._session.news(_debugged()))
            self._session.begin_run(pid)
            if not _has_settings(pid):
                warn("this process is not being checked; interrupt it, and run `adi start`")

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
