"""The start and end of each run: getting the runtime into the program, and the closing report."""

import shlex
import signal
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import lldb

from adidbg import arch
from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.engines.inline import EXIT_HOOK
from adidbg.hosts.lldb import breakpoints, hooks
from adidbg.hosts.lldb.console import EMBEDDED, debugger, guarded, next_target, show
from adidbg.hosts.lldb.front_end import FrontEnd
from adidbg.model import Exit
from adidbg.session.debugger import DebuggerSession

_POLL_SECONDS = 0.1
INSPECTING_COMMANDS = (
    "script",
    "scripting run",
    "thread backtrace",
    "frame variable",
    "frame select",
)


def variables(given: Iterable[str]) -> dict[str, str]:
    return {name: value for name, _, value in (entry.partition("=") for entry in given)}


def entries(environment: Mapping[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in environment.items()]


def _stop_ids(process: lldb.SBProcess) -> tuple[int, int]:
    """A call by hand changes only the second."""
    return process.GetStopID(False), process.GetStopID(True)


class Runs:
    def __init__(
        self,
        session: DebuggerSession,
        front_end: FrontEnd | None,
        after_call: Callable[[lldb.SBProcess], None],
    ) -> None:
        self._session = session
        self._front_end = front_end
        self._after_call = after_call
        self._running: lldb.SBProcess | None = None
        self._last = 0  # lldb's number for the process of the latest run
        self._launching = False
        self.launch_words: Sequence[str] = ()  # of the last `process launch`
        self._called: tuple[int, int] | None = None  # `_stop_ids` before the last expression
        self._fatal: int | None = None  # the signal that the program would now die of
        self._replaced: dict[str, tuple[str | None, str]] = {}  # the user's value, and ours
        self._lock = threading.Lock()
        hooks.before("process launch", self._before_launch)
        hooks.before("process kill", self._before_kill)
        hooks.before("quit", self._before_quit)
        for command in (*INSPECTING_COMMANDS, "process continue"):
            hooks.before(command, lambda words: self.catch_up())
        for command in hooks.CALLS:
            hooks.before(command, self._before_call)
        breakpoints.at_functions({EXIT_HOOK: self._on_exit})

    def start(self) -> None:
        self._session.start()

    def adopt(self, process: lldb.SBProcess) -> None:
        """For a process that gets the runtime in mid-run."""
        breakpoints.breakpoints_of(process.GetTarget())
        self._launching = True
        self.note(process)

    def note(self, process: lldb.SBProcess) -> None:
        """For each event of a process. The first begins its run."""
        thread = process.GetSelectedThread()
        signalled = thread.GetStopReason() == lldb.eStopReasonSignal
        self._fatal = thread.GetStopReasonDataAtIndex(0) if signalled else None
        restarted = EMBEDDED and self._session.on and self._last not in (0, process.GetUniqueID())
        if self._launching or restarted:
            self._launching = False
            self._session.begin_run(process.GetProcessID())
            self._running, self._last = process, process.GetUniqueID()
            threading.Thread(target=self._poll, args=(process,), daemon=True).start()

    def catch_up(self) -> None:
        """Reports what no stop has: the errors of a call by hand, and that a run has ended."""
        process = self._running
        if process and self._called and (now := _stop_ids(process)) != self._called:
            with self._lock:
                before, self._called = self._called, None
            if before and now[0] == before[0]:  # otherwise it has run on, and may be at fault
                self._after_call(process)
                show(self._session.news(()))
        state = process.GetState() if process else None
        if process is None or state not in (lldb.eStateExited, lldb.eStateDetached):
            return
        # lldb gives a fatal signal's number as if it were the status.
        status = process.GetExitStatus()
        natural = state == lldb.eStateExited and status not in (-1, self._fatal)
        self._close(process, Exit(status, None) if natural else None)

    def _close(self, process: lldb.SBProcess | None, end: Exit | None) -> None:
        with self._lock:
            if process and self._running is process:
                show(self._session.closing(end))
                self._running = None

    def _on_exit(self, thread: lldb.SBThread) -> None:
        """A batch or a front end may quit as soon as the program has."""
        status = thread.GetFrameAtIndex(0).FindRegister(arch.ARGUMENTS[0]).GetValueAsUnsigned()
        self._close(self._running, Exit(status, None))

    def _poll(self, process: lldb.SBProcess) -> None:
        """lldb would act on a stop once for each listener, and then stop for no reason."""
        while process.IsValid():
            state = process.GetState()
            time.sleep(_POLL_SECONDS)
            if self._running is None or self._last != process.GetUniqueID():
                return
            settled = state == process.GetState() != lldb.eStateRunning
            # In a batch, a report would land anywhere in the output of the commands.
            if settled and debugger.GetAsync():
                guarded(self.catch_up)()
                if self._front_end:
                    guarded(self._front_end.while_stopped)()

    def _before_call(self, words: Sequence[str]) -> None:
        """lldb runs no breakpoint's callback during a call by hand."""
        self.catch_up()
        self._called = _stop_ids(self._running) if self._running else None

    def _before_kill(self, words: Sequence[str]) -> None:
        self.catch_up()
        self._fatal = signal.SIGKILL

    def _before_launch(self, words: Sequence[str]) -> None:
        self._before_kill(words)
        self.launch_words = words
        target = next_target()
        if self._session.on and target:
            show(self._session.news(()))
            self._set_environment(target)
            breakpoints.breakpoints_of(target)
            self._launching = True
        elif target and self._replaced:  # after `adi stop`; without settings no runtime starts
            info = target.GetLaunchInfo()
            info.SetEnvironmentEntries([f"{SETTINGS_VARIABLE}="], True)
            target.SetLaunchInfo(info)

    def checked(self, environment: Mapping[str, str]) -> dict[str, str]:
        """What to launch with instead. An earlier launch may have left its variables there."""
        base = self._users(environment)
        return base | self._session.environment(base)

    def _users(self, environment: Mapping[str, str]) -> dict[str, str]:
        base = dict(environment)
        for name, (users, ours) in self._replaced.items():
            if base.get(name) == ours:
                del base[name]
                base |= {} if users is None else {name: users}
        return base

    def _set_environment(self, target: lldb.SBTarget) -> None:
        info = target.GetLaunchInfo()
        base = self._users(variables(target.GetEnvironment().GetEntries()))
        added = self._session.environment(base)
        self._replaced = {name: (base.get(name), value) for name, value in added.items()}
        if target == debugger.GetDummyTarget():
            text = shlex.join(entries(added))
            debugger.SetInternalVariable("target.env-vars", text, debugger.GetInstanceName())
        else:
            info.SetEnvironmentEntries(entries(added), True)
            target.SetLaunchInfo(info)

    def _before_quit(self, words: Sequence[str]) -> None:
        self._before_kill(words)
        with self._lock:
            show(self._session.news(()))
            self._session.save()
