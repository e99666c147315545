"""Prepares the patched code before each lldb command that resumes the program."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import lldb

from adidbg.engines.unpatch import Step
from adidbg.host import Remover
from adidbg.hosts.lldb import hooks
from adidbg.hosts.lldb.breakpoints import breakpoints_of
from adidbg.hosts.lldb.console import execute, show, synchronous
from adidbg.hosts.lldb.host import stack
from adidbg.hosts.lldb.processes import LldbProcess, Processes
from adidbg.hosts.lldb.stepping.reach import StepKind, StepReach
from adidbg.hosts.lldb.stepping.stub_breakpoints import StubBreakpoints

_RUNS = (
    "process continue",
    "process detach",
    "process launch",
    "thread continue",
    "thread step-scripted",
)
_BY_INSTRUCTION = ("thread step-inst", "thread step-inst-over")


class Steps:
    def __init__(self, processes: Processes) -> None:
        self._processes = processes
        self.by_instruction = False  # the user's last command was `stepi` or `nexti`
        self.by_line = False  # it was `step` or `next`, which no internal breakpoint may end
        self._stub_breakpoints: StubBreakpoints | None = None
        self._until: list[Remover] = []  # the internal breakpoints of `thread until`

    def add_hooks(self) -> None:
        for command in _RUNS:
            hooks.before(command, self.before_run)
        for command in _BY_INSTRUCTION:
            hooks.before(command, self._before_instruction)
        hooks.before("thread until", self._before_until)
        for command in hooks.CALLS:
            hooks.before(command, self._before_call)
        for kind in (StepKind.IN, StepKind.OVER):
            hooks.before(kind.value, partial(self._before_step, kind))
        hooks.before(StepKind.OUT.value, self._before_finish)

    def on_stop(self) -> None:
        self.by_line = False

    def before_run(self, words: Sequence[str] = (), *, is_until: bool = False) -> None:
        self.by_instruction = self.by_line = False
        self._clear_until()
        if self._stub_breakpoints:
            self._stub_breakpoints.clear()
        if process := self._processes.stopped():
            process.refuse_breakpoints()
            process.engine.check_in_place(process.host.threads())
            thread = process.host.process.GetSelectedThread()
            number, pc = thread.GetIndexID(), thread.GetFrameAtIndex(0).GetPC()
            if is_until:
                # One of lldb's breakpoints may be at the pc, so none of ours may come next.
                process.engine.before_resume()
            else:
                process.engine.before_guided_step(Step(number, (), lambda: True))
            # `finish` looks at the stack after one instruction, which may have led to a stub.
            if region := process.engine.region_at(pc):
                process.images.add_stubs(region.stub_for(region.start))
            _before_resume(process, thread)

    def _before_until(self, words: Sequence[str]) -> None:
        """lldb sets breakpoints that cannot be listed, and none may land inside a jump."""
        if process := self._processes.stopped():
            destinations = set(_destinations(process, words))
            with process.host.until(destinations):
                self.before_run(is_until=bool(destinations))
                thread = process.host.process.GetSelectedThread()
                if thread.GetFrameAtIndex(0).GetPC() not in destinations:
                    self._until = process.engine.check_until(destinations)
                    _before_resume(process, thread)

    def _clear_until(self) -> None:
        while self._until:
            self._until.pop()()

    def _before_instruction(self, words: Sequence[str]) -> None:
        self.before_run()
        self.by_instruction = True

    def _before_call(self, words: Sequence[str]) -> None:
        if process := self._processes.stopped():
            process.refuse_breakpoints()
            process.engine.on_breakpoints_changed()

    def _before_finish(self, words: Sequence[str]) -> None:
        process = self._processes.stopped()
        if process and process.engine.is_active():
            thread = process.host.process.GetSelectedThread()
            frames = list(islice(stack(thread), thread.GetSelectedFrame().GetFrameID() + 1))
            if all(frame.IsInlined() for frame in frames):
                process.engine.check_in_place(process.host.threads())
                self.by_instruction = False
                self.prepare_step(process, thread, StepReach(process, frames[-1], StepKind.OUT))
                return
        self.before_run()

    def _before_step(self, kind: StepKind, words: Sequence[str]) -> bool:
        """Says whether the step is already over."""
        self.by_instruction = self.by_line = False
        process = self._processes.stopped()
        if process is None or not process.engine.is_active():
            return False
        thread = process.host.process.GetSelectedThread()
        process.engine.check_in_place(process.host.threads())
        if self._leave(process, thread):
            show(execute("process status").splitlines())
            return True
        plain = not any(word.startswith("-") for word in words)
        reach = StepReach(process, thread.GetFrameAtIndex(0), kind if plain else None)
        self.prepare_step(process, thread, reach)
        return False

    def prepare_step(self, process: LldbProcess, thread: lldb.SBThread, reach: StepReach) -> None:
        self._clear_until()
        process.refuse_breakpoints()
        if self._stub_breakpoints is None or self._stub_breakpoints.process is not process:
            self._stub_breakpoints = StubBreakpoints(process)
            process.cleanups.append(self._stub_breakpoints.clear)
        self._stub_breakpoints.prepare(thread, reach)
        self.by_line = True
        _before_resume(process, thread)

    def _leave(self, process: LldbProcess, thread: lldb.SBThread) -> bool:
        """Runs on to the frame chosen for the user, as lldb steps only in the innermost one.

        Says whether that ends the step: at another line, or for some other reason to stop.
        """
        target = thread.GetSelectedFrame()
        if process.chosen.get(thread.GetIndexID()) != target.GetFrameID():
            theirs = (each for each in stack(thread) if not process.engine.replaces(each.GetPC()))
            target = next(theirs, None)
        if not (target and target.GetFrameID()):
            return False
        line = target.GetLineEntry().GetLine()
        with synchronous():  # `scripts` has it run `before_run`
            thread.StepOutOfFrame(thread.GetFrameAtIndex(target.GetFrameID() - 1))
        if thread.GetStopReason() != lldb.eStopReasonPlanComplete:
            return True
        frame = thread.GetFrameAtIndex(0)
        entry = frame.GetLineEntry()
        return bool(entry.GetStartAddress() == frame.GetPCAddress() and entry.GetLine() != line)


def _destinations(process: LldbProcess, words: Sequence[str]) -> Iterator[int]:
    """The addresses given, and the function's rows from a given line on: lldb 14 takes them all."""
    target = process.host.target
    frame = process.host.process.GetSelectedThread().GetSelectedFrame()
    rows = [
        (entry.GetLine(), entry.GetStartAddress().GetLoadAddress(target))
        for entry in frame.GetCompileUnit() or ()
        if entry.GetStartAddress().GetFunction() == frame.GetFunction()
    ]
    for word in words:
        if re.fullmatch(r"0x[0-9a-fA-F]+", word):
            yield int(word, 16)
        elif word.isdecimal():
            yield from (pc for line, pc in rows if line >= int(word))


def _before_resume(process: LldbProcess, thread: lldb.SBThread) -> None:
    if process.engine.is_active():
        breakpoints = breakpoints_of(process.host.target)
        breakpoints.before_resume(thread.GetIndexID())
        breakpoints.suspend_at_pc(thread)
