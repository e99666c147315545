"""Gives regions their original bytes back for as long as a debugger needs to see them.

Taking a jump out is always safe: a thread in the stub returns to the region's end. Putting it back
is safe only while no thread is between the region's instructions. Other threads run during a trap,
so a lifted region has traps at both ends that keep the list of its occupants, and one on each
access that does the stub's check.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

from adidbg.abi.patch import Site
from adidbg.host import Host, pc_of
from adidbg.patch.loaded import PatchedRegion

# A trap costs about 0.2 ms. After so many, adidbg looks whether the step is waiting for a call to
# return. If so, its regions get their jumps back until then. The number affects only the speed.
TRAPS_BEFORE_REPATCH = 500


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


class StepResume(NamedTuple):
    """Where a debugger will go on stepping a thread that it is letting run."""

    pc: int
    height: int  # the stack pointer of that frame's caller


class RunningStep(Protocol):
    """What a debugger can tell from a trap, while its other threads run."""

    def resumes_at(self) -> StepResume | None:
        """None unless it is letting the stepping thread run."""

    def resting_pcs(self) -> Collection[int]:
        """As `processes.resting_pcs`."""


@dataclass(frozen=True)
class Step:
    thread: int
    path: Collection[PatchedRegion]  # the regions that would mislead it
    in_call: Callable[[], bool]  # whether it is running freely through a call that it steps over
    running: RunningStep | None = None
    shunned: Collection[int] = ()  # where a trap would make the debugger give it up


class Lifter:
    def __init__(
        self, host: Host, suspects: Callable[[int, Site], bool], height: Callable[[int], int]
    ) -> None:
        """`suspects(thread, site)` says whether the runtime should look at that access.

        `height(thread)` is the stack pointer of its innermost frame's caller.
        """
        self._host = host
        self._suspects = suspects
        self._height = height
        self._lifts: dict[PatchedRegion, _Lift] = {}
        self._step: Step | None = None
        self._path: dict[int, PatchedRegion] = {}  # what was lifted for the step, by its start
        self._kept: set[PatchedRegion] = set()  # of the path, even while the step waits
        self._trap_count = 0
        self._remove_resume_trap: Callable[[], None] | None = None  # while the step waits

    def __bool__(self) -> bool:
        return bool(self._lifts or self._path)

    def is_lifted(self, region: PatchedRegion) -> bool:
        return region in self._lifts

    def pinned(self) -> list[PatchedRegion]:
        return [region for region, lift in self._lifts.items() if lift.pinned]

    def lifted(self) -> list[PatchedRegion]:
        return list(self._lifts)

    def inherit(self, regions: Iterable[PatchedRegion]) -> None:
        """Notes those that have their original bytes, for `arrange` to guard or to put back."""
        for region in regions:
            if all(self._host.read(c.address, len(c.old)) == c.old for c in region.changes()):
                self._lifts.setdefault(region, _Lift(region))

    def repatch_until_step_resumes(self) -> None:
        if self._path and self._wait_for_step(None):
            for region in set(self._path.values()) - self._kept:
                if lift := self._lifts.get(region):
                    self._try_put_back(lift)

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
        self._stop_waiting()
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
        self._path = {region.start: region for region in path}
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

    def forget(self, gone: Callable[[PatchedRegion], bool]) -> None:
        """Drops regions whose memory no longer exists."""
        for region in [region for region in self._lifts if gone(region)]:
            self._lifts.pop(region).remove_traps()
        self._path = {start: each for start, each in self._path.items() if not gone(each)}
        if not self._path:
            self._stop_waiting()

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
                self._unpatch(_Lift(region))
        return [self._lifts[region] for region in regions]

    def _unpatch(self, lift: _Lift) -> None:
        for change in lift.region.changes():
            self._host.write(change.address, change.old)
        self._lifts[lift.region] = lift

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

    def _is_step_waiting(self, step_pc: int | None) -> bool:
        """Counts a trap, since asking the debugger at each would take too long."""
        self._trap_count += 1
        if self._trap_count <= TRAPS_BEFORE_REPATCH:
            return self._remove_resume_trap is not None
        self._trap_count = 0
        return self._wait_for_step(step_pc)

    def _wait_for_step(self, step_pc: int | None) -> bool:
        """Says whether the step waits for a call. Its regions are then lifted again after that.

        `step_pc` is where the stepping thread is, if this is its own trap.
        """
        step = self._step
        if step and step.running and not self._remove_resume_trap:
            resume = step.running.resumes_at()
            if resume and resume.pc != step_pc:
                on_hit = partial(self._on_step_resume, step.thread, step.running, resume)
                self._remove_resume_trap = self._host.trap(resume.pc, on_hit)
                # Threads pass a user's breakpoint unseen, so `_bypass` cannot serve there.
                stops = {self._path.get(pc) for pc in self._host.breakpoints()}
                held = {each for each in stops if each}
                self._kept = _with_guests(held | {each.hole_owner() or each for each in held})
        return self._remove_resume_trap is not None

    def _stop_waiting(self) -> None:
        self._trap_count = 0
        if self._remove_resume_trap:
            self._remove_resume_trap()
            self._remove_resume_trap = None

    def _bypass(self, thread: int, pc: int) -> None:
        """Keeps another thread from being taken past a trap on a jump that may be about to go."""
        region = self._path.get(pc)
        if region and region not in self._lifts and self._step and thread != self._step.thread:
            self._host.set_registers(thread, {"rip": region.stub_for(pc)})

    def _on_step_resume(
        self, stepper: int, running: RunningStep, resume: StepResume, thread: int
    ) -> None:
        if thread != stepper or self._height(thread) < resume.height:
            self._bypass(thread, resume.pc)
            return
        self._stop_waiting()
        lifts = {each: _Lift(each, on_path=True) for each in self._path.values()}
        lifts = {region: lift for region, lift in lifts.items() if region not in self._lifts}
        # Other threads are running. These traps keep them out of a region that is half written.
        for region, lift in lifts.items():
            on_entry = partial(self._on_trap, lift, region.start)
            lift.traps[region.start] = self._host.trap(region.start, on_entry)
        pcs = running.resting_pcs() if any(region.guests() for region in lifts) else ()
        # The stepping thread will not meet a trap where it is, so a stub must make that check.
        at_risk = resume.pc if self._suspects_at(thread, resume.pc, lifts) else None
        for region in sorted(lifts, key=lambda each: each.hole is None):
            if any(each.start == at_risk or each.hole in pcs for each in _with_guests([region])):
                lifts.pop(region).remove_traps()
            else:
                self._unpatch(lifts[region])
        for region, lift in lifts.items():
            lift.occupants = {thread} if region.start == resume.pc else set()
            self._guard(lift, ())

    def _on_trap(self, lift: _Lift, pc: int, thread: int) -> None:
        region = lift.region
        if self._lifts.get(region) is not lift:
            return  # another trap at this address has just put it back
        came_through = thread in lift.occupants
        lift.occupants.discard(thread)
        if pc == region.end:
            if came_through and self._suspects_at(thread, pc, [region]):
                self._host.set_registers(thread, {"rip": region.stub_for(pc)})
            else:
                self._bypass(thread, pc)
            if not lift.on_path:
                self._try_put_back(lift)
            return
        entering = pc == region.start
        step = self._step if self._step and self._step.thread == thread else None
        waiting = lift.on_path and self._is_step_waiting(pc if step else None)
        needed = lift.on_path and (not waiting or region in self._kept)
        suspect = (step is not None or not entering) and self._suspects_at(thread, pc, [region])
        if entering and (suspect or not needed) and self._try_put_back(lift):
            self._bypass(thread, pc)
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
