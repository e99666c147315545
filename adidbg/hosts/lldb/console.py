"""The debugger that loaded adidbg: writing to its terminal, and giving it commands."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import lldb

from adidbg.errors import AdidbgError
from adidbg.session.failures import Guard, warner

# `lldb.debugger` is set only while lldb runs a script of the user's.
debugger = lldb.SBDebugger.FindDebuggerWithID(lldb.debugger.GetID())
_found = re.search(r"version (\d+)", lldb.SBDebugger.GetVersionString())
VERSION = int(_found[1]) if _found else 0  # 0 if it does not say
# Whether lldb is a library in some other program than its own command line.
EMBEDDED = not re.fullmatch(r"lldb[-.\d]*", os.path.basename(os.readlink("/proc/self/exe")))


def next_target() -> lldb.SBTarget:
    """The selected one. A front end may have yet to make its own, as a copy of the dummy."""
    target = debugger.GetSelectedTarget()
    return debugger.GetDummyTarget() if EMBEDDED and not target else target


def show(lines: Iterable[str], output: lldb.SBFile | None = None) -> None:
    if text := "".join(f"{line}\n" for line in lines):
        # lldb-dap discards the debugger's output, and passes its own streams on.
        output = output or (lldb.SBFile(2, "w", False) if EMBEDDED else debugger.GetOutputFile())
        output.Write(text.encode(errors="backslashreplace"))
        output.Flush()


warn = warner(show)
guarded = Guard(show)


def refusal(message: str | None) -> AdidbgError:
    cause = (message or "no reason given").strip().removeprefix("error: ").splitlines()[0]
    return AdidbgError(f"lldb refused: {cause.rstrip('.')}", "`adi status` shows what works")


@contextmanager
def synchronous() -> Iterator[None]:
    """Calls that resume the program return when it has stopped, and lldb prints nothing."""
    before = debugger.GetAsync()
    debugger.SetAsync(False)
    try:
        yield
    finally:
        debugger.SetAsync(before)


def execute(command: str, process: lldb.SBProcess | None = None) -> str:
    """Returns what the command would have printed.

    Within another command, lldb applies it to the process that there was when that one began.
    """
    result = lldb.SBCommandReturnObject()
    if process is None:
        debugger.GetCommandInterpreter().HandleCommand(command, result)
    else:
        thread = process.GetSelectedThread()
        place = lldb.SBExecutionContext(thread.GetSelectedFrame() if thread else process)
        debugger.GetCommandInterpreter().HandleCommand(command, place, result)
    if not result.Succeeded():
        raise refusal(result.GetError())
    return result.GetOutput() or ""
