"""Predicts where in its function one of lldb's steps by line can go, and where it may end."""

import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum

import lldb

from adidbg import arch
from adidbg.arch.x86_64.flow import BRANCH, ENDS, FIXED, INDIRECT_JUMP, INVALID, JUMP
from adidbg.errors import MissingMemory
from adidbg.hosts.lldb.console import debugger
from adidbg.hosts.lldb.processes import LldbProcess

_MOST = 2000  # instructions
_AVOIDED = "target.process.thread.step-avoid-regexp"


class StepKind(Enum):
    IN = "thread step-in"
    OVER = "thread step-over"
    OUT = "thread step-out"  # of an inlined call, which lldb does by stepping over the rest of it


class _IndirectJumpError(Exception):
    pass


class StepReach:
    def __init__(self, process: LldbProcess, frame: lldb.SBFrame, kind: StepKind | None) -> None:
        """`move` is None for a step whose options may take it anywhere."""
        self._process = process
        self._kind = kind
        self._frame = frame
        self._start = frame.GetThread().GetFrameAtIndex(0).GetPCAddress()
        self._own = _inlined_calls(frame.GetFrameBlock())
        self.line: int = frame.GetLineEntry().GetLine()

    def starts_at_inlined_call(self) -> bool:
        return len(_inlined_calls(self._start.GetBlock())) > len(self._own)

    def breaks_step_at(self, pc: int) -> bool:
        """Whether a breakpoint here could make lldb's step run on or stop short."""
        # It leaves an inlined call by stepping, and would run instead if that ended in another.
        places = map(self._process.host.target.ResolveLoadAddress, (pc - 1, pc))
        before, here = (list(map(_start_of, _inlined_calls(each.GetBlock()))) for each in places)
        leaves_one = here[: len(before)] != before
        return (leaves_one and len(here) > len(self._own)) or self.may_end_at(pc)

    def may_end_at(self, pc: int) -> bool:
        address = self._process.host.target.ResolveLoadAddress(pc)
        around = _inlined_calls(address.GetBlock())
        if list(map(_start_of, around[: len(self._own)])) != list(map(_start_of, self._own)):
            return True
        if self._kind is StepKind.OUT:
            return False
        if (deeper := around[len(self._own) :]) and self._passes(call := deeper[0]):
            first = call.GetRangeStartAddress(call.GetRangeIndexForBlockAddress(address)) == address
            return bool(first and call.GetInlinedCallSiteLine() != self.line)
        entry = address.GetLineEntry()
        if entry.GetLine() and self._is_elsewhere(entry):
            return True
        return bool(entry.GetStartAddress() == address and entry.GetLine() not in (0, self.line))

    def addresses(self) -> set[int] | None:
        """The instructions that it might execute, and some more. None if it could be any."""
        target, function = self._process.host.target, self._frame.GetFunction()
        if not (function and self._kind):
            return None
        # An inlined call that starts here has a line of its own, which the frame does not show yet.
        lines = (self.line, self._start.GetLineEntry().GetLine())
        seen = {(self._start.GetLoadAddress(target), line) for line in lines}
        waiting = list(seen)
        with suppress(_IndirectJumpError, MissingMemory):
            while waiting and len(seen) < _MOST:
                pc, line = waiting.pop()
                for following in _successors(self._process, pc):
                    address = target.ResolveLoadAddress(following)
                    if address.GetFunction() == function:
                        found = {(following, each) for each in self._lines_at(address, line)}
                        waiting += found - seen
                        seen |= found
            return None if waiting else {pc for pc, _ in seen}
        return None

    def _lines_at(self, address: lldb.SBAddress, line: int) -> Iterator[int]:
        """The line that a step through `line` takes itself to be in here, unless it is over."""
        entry = address.GetLineEntry()
        depth = len(self._own) - (self._kind is StepKind.OUT)
        deeper = len(_inlined_calls(address.GetBlock())) > depth
        if entry.GetLine() in (0, line) or deeper or self._is_elsewhere(entry):
            yield line
        elif entry.GetStartAddress() != address:
            yield entry.GetLine()

    def _is_elsewhere(self, entry: lldb.SBLineEntry) -> bool:
        return bool(entry.GetFileSpec() != self._frame.GetLineEntry().GetFileSpec())

    def _passes(self, call: lldb.SBBlock) -> bool:
        """Whether the step goes through this inlined call without stopping."""
        if self._kind is StepKind.OVER:
            return True
        setting = debugger.GetInternalVariableValue(_AVOIDED, debugger.GetInstanceName())
        with suppress(re.error):
            pattern = setting.GetStringAtIndex(0)
            return bool(pattern and re.search(pattern, call.GetInlinedName() or ""))
        return False


def _start_of(call: lldb.SBBlock) -> int:
    return int(call.GetRangeStartAddress(0).GetFileAddress())


def _inlined_calls(block: lldb.SBBlock) -> list[lldb.SBBlock]:
    """Those that the block is in, outermost first."""
    call = block.GetContainingInlinedBlock()
    return [*_inlined_calls(call.GetParent()), call] if call else []


def _successors(process: LldbProcess, pc: int) -> Iterator[int]:
    from adidbg.arch.x86_64.decode import decode  # most sessions never step

    listing = decode(_original(process, pc), pc)
    flow = listing.ops[0].flow
    if flow == INDIRECT_JUMP:
        raise _IndirectJumpError
    if flow in (BRANCH, JUMP, FIXED) and 0 in listing.targets:
        yield listing.targets[0]
    if flow not in (*ENDS, INVALID):
        yield listing.addresses[1]


def _original(process: LldbProcess, pc: int) -> bytes:
    """Enough of the code here for its first instruction, as it was before any patch."""
    code = bytearray(process.host.read(pc, arch.LONGEST_INSTRUCTION))
    region = process.engine.region_at(pc)
    for edit in region.edits() if region else ():
        for address, byte in enumerate(edit.old, edit.address):
            if 0 <= address - pc < arch.LONGEST_INSTRUCTION:
                code[address - pc] = byte
    return bytes(code)
