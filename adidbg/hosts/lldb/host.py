"""`Host` for one of lldb's processes."""

import re
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from functools import partial
from itertools import count, takewhile

import lldb

from adidbg import model
from adidbg.errors import AdidbgError
from adidbg.host import HostFrame
from adidbg.hosts.lldb.breakpoints import breakpoints_of, locations
from adidbg.hosts.lldb.console import refusal
from adidbg.hosts.lldb.memory import LldbMemory, is_local
from adidbg.target import MemoryRegion

WORD = (1 << 64) - 1

_REGISTER_NAMES = {"eflags": "rflags"}
_ADDRESSES = lldb.eTypeIsPointer | lldb.eTypeIsInteger
_DIAGNOSTIC = re.compile(r"error: (?:<user expression \d+>:[\d:]+ )?(?!expression failed)(.+)")


def stack(thread: lldb.SBThread) -> Iterator[lldb.SBFrame]:
    """Innermost first, unwinding no further than is asked for."""
    return takewhile(bool, map(thread.GetFrameAtIndex, count()))


def is_system(frame: lldb.SBFrame) -> bool:
    source, module = frame.GetLineEntry().GetFileSpec(), frame.GetModule().GetFileSpec()
    return model.Frame(None, source.fullpath, None, module.fullpath, 0).is_system


def _register(frame: lldb.SBFrame, name: str) -> int:
    error = lldb.SBError()
    value: int = frame.FindRegister(_REGISTER_NAMES.get(name, name)).GetValueAsUnsigned(error)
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


class LldbHost:
    def __init__(self, process: lldb.SBProcess) -> None:
        self.process = process
        self.target = process.GetTarget()
        self.destinations: set[int] = set()  # of the `thread until` in progress
        self._memory = LldbMemory(process)

    def read(self, address: int, size: int) -> bytes:
        return self._memory.read(address, size)

    def write(self, address: int, data: bytes) -> None:
        self._memory.write(address, data)

    def evaluate(self, expression: str, *, calls: bool = True) -> int:
        frame = self.process.GetSelectedThread().GetSelectedFrame()
        # A plain variable needs no compiler, whose first use takes a good part of a second.
        value = frame.FindVariable(expression) if expression.isidentifier() else None
        if not value:
            options = lldb.SBExpressionOptions()
            options.SetSuppressPersistentResult(True)
            options.SetAutoApplyFixIts(False)
            options.SetAllowJIT(calls)
            options.SetIgnoreBreakpoints(True)
            value = frame.EvaluateExpression(expression, options)
        if value.GetError().Fail():
            text = value.GetError().GetCString() or "it has no value"
            found = _DIAGNOSTIC.search(text)
            problem = (found[1] if found else text.strip().splitlines()[0]).rstrip(".")
        else:
            if value.GetType().IsReferenceType():
                value = value.Dereference()
            if value.GetType().GetCanonicalType().GetTypeFlags() & _ADDRESSES:
                return int(value.GetValueAsSigned()) & WORD
            if value.GetLoadAddress() != lldb.LLDB_INVALID_ADDRESS and not value.GetValue():
                return int(value.GetLoadAddress())
            place = frame.GetValueForVariablePath(expression).GetLoadAddress()
            if place != lldb.LLDB_INVALID_ADDRESS:
                return int(place)
            problem = "it is not a pointer"
        raise AdidbgError(
            f"cannot use `{expression}`: {problem}",
            "give a pointer or an address that `print` accepts in this frame",
        )

    def regions(self) -> Sequence[MemoryRegion]:
        return sorted(self._memory.regions())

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
            if name != "rip":
                register = owner.GetFrameAtIndex(0).FindRegister(_REGISTER_NAMES.get(name, name))
                if not register.SetValueFromCString(hex(value), error := lldb.SBError()):
                    raise refusal(error.GetCString())
        # Of the ways to write a register, only this one has lldb forget the frames that it knew.
        if "rip" in values:
            owner.GetFrameAtIndex(0).SetPC(values["rip"])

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
        return places | self.destinations

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Callable[[], None]:
        return breakpoints_of(self.target).add(address, lambda thread: on_hit(thread.GetIndexID()))
