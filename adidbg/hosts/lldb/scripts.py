"""Has a Python script's calls that launch or resume the program run the hooks of the commands."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import lldb

from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import debugger
from adidbg.hosts.lldb.runs import Runs, entries, variables

_RESUMING = {
    (lldb.SBProcess, "Continue"): "process continue",
    (lldb.SBProcess, "Detach"): "process detach",
    (lldb.SBThread, "StepOver"): "thread step-over",
    (lldb.SBThread, "StepInto"): "thread step-in",
    (lldb.SBThread, "StepOut"): "thread step-out",
    (lldb.SBThread, "StepOutOfFrame"): "thread continue",  # not of the selected frame
    (lldb.SBThread, "StepInstruction"): "thread step-inst",
}
# Which argument is the environment. `Launch` may have an SBLaunchInfo as its first instead.
_LAUNCHING = {"Launch": 2, "LaunchSimple": 1}


def register(runs: Runs) -> None:
    for (kind, name), command in _RESUMING.items():
        setattr(kind, name, _resuming(getattr(kind, name), command))
    for name, place in _LAUNCHING.items():
        setattr(lldb.SBTarget, name, _launching(getattr(lldb.SBTarget, name), place, runs))


def _select(target: lldb.SBTarget) -> bool:
    """Says whether it is a target of the debugger that loaded adidbg."""
    if ours := bool(target) and target.GetDebugger().GetID() == debugger.GetID():
        debugger.SetSelectedTarget(target)
    return ours


def _resuming(method: Callable[..., Any], command: str) -> Callable[..., Any]:
    @wraps(method)
    def call(owner: lldb.SBProcess | lldb.SBThread, *arguments: Any, **named: Any) -> Any:
        process = owner.GetProcess() if isinstance(owner, lldb.SBThread) else owner
        if _select(process.GetTarget()):
            if owner is not process:
                process.SetSelectedThread(owner)
            if hooks.run(command):
                return None
        return method(owner, *arguments, **named)

    return call


def _launching(method: Callable[..., Any], place: int, runs: Runs) -> Callable[..., Any]:
    @wraps(method)
    def call(target: lldb.SBTarget, *given: Any, **named: Any) -> Any:
        arguments = list(given)
        if not _select(target):
            return method(target, *arguments, **named)
        hooks.run("process launch")
        if arguments and isinstance(info := arguments[0], lldb.SBLaunchInfo):
            theirs = list(info.GetEnvironment().GetEntries())
            info.SetEnvironmentEntries(entries(runs.checked(variables(theirs))), False)
            try:
                return method(target, *arguments, **named)
            finally:
                info.SetEnvironmentEntries(theirs, False)
        if len(arguments) > place and arguments[place] is not None:
            arguments[place] = entries(runs.checked(variables(arguments[place])))
        elif named.get("envp") is not None:
            named["envp"] = entries(runs.checked(variables(named["envp"])))
        return method(target, *arguments, **named)

    return call
