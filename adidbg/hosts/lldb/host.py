"""Memory, frames and breakpoints of one of lldb's processes: `host.Host`."""

import re
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile

import lldb

from adidbg import arch, model
from adidbg.errors import AdidbgError
from adidbg.host import HostFrame, Remover
from adidbg.hosts import messages
from adidbg.hosts.lldb.breakpoints import breakpoints_of, locations
from adidbg.hosts.lldb.console import refusal
from adidbg.hosts.lldb.memory import LldbMemory, is_local

_ADDRESSES = lldb.eTypeIsPointer | lldb.eTypeIsInteger
_ROOT = re.compile(r"([\w:]*)(.*)")
_DIAGNOSTIC = re.compile(r"error: (?:<user expression \d+>:[\d:]+ )?(?!expression failed)(.+)")


def stack(thread: lldb.SBThread) -> Iterator[lldb.SBFrame]:
    """Innermost first, unwinding no further than is asked for."""
    return takewhile(bool, map(thread.GetFrameAtIndex, count()))


def frame_files(frame: lldb.SBFrame) -> model.Frame:
    """With only its file and its module."""
    source, module = frame.GetLineEntry().GetFileSpec(), frame.GetModule().GetFileSpec()
    return model.Frame(None, source.fullpath, None, module.fullpath, 0)


def _register(frame: lldb.SBFrame, name: str) -> int:
    error = lldb.SBError()
    value: int = frame.FindRegister(arch.LLDB_NAMES.get(name, name)).GetValueAsUnsigned(error)
    if error.Fail():
        raise refusal(f"{name} is not known in frame {frame.GetFrameID()}")
    return value


def _function(frame: lldb.SBFrame, target: lldb.SBTarget) -> range | None:
    function = frame.GetFunction()
    if not function:
        return None
    start, end = function.GetStartAddress(), function.GetEndAddress()
    first = start.GetLoadAddress(target)
    return range(first, first + end.GetFileAddress() - start.GetFileAddress())


def _compiled(frame: lldb.SBFrame, expression: str, *, calls: bool = True) -> lldb.SBValue:
    options = lldb.SBExpressionOptions()
    options.SetSuppressPersistentResult(True)
    options.SetAutoApplyFixIts(False)
    options.SetAllowJIT(calls)
    options.SetIgnoreBreakpoints(True)
    return frame.EvaluateExpression(expression, options)


def _usable(expression: str, value: lldb.SBValue) -> lldb.SBValue:
    """The value, or what it refers to."""
    if value.GetError().Fail():
        text = value.GetError().GetCString() or "it has no value"
        found = _DIAGNOSTIC.search(text)
        problem = (found[1] if found else text.strip().splitlines()[0]).rstrip(".")
        raise messages.bad_expression(expression, problem)
    return value.Dereference() if value.GetType().IsReferenceType() else value


class LldbHost(LldbMemory):
    def __init__(self, process: lldb.SBProcess) -> None:
        super().__init__(process)
        self._destinations: set[int] = set()

    def evaluate(self, expression: str, *, calls: bool = True) -> int:
        frame = self.process.GetSelectedThread().GetSelectedFrame()
        # A plain variable needs no compiler, whose first use takes a good part of a second.
        value = frame.FindVariable(expression) if expression.isidentifier() else None
        value = _usable(expression, value or _compiled(frame, expression, calls=calls))
        if value.GetType().GetCanonicalType().GetTypeFlags() & _ADDRESSES:
            return int(value.GetValueAsSigned()) & arch.WORD_MASK
        if value.GetLoadAddress() != lldb.LLDB_INVALID_ADDRESS and not value.GetValue():
            return int(value.GetLoadAddress())
        place = frame.GetValueForVariablePath(expression).GetLoadAddress()
        if place != lldb.LLDB_INVALID_ADDRESS:
            return int(place)
        raise messages.bad_expression(expression, "it is not a pointer")

    def place_of(self, expression: str, *, static: bool = False) -> int:
        if static:
            name, rest = _ROOT.findall(expression)[0]
            value = self.target.FindFirstGlobalVariable(name)
            value = value.GetValueForExpressionPath(rest) if rest else value
        else:
            frame = self.process.GetSelectedThread().GetSelectedFrame()
            value = frame.GetValueForVariablePath(expression)
            if value.GetError().Fail():
                # The value of an expression is a copy, in memory of lldb's own.
                value = _usable(expression, _compiled(frame, f"&({expression})")).Dereference()
        value = _usable(expression, value)
        address = value.GetLoadAddress()
        in_memory = address != lldb.LLDB_INVALID_ADDRESS
        return messages.check_place(expression, address if in_memory else None, value.GetByteSize())

    def threads(self) -> Sequence[int]:
        return [thread.GetIndexID() for thread in self.process]

    def frames(self, thread: int) -> Generator[HostFrame, None, None]:
        pc = None
        for frame in stack(self.process.GetThreadByIndexID(thread)):
            if frame.IsArtificial():
                continue
            # Around an inlined call, a frame gives the place where that call starts as its pc.
            pc = frame.GetPC() if pc is None else pc
            if not frame.IsInlined():
                yield HostFrame(pc, _function(frame, self.target), partial(_register, frame))
                pc = None

    def set_registers(self, thread: int, values: Mapping[str, int]) -> None:
        owner = self.process.GetThreadByIndexID(thread)
        for name, value in values.items():
            if name != arch.PC:
                register = owner.GetFrameAtIndex(0).FindRegister(arch.LLDB_NAMES.get(name, name))
                if not register.SetValueFromCString(hex(value), error := lldb.SBError()):
                    raise refusal(error.GetCString())
        # Of the ways to write a register, only this one has lldb forget the frames that it knew.
        if arch.PC in values:
            owner.GetFrameAtIndex(0).SetPC(values[arch.PC])

    def dump(self, path: str) -> None:
        from adidbg.cores.capture import capture
        from adidbg.hosts.lldb.registers import thread_notes

        if not is_local(self.process):
            raise AdidbgError("the process is on a remote target", "make a core on that machine")
        first = self.process.GetSelectedThread().GetThreadID()
        threads = sorted(self.process, key=lambda thread: thread.GetThreadID() != first)
        capture(first, [note for each in threads for note in thread_notes(self, each)], path)

    def user_breakpoints(self) -> Collection[int]:
        places = {location.GetLoadAddress() for location in locations(self.target, ours=False)}
        return places | self._destinations

    @contextmanager
    def until(self, destinations: set[int]) -> Iterator[None]:
        """Counts the destinations of a `thread until` among the user's breakpoints."""
        self._destinations = destinations
        try:
            yield
        finally:
            self._destinations = set()

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Remover:
        return breakpoints_of(self.target).add(
            address, lambda thread: on_hit(self.index_of_hit(thread))
        )
