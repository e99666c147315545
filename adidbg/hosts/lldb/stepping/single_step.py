"""`next`, `step` and `finish` under the step engine, which adidbg carries out itself.

lldb asks only a thread's topmost plan at each instruction, and its own steps would be that plan.
"""

from collections.abc import Callable

import lldb

from adidbg.hosts.lldb.host import is_system, stack
from adidbg.hosts.lldb.processes import LldbProcess
from adidbg.hosts.lldb.stepping.reach import Course, Move

_RET = bytes([0xC3])


class TracedStep:
    def __init__(self, process: LldbProcess, frame: lldb.SBFrame, move: Move) -> None:
        self._host = process.host
        self._thread = thread = frame.GetThread()
        self._move = move
        self._height = frame.GetCFA()
        self._function = frame.GetFunction()
        self._returns = move is Move.OUT and not frame.IsInlined()
        self._course = Course(process, frame, move)
        callers = (each for each in stack(thread) if each.GetCFA() > self._height)
        self._return_address = next((each.GetPC() for each in callers), None)
        self.lldb_ends_it = False  # by the one instruction that is left

    def runs_code(self) -> bool:
        """Otherwise it only enters an inlined call, or has no line to step through."""
        if self._move is Move.IN and self._course.starts_at_inlined_call():
            return False
        return self._returns or bool(self._course.line)

    def has_arrived(self, pc: int, register: Callable[[str], int]) -> bool:
        if pc == self._return_address and register("rsp") >= self._height:
            return True
        if self._returns:  # lldb is to show the value
            at_top = register("rsp") == self._height - 8
            self.lldb_ends_it = at_top and self._host.read(pc, 1) == _RET
            return self.lldb_ends_it
        function = self._host.target.ResolveLoadAddress(pc).GetFunction()
        if function == self._function and self._thread.GetFrameAtIndex(0).GetCFA() == self._height:
            return self._course.may_end_at(pc)
        return self._move is Move.IN and bool(function) and self._has_entered(function, pc)

    def _has_entered(self, function: lldb.SBFunction, pc: int) -> bool:
        start = function.GetStartAddress().GetLoadAddress(self._host.target)
        if pc != start + function.GetPrologueByteSize():
            return False
        frame = self._thread.GetFrameAtIndex(0)
        heights = (each.GetCFA() for each in stack(self._thread))
        caller = next((each for each in heights if each > frame.GetCFA()), 0)
        return caller >= self._height and not is_system(frame)
