"""Unpatches regions for as long as a debugger needs their original bytes, and repatches them.

Unpatching is always safe: a thread in the stub returns to the region's end. Repatching is safe only
while no thread is between the region's instructions. Other threads run while one is at an internal
breakpoint, so an unpatched region has such breakpoints at both ends, which keep the list of the
threads inside it, and one on each access, which does the stub's check.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

from adidbg.abi.patch import Site
from adidbg.engines.debuggee import Installed, allow_jump_to, pc_of, set_pc
from adidbg.host import Host, Remover
from adidbg.patch.loaded import PatchedRegion

# A hit costs about 0.2 ms. After so many, adidbg looks whether the step is waiting for a call to
# return, and if so repatches its regions until then. The number affects only the speed.
HITS_BEFORE_REPATCH = 500


@dataclass
class _Unpatched:
    region: PatchedRegion
    pinned: bool = False  # by a user's breakpoint; then it has none of ours and is not checked
    on_path: bool = False  # of the step in progress
    occupants: set[int] = field(default_factory=set)  # the threads that are inside
    breakpoints: Installed[int] = field(default_factory=Installed)


def _with_islands(regions: Iterable[PatchedRegion]) -> set[PatchedRegion]:
    return {each for region in regions for each in (region, *region.islands())}


class StepResume(NamedTuple):
    """Where a debugger will go on stepping a thread that it is letting run."""

    pc: int
    cfa: int  # the stack pointer of that frame's caller


class RunningStep(Protocol):
    """What a debugger can tell at an internal breakpoint, while its other threads run."""

    def resumes_at(self) -> StepResume | None:
        """None unless it is letting the stepping thread run."""

    def resting_pcs(self) -> Collection[int]:
        """As `procfs.resting_pcs`."""


@dataclass(frozen=True)
class Step:
    thread: int
    path: Collection[PatchedRegion]  # the regions that would mislead it
    in_call: Callable[[], bool]  # whether it is running freely through a call that it steps over
    running: RunningStep | None = None
    no_breakpoints: Collection[int] = ()  # where one would make the debugger abandon the step


class Unpatcher:
    def __init__(
        self, host: Host, may_be_bad: Callable[[int, Site], bool], cfa: Callable[[int], int]
    ) -> None:
        """`may_be_bad(thread, site)` says whether the runtime should look at that access.

        `cfa(thread)` is the stack pointer of its innermost frame's caller.
        """
        self._host = host
        self._may_be_bad = may_be_bad
        self._cfa = cfa
        self._unpatched: dict[PatchedRegion, _Unpatched] = {}
        self._step: Step | None = None
        self._path: dict[int, PatchedRegion] = {}  # unpatched for the step, by start
        self._kept: set[PatchedRegion] = set()  # of the path, even while the step waits
        self._hits = 0
        self._remove_resume: Remover | None = None  # while the step waits

    def __bool__(self) -> bool:
        return bool(self._unpatched or self._path)

    def is_unpatched(self, region: PatchedRegion) -> bool:
        return region in self._unpatched

    def pinned(self) -> list[PatchedRegion]:
        return [region for region, entry in self._unpatched.items() if entry.pinned]

    def regions(self) -> list[PatchedRegion]:
        return list(self._unpatched)

    def inherit(self, regions: Iterable[PatchedRegion]) -> None:
        """Notes those that have their original bytes, for `arrange` to check or to repatch."""
        for region in regions:
            if all(self._host.read(c.address, len(c.old)) == c.old for c in region.edits()):
                self._unpatched.setdefault(region, _Unpatched(region))

    def repatch_until_step_resumes(self) -> None:
        if self._path and self._wait_for_step(None):
            for region in set(self._path.values()) - self._kept:
                if entry := self._unpatched.get(region):
                    self._try_repatch(entry)

    def pin(self, regions: Iterable[PatchedRegion]) -> None:
        """Unpatches regions to hold the user's breakpoints, until the next `arrange`."""
        for entry in self._unpatch_all(_with_islands(regions)):
            entry.pinned = True
            entry.breakpoints.remove_all()

    def admit(self, thread: int, region: PatchedRegion, pc: int) -> None:
        """Makes `pc`, which is inside the region, a place where a stopped thread can be."""
        entries = self._unpatch_all(_with_islands([region]))
        self._unpatched[region].occupants.add(thread)
        for entry in entries:
            self._set_breakpoints(entry, {pc})

    def skip_check(self, region: PatchedRegion, pc: int) -> None:
        """Spares an access inside the region a second check, now that it has been reported."""
        entry = self._unpatched.get(region)
        if entry:
            entry.breakpoints.remove([pc])

    def arrange(
        self,
        pinned: Iterable[PatchedRegion],
        step: Step | None,
        pcs: Mapping[int, int],
    ) -> None:
        """Unpatches what the next run needs, and repatches the rest. No thread may be running."""
        self._stop_waiting()
        self._step = step
        path = step.path if step else ()
        pinned = _with_islands(pinned)
        at_risk = {pc for thread, pc in pcs.items() if self._may_be_bad_at(thread, pc, path)}
        path = {
            region
            for region in path
            if not any(
                each.start in at_risk or each.island in pcs.values()
                for each in _with_islands([region])
            )
        }
        occupied = {
            region
            for region in self._unpatched
            if any(region.start < pc < region.end for pc in pcs.values())
        }
        path = _with_islands(path)
        self._path = {region.start: region for region in path}
        wanted = pinned | path | _with_islands(occupied)
        # A short jump needs its island, so the regions that hold islands are repatched first.
        for region in sorted(
            self._unpatched.keys() - wanted, key=lambda each: each.island is not None
        ):
            self._repatch(self._unpatched[region])
        self.pin(pinned)
        for entry in self._unpatch_all(wanted - pinned):
            region = entry.region
            entry.pinned = False
            entry.on_path = region in path
            entry.occupants = {t for t, pc in pcs.items() if region.start <= pc < region.end}
            self._set_breakpoints(entry, pcs.values())

    def forget(self, gone: Callable[[PatchedRegion], bool]) -> None:
        """Drops regions whose memory no longer exists."""
        for region in [region for region in self._unpatched if gone(region)]:
            self._unpatched.pop(region).breakpoints.remove_all()
        self._path = {start: each for start, each in self._path.items() if not gone(each)}
        if not self._path:
            self._stop_waiting()

    def _may_be_bad_at(self, thread: int, pc: int, regions: Iterable[PatchedRegion]) -> bool:
        return any(
            self._may_be_bad(thread, site)
            for region in regions
            if region.start <= pc <= region.end
            for site in region.sites().get(pc, ())
        )

    def _unpatch_all(self, regions: Collection[PatchedRegion]) -> list[_Unpatched]:
        for region in sorted(regions, key=lambda each: each.island is None):
            if region not in self._unpatched:
                self._unpatch(_Unpatched(region))
        return [self._unpatched[region] for region in regions]

    def _unpatch(self, entry: _Unpatched) -> None:
        for edit in entry.region.edits():
            self._host.write(edit.address, edit.old)
        self._unpatched[entry.region] = entry

    def _set_breakpoints(self, entry: _Unpatched, pcs: Collection[int]) -> None:
        region = entry.region
        if entry.pinned:
            return
        # A thread that is already at an access has had that access checked.
        inner = (pc for pc in region.sites() if pc not in pcs)
        self._break_at(entry, {region.start, region.end, *inner})
        stubs = {region.stub_for(pc) for pc in (region.start, *region.sites())}
        entry.breakpoints.add(stubs, partial(allow_jump_to, self._host))

    def _break_at(self, entry: _Unpatched, pcs: Iterable[int]) -> None:
        entry.breakpoints.add(
            pcs, lambda pc: self._host.add_breakpoint(pc, partial(self._on_hit, entry, pc))
        )

    def _repatch(self, entry: _Unpatched) -> None:
        # The jump at the start comes last, and the breakpoint there outlives the write.
        for edit in reversed(entry.region.edits()):
            self._host.write(edit.address, edit.new)
        del self._unpatched[entry.region]
        entry.breakpoints.remove_all()

    def _try_repatch(self, entry: _Unpatched) -> bool:
        if entry.pinned or entry.occupants:
            return False
        owner = self._unpatched.get(each) if (each := entry.region.island_owner()) else None
        if owner and not self._try_repatch(owner):
            return False
        self._repatch(entry)
        return True

    def _is_step_waiting(self, step_pc: int | None) -> bool:
        """Counts a hit, since asking the debugger at each would take too long."""
        self._hits += 1
        if self._hits <= HITS_BEFORE_REPATCH:
            return self._remove_resume is not None
        self._hits = 0
        return self._wait_for_step(step_pc)

    def _wait_for_step(self, step_pc: int | None) -> bool:
        """Says whether the step waits for a call. Its regions are unpatched again after that.

        `step_pc` is where the stepping thread is, if this is its own hit.
        """
        step = self._step
        if step and step.running and not self._remove_resume:
            resume = step.running.resumes_at()
            if resume and resume.pc != step_pc:
                on_hit = partial(self._on_step_resume, step.thread, step.running, resume)
                self._remove_resume = self._host.add_breakpoint(resume.pc, on_hit)
                # Threads pass a user's breakpoint unseen, so `_bypass` cannot serve there.
                stops = {self._path.get(pc) for pc in self._host.user_breakpoints()}
                held = {each for each in stops if each}
                self._kept = _with_islands(held | {each.island_owner() or each for each in held})
        return self._remove_resume is not None

    def _stop_waiting(self) -> None:
        self._hits = 0
        if self._remove_resume:
            self._remove_resume()
            self._remove_resume = None

    def _bypass(self, thread: int, pc: int) -> None:
        """Keeps another thread from stepping off a breakpoint on a jump that may soon go."""
        region = self._path.get(pc)
        if region and region not in self._unpatched and self._step and thread != self._step.thread:
            set_pc(self._host, thread, region.stub_for(pc))

    def _on_step_resume(
        self, stepper: int, running: RunningStep, resume: StepResume, thread: int
    ) -> None:
        if thread != stepper or self._cfa(thread) < resume.cfa:
            self._bypass(thread, resume.pc)
            return
        self._stop_waiting()
        entries = {each: _Unpatched(each, on_path=True) for each in self._path.values()}
        entries = {
            region: entry for region, entry in entries.items() if region not in self._unpatched
        }
        # Other threads are running. These breakpoints keep them out of a half-written region.
        for region, entry in entries.items():
            self._break_at(entry, [region.start])
        pcs = running.resting_pcs() if any(region.islands() for region in entries) else ()
        # The stepping thread will not hit a breakpoint at its pc, so a stub must make that check.
        at_risk = resume.pc if self._may_be_bad_at(thread, resume.pc, entries) else None
        for region in sorted(entries, key=lambda each: each.island is None):
            if any(each.start == at_risk or each.island in pcs for each in _with_islands([region])):
                entries.pop(region).breakpoints.remove_all()
            else:
                self._unpatch(entries[region])
        for region, entry in entries.items():
            entry.occupants = {thread} if region.start == resume.pc else set()
            self._set_breakpoints(entry, ())

    def _on_hit(self, entry: _Unpatched, pc: int, thread: int) -> None:
        region = entry.region
        if self._unpatched.get(region) is not entry:
            return  # another breakpoint at this address has just repatched it
        came_through = thread in entry.occupants
        entry.occupants.discard(thread)
        if pc == region.end:
            if came_through and self._may_be_bad_at(thread, pc, [region]):
                set_pc(self._host, thread, region.stub_for(pc))
            else:
                self._bypass(thread, pc)
            if not entry.on_path:
                self._try_repatch(entry)
            return
        entering = pc == region.start
        step = self._step if self._step and self._step.thread == thread else None
        waiting = entry.on_path and self._is_step_waiting(pc if step else None)
        needed = entry.on_path and (not waiting or region in self._kept)
        bad = (step is not None or not entering) and self._may_be_bad_at(thread, pc, [region])
        if entering and (bad or not needed) and self._try_repatch(entry):
            self._bypass(thread, pc)
            return
        # The stepping thread is left on its way if at all possible: its debugger would lose track.
        if bad or (entering and step is None):
            set_pc(self._host, thread, region.stub_for(pc))
        else:
            entry.occupants.add(thread)


