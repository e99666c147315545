"""The start and end of each run: getting the runtime into the program, and the closing report."""

import signal
import threading
import time
from collections.abc import Sequence

import lldb

from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.commands.context import Session
from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import debugger, guarded, show
from adidbg.hosts.lldb.processes import Processes
from adidbg.hosts.lldb.traps import traps_of
from adidbg.model import Exit

_POLL_SECONDS = 0.1


def _variables(environment: lldb.SBEnvironment) -> dict[str, str]:
    entries = (entry.partition("=") for entry in environment.GetEntries())
    return {name: value for name, _, value in entries}


class Runs:
    def __init__(self, session: Session, processes: Processes) -> None:
        self._session = session
        self._processes = processes
        self._running: lldb.SBProcess | None = None
        self._launching = False
        self._fatal: int | None = None  # the signal that the program would now die of
        self._replaced: dict[str, tuple[str | None, str]] = {}  # the user's value, and ours
        self._lock = threading.Lock()
        hooks.before("process launch", self._before_launch)
        hooks.before("process kill", self._before_kill)
        hooks.before("quit", self._before_quit)
        hooks.before("script", lambda words: self.catch_up())

    def start(self) -> None:
        program = debugger.GetSelectedTarget().GetExecutable().fullpath
        self._session.start([program] if program else [])

    def adopt(self, process: lldb.SBProcess) -> None:
        """For a process that gets the runtime in mid-run."""
        traps_of(process.GetTarget())
        self._launching = True
        self.note(process)

    def note(self, process: lldb.SBProcess) -> None:
        """For each sign of life from a process, of which the first begins its run."""
        thread = process.GetSelectedThread()
        signalled = thread.GetStopReason() == lldb.eStopReasonSignal
        self._fatal = thread.GetStopReasonDataAtIndex(0) if signalled else None
        if self._launching:
            self._launching = False
            self._session.begin_run(process.GetProcessID())
            self._running = process
            threading.Thread(target=self._await_exit, args=(process,), daemon=True).start()

    def catch_up(self) -> None:
        """Closes a run that has ended. In a batch, the next command comes first."""
        process = self._running
        state = process.GetState() if process else None
        if process is None or state not in (lldb.eStateExited, lldb.eStateDetached):
            return
        # lldb gives a fatal signal's number as if it were the status.
        status = process.GetExitStatus()
        natural = state == lldb.eStateExited and status not in (-1, self._fatal)
        with self._lock:
            if self._running is process:
                show(self._session.closing(Exit(status, None) if natural else None))
                self._running = None

    def _await_exit(self, process: lldb.SBProcess) -> None:
        """Polls, as lldb acts on a stop once for each listener, and then stops for no reason."""
        while process.IsValid():
            # In a batch, the report would land anywhere in the output of the commands.
            ended = debugger.GetAsync() and process.GetState() == lldb.eStateExited
            time.sleep(_POLL_SECONDS)
            if self._running is not process:
                return
            if ended:
                guarded(self.catch_up)()

    def _before_kill(self, words: Sequence[str]) -> None:
        self.catch_up()
        self._fatal = signal.SIGKILL

    def _before_launch(self, words: Sequence[str]) -> None:
        self._before_kill(words)
        target = debugger.GetSelectedTarget()
        if self._session.on and target:
            show(self._session.news(()))
            self._set_environment(target)
            traps_of(target)
            self._launching = True
        elif target and self._replaced:  # after `adi stop`; without settings no runtime starts
            info = target.GetLaunchInfo()
            info.SetEnvironmentEntries([f"{SETTINGS_VARIABLE}="], True)
            target.SetLaunchInfo(info)

    def _set_environment(self, target: lldb.SBTarget) -> None:
        info = target.GetLaunchInfo()
        base = _variables(target.GetEnvironment())
        for name, (users, ours) in self._replaced.items():
            if base.get(name) == ours:
                del base[name]
                base |= {} if users is None else {name: users}
        added = self._session.environment(base)
        self._replaced = {name: (base.get(name), value) for name, value in added.items()}
        info.SetEnvironmentEntries([f"{name}={value}" for name, value in added.items()], True)
        target.SetLaunchInfo(info)

    def _before_quit(self, words: Sequence[str]) -> None:
        self._before_kill(words)
        with self._lock:
            show(self._session.news(()))
            self._session.save()
