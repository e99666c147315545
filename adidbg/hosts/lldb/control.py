"""Single steps and watchpoints in one of lldb's processes: `host.Control`."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import lldb

from adidbg import arch
from adidbg.errors import AdidbgError
from adidbg.host import Decision, Remover
from adidbg.hosts.lldb.breakpoints import breakpoints_of
from adidbg.hosts.lldb.console import execute, guarded, refusal, show, synchronous, warn
from adidbg.hosts.lldb.host import LldbHost
from adidbg.hosts.lldb.interrupts import interruptible
from adidbg.progress import show_progress

# The threads that are stopping for an error or an engine, each with the text to show.
StopTexts = dict[int, Sequence[str]]


class TracePlan:
    """A thread plan, which single-steps its thread for as long as no other is above it."""

    queuing: ClassVar["LldbControl"]

    def __init__(self, plan: lldb.SBThreadPlan, names: Any) -> None:
        self._plan = plan
        self._control = TracePlan.queuing
        self._thread = plan.GetThread().GetIndexID()
        self._halts = False
        self._control.plans[self._thread] = self
        plan.SetStopOthers(False)

    def is_stale(self) -> bool:
        return self._control.plans.get(self._thread) is not self

    def should_step(self) -> bool:
        return not (self.is_stale() or self._thread in self._control.skipped)

    def explains_stop(self, event: lldb.SBEvent) -> bool:
        # A step that ends at a breakpoint counts as a hit of that, and `should_stop` is not asked.
        self._ask()
        return bool(self._plan.GetThread().GetStopReason() == lldb.eStopReasonTrace)

    def should_stop(self, event: lldb.SBEvent) -> bool:
        self._ask()
        # Ctrl-C can leave a plan behind, and lldb gives it the last word when the next one ends.
        self._halts |= self._control.plans.get(self._thread, self)._halts
        if self._halts:
            self._plan.SetPlanComplete(True)
        return self._halts

    def stop_description(self, stream: lldb.SBStream) -> None:
        stream.Print("adi step")

    def _ask(self) -> None:
        if not (self.is_stale() or self._halts):
            self._halts = self._control.on_step(self._thread)


class LldbControl:
    def __init__(
        self, host: LldbHost, at_fault: StopTexts, after_resume: Callable[[lldb.SBProcess], None]
    ) -> None:
        """`after_resume` stands in for the stop hook, which lldb does not run after Ctrl-C."""
        self.plans: dict[int, TracePlan] = {}
        self.skipped: set[int] = set()
        self._host = host
        self._at_fault = at_fault
        self._after_resume = after_resume
        self._tracer: Decision | None = None
        self._watchpoints: dict[int, Decision] = {}
        self._for_engine: set[int] = set()  # of those
        self._showing = False

    def register(self, thread: int, name: str) -> int:
        frame = self._host.process.GetThreadByIndexID(thread).GetFrameAtIndex(0)
        return int(frame.GetPC() if name == arch.PC else frame.FindRegister(name).unsigned)

    def selected_thread(self) -> int:
        return int(self._host.process.GetSelectedThread().GetIndexID())

    def break_at(self, address: int, decide: Decision) -> Remover:
        breakpoints, ask = breakpoints_of(self._host.target), guarded(decide)
        return breakpoints.add(
            address, lambda thread: self._ask(ask, self._host.index_of_hit(thread))
        )

    def trace(self, decide: Decision | None) -> None:
        self._tracer = guarded(decide) if decide else None
        breakpoints_of(self._host.target).after_each_hit(self._replace_plan)
        self.skipped.clear()
        self.plans.clear()

    def skip(self, thread: int, skipped: bool) -> None:
        (self.skipped.add if skipped else self.skipped.discard)(thread)

    def run_through(self, thread: int, exits: Collection[int]) -> None:
        """In lldb a skipped thread always runs at full speed."""

    def on_step(self, thread: int) -> bool:
        if self._tracer is None or thread in self.skipped:
            return False
        return self._ask(self._tracer, thread)

    def queue_plans(self) -> None:
        """For each thread without one. lldb tells a script of no new thread, so call it often."""
        for thread in self._host.process if self._tracer else ():
            if thread.GetIndexID() not in self.plans:
                TracePlan.queuing = self
                error = thread.StepUsingScriptedThreadPlan(f"{__name__}.TracePlan", False)
                if error.Fail():
                    raise refusal(error.GetCString())

    def renew_plans(self) -> None:
        """For going on from a stop, at which lldb may have discarded any of them."""
        self.plans.clear()
        self.queue_plans()

    def watch(self, address: int, size: int, decide: Decision, *, reads: bool = True) -> Remover:
        target = self._host.target
        if address % arch.WIDEST_WATCH:
            # lldb gives a debug register its address before its length, and the kernel refuses an
            # address that is not aligned to the length left from before. This leaves a length of 1.
            aligned = address & -arch.WIDEST_WATCH
            primer = target.WatchAddress(aligned, 1, True, True, lldb.SBError())
            target.DeleteWatchpoint(primer.GetID())
        watchpoint = target.WatchAddress(address, size, reads, True, error := lldb.SBError())
        if error.Fail():
            raise refusal(error.GetCString())
        self._watchpoints[number := watchpoint.GetID()] = guarded(decide)
        self._for_engine.update([number] * reads)

        def remove() -> None:
            self._for_engine.discard(number)
            del self._watchpoints[number]
            target.DeleteWatchpoint(number)

        return remove

    def spare_watchpoints(self) -> int:
        users = (each for each in self._host.target.watchpoint_iter() if each.IsEnabled())
        return max(0, arch.DEBUG_REGISTERS - sum(e.GetID() not in self._for_engine for e in users))

    def takes_stop(self) -> bool:
        """Whether only our watchpoints stopped the program. lldb 14 stops whatever they say."""
        idle = (lldb.eStopReasonNone, lldb.eStopReasonInvalid)
        stopped = [thread for thread in self._host.process if thread.GetStopReason() not in idle]
        hits = [
            (self._watchpoints[number], thread.GetIndexID())
            for thread in stopped
            if thread.GetStopReason() == lldb.eStopReasonWatchpoint
            and (number := thread.GetStopReasonDataAtIndex(0)) in self._watchpoints
        ]
        halts = [self._ask(*hit) for hit in hits]
        if hits and len(hits) == len(stopped) and not any(halts):
            return True
        # lldb may discard plans at a stop, and does not say which.
        self.plans.clear()
        self.progress("")
        return False

    def locate(self, location: str) -> Collection[int]:
        target = self._host.target
        file, _, line = location.rpartition(":")
        if location.startswith("*"):
            return [self._host.evaluate(location[1:])]
        if line.isdecimal():
            frame = self._host.process.GetSelectedThread().GetSelectedFrame()
            source = lldb.SBFileSpec(file) if file else frame.GetLineEntry().GetFileSpec()
            probe = target.BreakpointCreateByLocation(source, int(line))
        else:
            probe = target.BreakpointCreateByName(location)
        addresses = {each.GetLoadAddress() for each in probe}
        target.BreakpointDelete(probe.GetID())
        if not addresses:
            raise AdidbgError(f"cannot find `{location}`", "give a function, FILE:LINE or *ADDRESS")
        return addresses

    def resume(self, shows_stop: Callable[[], bool] = lambda: True) -> None:
        with synchronous(), interruptible(self._host.process):
            execute("process continue")
        if self._host.process.GetState() != lldb.eStateStopped:
            return
        self._after_resume(self._host.process)
        if shows_stop():
            show(execute("frame select -r 0").splitlines())

    def warn(self, text: str) -> None:
        warn(text)

    def progress(self, text: str) -> None:
        if text or self._showing:
            self._showing = bool(text)
            show_progress(text)

    def _replace_plan(self, thread: lldb.SBThread) -> None:
        """lldb discards a thread's plan at a breakpoint, even one that does not stop it."""
        self.plans.pop(thread.GetIndexID(), None)
        self.queue_plans()

    def _ask(self, decide: Decision, thread: int) -> bool:
        text = decide(thread)
        if text is not None:
            self._at_fault[thread] = text
        return text is not None
