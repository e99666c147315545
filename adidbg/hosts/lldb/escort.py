"""Takes a step through the regions whose stubs lldb would not take for a plain call.

lldb does not judge where a step has got to when it lands on a breakpoint. So with a trap on each
instruction of a stub, it sees only where the stub leads, and the checks run as they always do.
A hop is sent straight to its stub, because its hole lies in some other line.

A trap where a call returns makes lldb stop, but it keeps the step's plan and can be resumed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from time import monotonic

import lldb

from adidbg.engines.lifting import Step
from adidbg.engines.stubs import PatchedRegion
from adidbg.errors import MissingMemory
from adidbg.hosts.lldb.host import WORD
from adidbg.hosts.lldb.processes import LldbProcess
from adidbg.hosts.lldb.traps import traps_of

# A trap costs about 2 ms. So when a step has waited this long for a call, while deeper calls or
# other threads run into traps, those traps go.
PATIENCE_SECONDS = 0.5

_LONGEST_STUB = 1024
_DIRECT_CALL, _INDIRECT_CALL = 0xE8, 0xFF


class Escort:
    def __init__(self, process: LldbProcess) -> None:
        self.process = process
        self._traps: dict[int, Callable[[], None]] = {}
        self._instructions: dict[PatchedRegion, list[int]] = {}
        self._is_own_way: Callable[[int], bool] = lambda thread: False
        self._returns: set[int] = set()  # hops that may follow a call
        self._height = 0  # of the frame that is being stepped in
        self._deadline = 0.0

    def prepare(self, thread: lldb.SBThread) -> None:
        engine, number = self.process.engine, thread.GetIndexID()
        regions = [each for each in engine.regions_near(number, depth=1) if not each.is_routine]
        line = thread.GetFrameAtIndex(0).GetLineEntry().GetLine()
        for region in regions:
            self.process.images.add_stubs(region.stub_for(region.start))
        trapped = [each for each in regions if each.hole or each.misleads_stepping]
        ends = {each.start for each in trapped if self._may_end_step(each, line)}
        self._returns = {each.start for each in trapped if self._may_follow_call(each)} - ends
        shunned = ends | self._returns
        pc = thread.GetFrameAtIndex(0).GetPC()
        # The step is to end inside one of these, so it needs the original instructions.
        path = [
            each
            for each in regions
            if each.spans_lines
            and each.can_be_lifted
            and (each.start == pc or (each.start not in shunned and self._is_in(each, line)))
        ]
        in_call = engine.call_detector(number)
        engine.before_guided_step(Step(number, path, in_call, True, shunned))
        regions = [each for each in regions if each not in path]
        hops = {each.start: each for each in regions if each.hole and each.start not in ends}
        wanted: dict[int, PatchedRegion | None] = dict(hops)
        frame = thread.GetFrameAtIndex(0)
        self._height = frame.GetCFA()
        # In padding lldb unwinds by rbp, and keeps the step unless that makes it an older frame.
        if (frame.FindRegister("rbp").GetValueAsUnsigned() + 16) & WORD <= frame.GetCFA():
            hopping = (each for each in regions if each.start in ends and not each.hole_owner())
            wanted |= {each.hole: each for each in hopping if each.hole}
        for region in regions:
            # lldb would return from a stub by a breakpoint, which must not share a trap's place.
            if region.is_irregular or region.end in hops:
                wanted |= dict.fromkeys(self._stub(region))
        for address in self._traps.keys() - wanted.keys():
            self._traps.pop(address)()
        for address in wanted.keys() - self._traps.keys():
            on_hit = partial(self._on_trap, address, wanted[address])
            self._traps[address] = traps_of(self.process.host.target).add(address, on_hit)
        self._is_own_way = lambda each: each == number and not in_call()
        self._deadline = monotonic() + PATIENCE_SECONDS

    def dismiss(self) -> None:
        while self._traps:
            self._traps.popitem()[1]()

    def _on_trap(self, address: int, hop: PatchedRegion | None, thread: lldb.SBThread) -> None:
        number = thread.GetIndexID()
        own_way = self._is_own_way(number)
        if own_way:
            self._deadline = monotonic() + PATIENCE_SECONDS
        elif monotonic() > self._deadline:
            self._traps.pop(address)()
        returned = own_way and address in self._returns
        if returned and thread.GetFrameAtIndex(0).GetCFA() != self._height:
            return  # from a recursive call, which ends the step
        if hop:
            self.process.host.set_registers(number, {"rip": hop.stub_for(hop.start)})
        if returned or self.process.host.process.GetNumThreads() > 1:
            traps_of(self.process.host.target).resume_after_hit()

    def _is_in(self, region: PatchedRegion, line: int) -> bool:
        start = self.process.host.target.ResolveLoadAddress(region.start)
        return bool(start.GetLineEntry().GetLine() == line)

    def _may_end_step(self, region: PatchedRegion, line: int) -> bool:
        """lldb gives up a step that meets a trap where it would have stopped."""
        host = self.process.host
        address = host.target.ResolveLoadAddress(region.start)
        entry = address.GetLineEntry()
        if entry.GetStartAddress() == address and entry.GetLine() not in (0, line):
            return True
        return region.start in host.breakpoints()

    def _may_follow_call(self, region: PatchedRegion) -> bool:
        if before := region.module.region_at(region.start - 1):
            return before.ends_in_call
        with suppress(MissingMemory):
            code = self.process.host.read(region.start - 7, 7)
            return code[-5] == _DIRECT_CALL or any(
                code[-size] == _INDIRECT_CALL and code[1 - size] >> 3 & 7 == 2
                for size in (2, 3, 4, 6, 7)
            )
        return False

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
            if pc >= module.facts.stubs + module.file.header.cold:
                return
            if module.position(pc).region != region:
                return
            images.add_stubs(pc)
            yield pc
            pc += instruction.GetByteSize()
