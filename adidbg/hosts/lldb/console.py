"""The debugger that loaded adidbg: writing to its terminal, and giving it commands."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import lldb

from adidbg.errors import AdidbgError
from adidbg.hosts.complaints import Guard
from adidbg.render.words import printable

# `lldb.debugger` is set only while lldb runs a script of the user's.
debugger = lldb.SBDebugger.FindDebuggerWithID(lldb.debugger.GetID())


def show(lines: Iterable[str], output: lldb.SBFile | None = None) -> None:
    if text := "".join(f"{line}\n" for line in lines):
        output = output or debugger.GetOutputFile()
        output.Write(text.encode(errors="backslashreplace"))
        output.Flush()


def warn(text: str) -> None:
    show([f"adidbg: warning: {printable(text)}"])


guarded = Guard(warn)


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


def execute(command: str) -> str:
    """Returns what the command would have printed."""
    result = lldb.SBCommandReturnObject()
    debugger.GetCommandInterpreter().HandleCommand(command, result)
    if not result.Succeeded():
        raise refusal(result.GetError())
    return result.GetOutput() or ""
