"""Runs lldb's program again: `host.Launcher`."""

import shlex
from collections.abc import Callable
from itertools import takewhile

import lldb

from adidbg.errors import AdidbgError
from adidbg.hosts import messages
from adidbg.hosts.lldb.breakpoints import is_users
from adidbg.hosts.lldb.console import EMBEDDED, debugger, execute, show, synchronous
from adidbg.hosts.lldb.interrupts import interruptible
from adidbg.hosts.lldb.runs import Runs

_STOP_AT_ENTRY = ("-s", "--stop-at-entry")


class LldbLauncher:
    def __init__(self, runs: Runs, after_resume: Callable[[lldb.SBProcess], None]) -> None:
        self._runs = runs
        self._after_resume = after_resume

    def restart(self) -> None:
        target = debugger.GetSelectedTarget()
        if EMBEDDED:
            raise messages.cannot_restart("the editor or script starts it")
        users = [each for each in target.breakpoint_iter() if is_users(each) and each.IsEnabled()]
        for each in users:
            each.SetEnabled(False)
        try:
            with synchronous():
                self._launch(target)
                # Ctrl-C needs a process to interrupt.
                with interruptible(target.GetProcess()):
                    ending = execute("process continue", target.GetProcess())
        except AdidbgError as error:
            raise messages.cannot_restart(error.cause) from None
        finally:
            for each in users:
                each.SetEnabled(True)
        if target.GetProcess().GetState() == lldb.eStateStopped:
            self._after_resume(target.GetProcess())
            show(execute("frame select -r 0", target.GetProcess()).splitlines())
        else:
            show(ending.splitlines()[-1:])
            self._runs.catch_up()

    def say(self, text: str) -> None:
        show([text])

    def has_static(self, name: str) -> bool:
        return bool(debugger.GetSelectedTarget().FindFirstGlobalVariable(name))

    def _launch(self, target: lldb.SBTarget) -> None:
        """lldb remembers the program's arguments, but not the options of `process launch`."""
        words = takewhile(lambda word: word != "--", self._runs.launch_words)
        options = [word for word in words if word not in _STOP_AT_ENTRY]
        first = next((n for n, word in enumerate(options) if word.startswith("-")), len(options))
        if target.GetProcess().GetState() == lldb.eStateStopped:
            execute("process kill", target.GetProcess())
        execute(shlex.join(["process", "launch", "--stop-at-entry", *options[first:]]))
