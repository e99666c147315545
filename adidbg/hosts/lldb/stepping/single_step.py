"""`next`, `step` and `finish` under the step engine, which adidbg carries out itself.

lldb asks only a thread's topmost plan at each instruction, and its own steps would be that plan.
"""

from collections.abc import Callable

import lldb

from adidbg.hosts.lldb.host import is_system, stack
from adidbg.hosts.lldb.processes import LldbProcess
from adidbg.hosts.lldb.stepping.reach import StepKind, StepReach

_RET = bytes([0xC3])


class TracedStep:
    def __init__(self, process: LldbProcess, frame: lldb.SBFrame, kind: StepKind) -> None:
        self._host = process.host
        self._thread = thread = frame.GetThread()
        self._kind = kind
        self._cfa = frame.GetCFA()
        self._function = frame.GetFunction()
        self._returns = kind is StepKind.OUT and not frame.IsInlined()
        self._reach = StepReach(process, frame, kind)
        callers = (each for each in stack(thread) if each.GetCFA() > self._cfa)
        self._return_address = next((each.GetPC() for each in callers), None)
        self.lldb_ends_it = False  # by the one instruction that is left

    def runs_code(self) -> bool:
        """Otherwise it only enters an inlined call, or has no line to step through."""
        if self._kind is StepKind.IN and self._reach.starts_at_inlined_call():
            return False
        return self._returns or bool(self._reach.line)

    def has_arrived(self, pc: int, register: Callable[[str], int]) -> bool:
        if pc == self._return_address and register("rsp") >= self._cfa:
            return True
        if self._returns:  # lldb is to show the value
            at_top = register("rsp") == self._cfa - 8
            self.lldb_ends_it = at_top and self._host.read(pc, 1) == _RET
            return self.lldb_ends_it
        function = self._host.target.ResolveLoadAddress(pc).GetFunction()
        if function == self._function and self._thread.GetFrameAtIndex(0).GetCFA() == self._cfa:
            return self._reach.may_end_at(pc)
        return self._kind is StepKind.IN and bool(function) and self._has_entered(function, pc)

    def _has_entered(self, function: lldb.SBFunction, pc: int) -> bool:
        start = function.GetStartAddress().GetLoadAddress(self._host.target)
        if pc != start + function.GetPrologueByteSize():
            return False
        frame = self._thread.GetFrameAtIndex(0)
        cfas = (each.GetCFA() for each in stack(self._thread))
        caller = next((each for each in cfas if each > frame.GetCFA()), 0)
        return caller >= self._cfa and not is_system(frame)