class AllStopUnpatcher(Unpatcher):
    """For a debugger that stops every thread at each hit, so that their pcs can be read.

    It sets no breakpoint at a region's end: lldb abandons a step that hits one where it would stop.
    """

    def _set_breakpoints(self, entry: _Unpatched, pcs: Collection[int]) -> None:
        region = entry.region
        if not entry.pinned:
            inner = (pc for pc in region.sites() if pc not in pcs)
            barred = set(self._step.no_breakpoints if self._step else ())
            entry.breakpoints.remove(barred)
            self._break_at(entry, {region.start, *inner} - barred)

    def _on_hit(self, entry: _Unpatched, pc: int, thread: int) -> None:
        region = entry.region
        if self._unpatched.get(region) is not entry:
            return
        bad = self._may_be_bad_at(thread, pc, [region])
        step = self._step
        if step and step.thread == thread and entry.on_path and not (bad or step.in_call()):
            return
        awaited = step and step.thread != thread and entry.on_path and not step.in_call()
        if pc == region.start and not awaited:
            pcs = {each: pc_of(self._host, each) for each in self._host.threads()}
            for each in self._unpatched.values():
                inside = range(each.region.start + 1, each.region.end)
                each.occupants = {other for other, at in pcs.items() if at in inside}
            self._try_repatch(entry)
        if pc == region.start or bad:
            set_pc(self._host, thread, region.stub_for(pc))
