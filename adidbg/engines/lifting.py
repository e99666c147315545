"""Gives regions their original bytes back for as long as a debugger needs to see them.

Taking a jump out is always safe: a thread in the stub returns to the region's end. Putting it back
is safe only while no thread is between the region's instructions. Other threads run during a trap,
so a lifted region has traps at both ends that keep the list of its occupants, and one on each
access that does the stub's check.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from adidbg.abi.patch import Site
from adidbg.engines.host import Host, pc_of
from adidbg.engines.stubs import PatchedRegion

# A trap costs about 0.2 ms. So when a step waits this long for a call, while deeper calls or other
# threads run through the code that was lifted for it, that code gets its jumps back.
PATIENCE_SECONDS = 0.1


@dataclass
class _Lift:
    region: PatchedRegion
    pinned: bool = False  # by a breakpoint; then it has no traps and is not checked
    on_path: bool = False  # of the step in progress
    occupants: set[int] = field(default_factory=set)
    traps: dict[int, Callable[[], None]] = field(default_factory=dict)

    def remove_traps(self) -> None:
        while self.traps:
            self.traps.popitem()[1]()


def _with_guests(regions: Iterable[PatchedRegion]) -> set[PatchedRegion]:
    return {each for region in regions for each in (region, *region.guests())}


@dataclass(frozen=True)
class Step:
    thread: int
    path: Collection[PatchedRegion]  # the regions that would mislead it
    in_call: Callable[[], bool]  # whether it is running freely through a call that it steps over
    certain: bool  # otherwise it may be a `continue`, which must soon be at full speed
    shunned: Collection[int] = ()  # where a trap would make the debugger give it up


class Lifter:
    def __init__(self, host: Host, suspects: Callable[[int, Site], bool]) -> None:
        """`suspects(thread, site)` says whether the runtime should look at that access."""
        self._host = host
        self._suspects = suspects
        self._lifts: dict[PatchedRegion, _Lift] = {}
        self._step: Step | None = None
        self._deadline = 0.0

    def __bool__(self) -> bool:
        return bool(self._lifts)

    def is_lifted(self, region: PatchedRegion) -> bool:
        return region in self._lifts

    def pinned(self) -> list[PatchedRegion]:
        return [region for region, lift in self._lifts.items() if lift.pinned]

    def pin(self, regions: Iterable[PatchedRegion]) -> None:
        """Lifts regions so that they can hold breakpoints, until `arrange` is told otherwise."""
        for lift in self._lift(_with_guests(regions)):
            lift.pinned = True
            lift.remove_traps()

    def admit(self, thread: int, region: PatchedRegion, pc: int) -> None:
        """Makes `pc`, which is inside the region, a place where a stopped thread can be."""
        lifts = self._lift(_with_guests([region]))
        self._lifts[region].occupants.add(thread)
        for lift in lifts:
            self._guard(lift, {pc})

    def excuse(self, region: PatchedRegion, pc: int) -> None:
        """Spares an access inside the region a second check, now that it has been reported."""
        lift = self._lifts.get(region)
        if lift and pc in lift.traps:
            lift.traps.pop(pc)()

    def arrange(
        self,
        pinned: Iterable[PatchedRegion],
        step: Step | None,
        pcs: Mapping[int, int],
    ) -> None:
        """Lifts what the next run needs, and puts back the rest. All threads must be stopped."""
        self._step = step
        path = step.path if step else ()
        pinned = _with_guests(pinned)
        at_risk = {pc for thread, pc in pcs.items() if self._suspects_at(thread, pc, path)}
        path = {
            region
            for region in path
            if not any(
                each.start in at_risk or each.hole in pcs.values()
                for each in _with_guests([region])
            )
        }
        occupied = {
            region
            for region in self._lifts
            if any(region.start < pc < region.end for pc in pcs.values())
        }
        path = _with_guests(path)
        wanted = pinned | path | _with_guests(occupied)
        # A hop needs its hole, so the regions that hold holes go back first.
        for region in sorted(self._lifts.keys() - wanted, key=lambda each: each.hole is not None):
            self._put_back(self._lifts[region])
        self.pin(pinned)
        for lift in self._lift(wanted - pinned):
            region = lift.region
            lift.pinned = False
            lift.on_path = region in path
            lift.occupants = {t for t, pc in pcs.items() if region.start <= pc < region.end}
            self._guard(lift, pcs.values())
        self._deadline = monotonic() + PATIENCE_SECONDS

    def forget(self, gone: Callable[[PatchedRegion], bool]) -> None:
        """Drops regions whose memory no longer exists."""
        for region in [region for region in self._lifts if gone(region)]:
            self._lifts.pop(region).remove_traps()

    def _suspects_at(self, thread: int, pc: int, regions: Iterable[PatchedRegion]) -> bool:
        return any(
            self._suspects(thread, site)
            for region in regions
            if region.start <= pc <= region.end
            for site in region.sites().get(pc, ())
        )

    def _lift(self, regions: Collection[PatchedRegion]) -> list[_Lift]:
        for region in sorted(regions, key=lambda each: each.hole is None):
            if region not in self._lifts:
                for change in region.changes():
                    self._host.write(change.address, change.old)
                self._lifts[region] = _Lift(region)
        return [self._lifts[region] for region in regions]

    def _guard(self, lift: _Lift, pcs: Collection[int]) -> None:
        region = lift.region
        if lift.pinned:
            return
        # A thread that is already at an access has had that access checked.
        inner = (pc for pc in region.sites() if pc not in pcs)
        for pc in {region.start, region.end, *inner} - lift.traps.keys():
            lift.traps[pc] = self._host.trap(pc, partial(self._on_trap, lift, pc))
        # gdb aborts if a stepping thread is moved out of its line, unless to another breakpoint.
        for pc in {
            region.stub_for(pc) for pc in (region.start, *region.sites())
        } - lift.traps.keys():
            lift.traps[pc] = self._host.trap(pc, lambda thread: None)

    def _put_back(self, lift: _Lift) -> None:
        # The jump at the start comes last, and the trap there outlives the write.
        for change in reversed(lift.region.changes()):
            self._host.write(change.address, change.new)
        del self._lifts[lift.region]
        lift.remove_traps()

    def _try_put_back(self, lift: _Lift) -> bool:
        if lift.pinned or lift.occupants:
            return False
        owner = self._lifts.get(each) if (each := lift.region.hole_owner()) else None
        if owner and not self._try_put_back(owner):
            return False
        self._put_back(lift)
        return True

    def _on_trap(self, lift: _Lift, pc: int, thread: int) -> None:
        region = lift.region
        if self._lifts.get(region) is not lift:
            return  # another trap at this address has just put it back
        came_through = thread in lift.occupants
        lift.occupants.discard(thread)
        if pc == region.end:
            if came_through and self._suspects_at(thread, pc, [region]):
                self._host.set_registers(thread, {"rip": region.stub_for(pc)})
            if not lift.on_path:
                self._try_put_back(lift)
            return
        entering = pc == region.start
        step = self._step if self._step and self._step.thread == thread else None
        if step and step.certain and lift.on_path and not step.in_call():
            self._deadline = monotonic() + PATIENCE_SECONDS
        needed = lift.on_path and monotonic() < self._deadline
        suspect = (step is not None or not entering) and self._suspects_at(thread, pc, [region])
        if entering and (suspect or not needed) and self._try_put_back(lift):
            return
        # The stepping thread is left on its way if at all possible: its debugger would lose track.
        if suspect or (entering and step is None):
            self._host.set_registers(thread, {"rip": region.stub_for(pc)})
        else:
            lift.occupants.add(thread)


class HaltingLifter(Lifter):
    """For a debugger that stops every thread for a trap, so that occupants can be looked for.

    It sets no trap at a region's end: lldb gives up a step that meets one where it would stop.
    """

    def _guard(self, lift: _Lift, pcs: Collection[int]) -> None:
        region = lift.region
        if not lift.pinned:
            inner = (pc for pc in region.sites() if pc not in pcs)
            shunned = set(self._step.shunned if self._step else ())
            for pc in shunned & lift.traps.keys():
                lift.traps.pop(pc)()
            for pc in {region.start, *inner} - shunned - lift.traps.keys():
                lift.traps[pc] = self._host.trap(pc, partial(self._on_trap, lift, pc))

    def _on_trap(self, lift: _Lift, pc: int, thread: int) -> None:
        region = lift.region
        if self._lifts.get(region) is not lift:
            return
        suspect = self._suspects_at(thread, pc, [region])
        step = self._step
        if step and step.thread == thread and lift.on_path and not (suspect or step.in_call()):
            return
        awaited = step and step.thread != thread and lift.on_path and not step.in_call()
        if pc == region.start and not awaited:
            pcs = {each: pc_of(self._host, each) for each in self._host.threads()}
            for each in self._lifts.values():
                inside = range(each.region.start + 1, each.region.end)
                each.occupants = {other for other, at in pcs.items() if at in inside}
            self._try_put_back(lift)
        if pc == region.start or suspect:
            self._host.set_registers(thread, {"rip": region.stub_for(pc)})
