"""Runs the engines that the user has chosen in one process, and the catchpoints.

A host calls `on_module` after `InlineEngine.on_module`. Nothing is set up until it is asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from adidbg.abi import patch, state
from adidbg.abi.layout import offset_of
from adidbg.abi.services import MOST_SERIALS, SERVICES, Services
from adidbg.abi.state import StateFlag
from adidbg.control import Control, Remover
from adidbg.engines.alloc_events import Change, Lookout
from adidbg.engines.breakpoints import BreakpointTracker
from adidbg.engines.inline import InlineEngine
from adidbg.errors import AdidbgError, damaged
from adidbg.heap.state import HeapState
from adidbg.host import Host
from adidbg.target import read_struct

if TYPE_CHECKING:  # these bring in the decoder, which most sessions never need
    from adidbg.engines.runtime_check import Judge
    from adidbg.engines.step import Goal, Stepper
    from adidbg.engines.watch import Watcher

MOST_CATCHES = MOST_SERIALS - 4  # the rest are for watched blocks


class Methods(NamedTuple):
    """As --engine and --track name them."""

    engine: str
    track: str


@dataclass
class Catches:
    """Serial numbers to stop at. They outlast a run, since the next gives out the same ones."""

    allocs: set[int] = field(default_factory=set)
    frees: set[int] = field(default_factory=set)


class Conductor:
    """Serves one program image."""

    def __init__(
        self,
        host: Host,
        control: Control,
        inline: InlineEngine,
        catches: Catches,
        methods: Methods,
    ) -> None:
        self.control = control
        self.engine, self.track = methods
        self._host = host
        self._inline = inline
        self._catches = catches
        self._tracker: BreakpointTracker | None = None
        self._lookout: Lookout | None = None
        self._stepper: Stepper | None = None
        self._watcher: Watcher | None = None
        self._checking = True
        self._allocated = False
        self._forked = False
        self._remove_fork_trap: Remover | None = None

    @property
    def stepper(self) -> "Stepper":
        if self._stepper is None:
            from adidbg.engines.step import Stepper

            self._stepper = Stepper(self._host, self.control, self._inline, *self._judging)
            self._read_code()
        return self._stepper

    @property
    def watcher(self) -> "Watcher":
        if self._watcher is None:
            from adidbg.engines.watch import Watcher

            self._watcher = Watcher(self._host, self.control, self._inline, *self._judging)
            self._watcher.automatic = self.engine == "watch"
            self._read_code()
        return self._watcher

    @property
    def is_stepping(self) -> bool:
        return self._stepper is not None and self._stepper.on

    def on_module(self) -> None:
        if HeapState.open(self._host) is None:
            return
        if self.track == "breakpoints":
            self._tracker = self._tracker or BreakpointTracker(self._host)
            self._tracker.on_modules(self._inline.modules())
        if self.engine in ("step", "watch") and self._remove_fork_trap is None:
            fork_hook = read_struct(self._host, Services, SERVICES).fork_hook
            self._remove_fork_trap = self._host.trap(fork_hook, self._on_fork)
        self._read_code()
        self.look_out()

    def on_joined(self) -> None:
        """The allocator of a process that was already running has its jumps, and keeps them."""
        self.track = "runtime"
        self.on_module()

    def look_out(self) -> None:
        """To be called after a change to the catchpoints, or to the watched blocks."""
        serials = {*self._catches.allocs, *self._catches.frees}
        serials.update(self._watcher.chosen if self._watcher else ())
        every = self.engine == "watch" or (self.engine == "step" and not self._allocated)
        if serials or every or self._lookout:
            self._lookout = self._lookout or Lookout(self._host, self.control, self._on_change)
            self._lookout.want(serials, every=every)

    def on_watchpoints_changed(self) -> None:
        if self._watcher:
            self._watcher.arrange()

    def step(self, goal: "Goal") -> int:
        """Returns how many instructions were stepped."""
        stepper = self.stepper
        was_on = stepper.on
        try:
            stepper.start(goal.thread)
            stepper.aim(goal)
            before = stepper.steps
            self.control.resume()
            return stepper.steps - before
        finally:
            stepper.aim(None)
            if not was_on and not (self.engine == "step" and self._allocated):
                stepper.stop()

    def set_checking(self, on: bool) -> None:
        """The tagged heap stays either way, since its blocks are in use."""
        header = self._heap().header
        if on and header.table != patch.TABLE:
            raise AdidbgError(
                "the program has mapped memory over adidbg's table",
                "it cannot be checked from here",
            )
        masks = (patch.LINE_MASK, patch.TAG_MASK, patch.PLAIN_TAG_MASK)
        self._host.write(patch.GATE, b"".join((mask * on).to_bytes(8, "little") for mask in masks))
        off = int(StateFlag.CHECKS_OFF | StateFlag.PAUSED)
        flags = header.flags & ~off if on else header.flags | off
        self._host.write(
            state.STATE + offset_of(state.Header, "flags"), flags.to_bytes(4, "little")
        )
        self._checking = on
        if self._watcher:
            self._watcher.paused = not on
            self._watcher.arrange()
        if self._stepper and not on:
            self._stepper.stop()
        elif on and self.engine == "step" and self._allocated:
            self.stepper.start(self.control.selected_thread())

    def before_detach(self) -> None:
        if self._tracker:
            self._tracker.write_jumps()
        if self._stepper:
            self._stepper.stop()

    def close(self) -> None:
        for part in (self._tracker, self._lookout, self._stepper, self._watcher):
            if part:
                part.close()
        if self._remove_fork_trap:
            self._remove_fork_trap()
        if self._stepper or self._watcher:
            self._judging[0].close()

    @cached_property
    def _judging(self) -> "tuple[Judge, bool]":
        from adidbg.engines.runtime_check import Judge

        return Judge(self._host, self.control), self.engine == "inline"

    def _heap(self) -> HeapState:
        if heap := HeapState.open(self._host):
            return heap
        raise damaged("the heap")

    def _read_code(self) -> None:
        if users := [each for each in (self._stepper, self._watcher) if each]:
            from adidbg.engines.code import Code

            heap = self._heap()
            code = Code(self._host, heap)
            for user in users:
                user.use(heap, code)

    def _on_fork(self, thread: int) -> None:
        if not self._forked:
            self._forked = True
            self.control.warn(
                f"the program made another process, and --engine {self.engine} follows one; in the"
                " others only frees and system calls are checked"
            )

    def _on_change(self, thread: int, change: Change) -> Sequence[str] | None:
        freed, made, resized = change
        if self.engine == "watch" or self._watcher:
            self.watcher.paused = not self._checking
            self.watcher.on_change(freed, made)
        if self.engine == "step" and not self._allocated:
            self._allocated = True
            self.look_out()
            if self._checking:
                self.stepper.start(thread)
        news = []
        if freed and freed.serial in self._catches.frees:
            news.append(f"Caught the free of block #{freed.serial} at {freed.address:#x}.")
        if made and made.serial in self._catches.allocs and not resized:
            news.append(
                f"Caught the allocation of block #{made.serial}, of size {made.size:,},"
                f" at {made.address:#x}."
            )
        return news or None
