"""`next`, `step` and `finish` under the step engine, which adidbg carries out itself.

lldb asks only a thread's topmost plan at each instruction, and its own steps would be that plan.
"""

from collections.abc import Callable, Sequence
from functools import partial

import lldb

from adidbg import arch
from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.console import warn
from adidbg.hosts.lldb.host import frame_files, stack
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.stepping.reach import StepKind, StepReach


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
        if pc == self._return_address and register(arch.SP) >= self._cfa:
            return True
        if self._returns:  # lldb is to show the value
            at_top = register(arch.SP) == self._cfa - arch.WORD_SIZE
            ret = arch.patterns.RETURN
            self.lldb_ends_it = at_top and self._host.read(pc, len(ret)) == ret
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
        return caller >= self._cfa and not frame_files(frame).is_system


def add_hooks(processes: Processes) -> None:
    def before_continue(words: Sequence[str]) -> None:
        if process := processes.stopped():
            process.control.queue_plans()

    def before_detach(words: Sequence[str]) -> None:
        if process := processes.stopped():
            process.manager.before_detach()

    hooks.before("process continue", before_continue)
    hooks.before("process detach", before_detach)
    for kind in StepKind:
        hooks.before(kind.value, partial(_take_step, processes, kind))
    for command in ("thread until", "thread step-inst-over"):
        hooks.before(command, partial(_take_step, processes, None))


def _take_step(processes: Processes, kind: StepKind | None, words: Sequence[str]) -> bool:
    """Says whether the step is over, which leaves lldb nothing to do."""
    process = processes.stopped()
    if process is None or not process.manager.is_stepping:
        return False
    if kind is None or any(word.startswith("-") for word in words):
        warn("lldb takes this step itself, so the step engine does not check it")
        return False
    from adidbg.engines.step import Goal

    thread = process.host.process.GetSelectedThread()
    frame, number = thread.GetSelectedFrame(), thread.GetIndexID()
    if kind is not StepKind.OUT and process.chosen.get(number) != frame.GetFrameID():
        frame = thread.GetFrameAtIndex(0)
    step = TracedStep(process, frame, kind)
    register = partial(process.control.register, number)
    has_arrived = partial(step.has_arrived, register=register)
    if not step.runs_code() or (kind is StepKind.OUT and has_arrived(register(arch.PC))):
        return False
    resume = partial(process.control.resume, shows_stop=lambda: not step.lldb_ends_it)
    process.manager.step(Goal(number, None, (), has_arrived), resume)
    return not step.lldb_ends_it
