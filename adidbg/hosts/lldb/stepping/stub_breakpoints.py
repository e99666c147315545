"""Internal breakpoints that take an lldb step through stubs that do not look like plain calls.

lldb does not consider ending a step when it lands on a breakpoint. So with one on each instruction
of a stub, it sees only where the stub leads, and the checks run as they always do. A thread at a
short jump is sent straight to its stub, because the jump's island lies in some other line.

A breakpoint where a call or an inlined call returns makes lldb stop, but it keeps the step's plan
and can be resumed.

The breakpoints are only where this step can go, and only for its thread. lldb takes other threads
past them by itself, as it does at the breakpoints of its own steps.
"""

from collections.abc import Callable, Iterator
from functools import partial

import lldb

from adidbg import arch
from adidbg.engines.debuggee import Installed, set_pc
from adidbg.engines.unpatch import Step
from adidbg.hosts.lldb.breakpoints import breakpoints_of
from adidbg.hosts.lldb.processes import LldbProcess
from adidbg.hosts.lldb.stepping.reach import StepReach
from adidbg.patch.loaded import PatchedRegion

_LONGEST_STUB = 1024


class StubBreakpoints:
    def __init__(self, process: LldbProcess) -> None:
        self.process = process
        self._breakpoints = Installed[int]()
        self._instructions: dict[PatchedRegion, list[int]] = {}
        self._thread = 0
        self._in_call: Callable[[], bool] = lambda: False
        self._returns: set[int] = set()  # short jumps that may follow a call
        self._cfa = 0  # of the frame that is being stepped in

    def prepare(self, thread: lldb.SBThread, reach: StepReach) -> None:
        engine, number = self.process.engine, thread.GetIndexID()
        if number != self._thread:
            self.clear()
        regions = [each for each in engine.regions_near(number, depth=1) if not each.is_intercepted]
        if pcs := reach.addresses():
            regions = [each for each in regions if not pcs.isdisjoint(range(each.start, each.end))]
        for region in regions:
            self.process.images.add_stubs(region.stub_for(region.start))
        misleading = [each for each in regions if each.island or each.misleads_stepping]
        # lldb abandons a step that hits a breakpoint where it would have stopped.
        stops = self.process.host.user_breakpoints()
        ends = {e.start for e in misleading if e.start in stops or reach.breaks_step_at(e.start)}
        self._returns = {each.start for each in misleading if self._may_follow_call(each)} - ends
        no_breakpoints = ends | self._returns
        frame = thread.GetFrameAtIndex(0)
        pc, self._cfa = frame.GetPC(), frame.GetCFA()
        # The step is to end inside one of these, so it needs the original instructions.
        path = [
            each
            for each in regions
            if each.spans_lines
            and (each.start == pc or each.start not in no_breakpoints)
            and (each.start == pc or pcs or self._is_in(each, reach.line))
        ]
        # In padding lldb unwinds by the frame pointer, and ends a step that seems to return.
        fp = frame.FindRegister(arch.FP).GetValueAsUnsigned()
        padding_is_safe = (fp + 2 * arch.WORD_SIZE) & arch.WORD_MASK <= self._cfa
        doubtful = [each for each in regions if each.island and each.start in ends - {pc}]
        caught = [each for each in doubtful if padding_is_safe and not each.island_owner()]
        # The others can have no breakpoint. A step that goes on through them is unchecked there.
        path += [each for each in doubtful if pcs and each not in caught]
        path = [each for each in path if each.can_unpatch]
        in_call = engine.call_detector(number)
        engine.before_guided_step(Step(number, path, in_call, no_breakpoints=no_breakpoints))
        regions = [each for each in regions if each not in path]
        short_jumps = {
            each.start: each for each in regions if each.island and each.start not in ends
        }
        wanted: dict[int, PatchedRegion | None] = dict(short_jumps)
        wanted |= {each.island: each for each in caught if each.island}
        # The unpatcher has breakpoints at these, after which lldb may need resuming.
        wanted |= dict.fromkeys({each.start for each in path} - no_breakpoints - {pc})
        for region in regions:
            # lldb would return from a stub by a breakpoint, which must not be where one of ours is.
            if region.is_irregular or region.end in wanted:
                wanted |= dict.fromkeys(self._stub(region))
        add = breakpoints_of(self.process.host.target).add
        self._breakpoints.keep_exactly(
            wanted, lambda at: add(at, partial(self._on_hit, at, wanted[at]), thread)
        )
        self._thread, self._in_call = number, in_call

    def clear(self) -> None:
        self._breakpoints.remove_all()

    def _on_hit(
        self, address: int, short_jump: PatchedRegion | None, thread: lldb.SBThread
    ) -> None:
        number = thread.GetIndexID()
        returned = number == self._thread and address in self._returns and not self._in_call()
        if returned and thread.GetFrameAtIndex(0).GetCFA() != self._cfa:
            return  # from a recursive call, which ends the step
        if short_jump:
            set_pc(self.process.host, number, short_jump.stub_for(short_jump.start))
        outside_stubs = self.process.engine.position(address) is None
        if outside_stubs or self.process.host.process.GetNumThreads() > 1:
            breakpoints_of(self.process.host.target).resume_after_hit()

    def _is_in(self, region: PatchedRegion, line: int) -> bool:
        start = self.process.host.target.ResolveLoadAddress(region.start)
        return bool(start.GetLineEntry().GetLine() == line)

    def _may_follow_call(self, region: PatchedRegion) -> bool:
        if before := region.module.region_at(region.start - 1):
            return before.ends_in_call
        return arch.follows_call(self.process.host.read, region.start)

    def _stub(self, region: PatchedRegion) -> list[int]:
        if region not in self._instructions:
            self._instructions[region] = list(self._decode(region))
        return self._instructions[region]

    def _decode(self, region: PatchedRegion) -> Iterator[int]:
        host, images, module = self.process.host, self.process.images, region.module
        pc = region.stub_for(region.start)
        code = host.read(pc, min(_LONGEST_STUB, module.stubs.stop - pc))
        for entry in region.cold_entries():
            images.add_stubs(entry)
        for instruction in host.target.GetInstructions(host.target.ResolveLoadAddress(pc), code):
            if pc >= module.info.stubs + module.file.header.cold:
                return
            if module.position(pc).region != region:
                return
            images.add_stubs(pc)
            yield pc
            pc += instruction.GetByteSize()
