"""Runs the engines that the user has chosen in one process, and the catchpoints.

A host calls `on_module` after `InlineEngine.on_module`. Nothing is set up until it is asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from adidbg.abi import patch, state
from adidbg.abi.layout import offset_of
from adidbg.abi.memory_map import DISPATCH, SERVICES, SHADOW, STATE
from adidbg.abi.services import MOST_SERIALS, Services
from adidbg.abi.state import StateFlag
from adidbg.control import Control, Remover
from adidbg.engines.alloc_events import AllocEvent, AllocEvents
from adidbg.engines.breakpoints import BreakpointTracker
from adidbg.engines.inline import InlineEngine
from adidbg.errors import AdidbgError, damaged
from adidbg.heap.state import HeapState
from adidbg.host import Host
from adidbg.target import read_struct

if TYPE_CHECKING:  # these bring in the decoder, which most sessions never need
    from adidbg.engines.runtime_check import RuntimeCheck
    from adidbg.engines.step import Goal, StepEngine
    from adidbg.engines.watch import WatchEngine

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


class EngineManager:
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
        self._events: AllocEvents | None = None
        self._step_engine: StepEngine | None = None
        self._watch_engine: WatchEngine | None = None
        self._checking = True
        self._allocated = False
        self._forked = False
        self._remove_fork_hook: Remover | None = None

    @property
    def step_engine(self) -> "StepEngine":
        if self._step_engine is None:
            from adidbg.engines.step import StepEngine

            self._step_engine = StepEngine(self._host, self.control, self._inline, *self._checker)
            self._read_code()
        return self._step_engine

    @property
    def watch_engine(self) -> "WatchEngine":
        if self._watch_engine is None:
            from adidbg.engines.watch import WatchEngine

            self._watch_engine = WatchEngine(self._host, self.control, self._inline, *self._checker)
            self._watch_engine.automatic = self.engine == "watch"
            self._read_code()
        return self._watch_engine

    @property
    def is_stepping(self) -> bool:
        return self._step_engine is not None and self._step_engine.on

    def on_module(self) -> None:
        if HeapState.open(self._host) is None:
            return
        if self.track == "breakpoints":
            self._tracker = self._tracker or BreakpointTracker(self._host)
            self._tracker.on_modules(self._inline.modules())
        if self.engine in ("step", "watch") and self._remove_fork_hook is None:
            fork_hook = read_struct(self._host, Services, SERVICES).fork_hook
            self._remove_fork_hook = self._host.add_breakpoint(fork_hook, self._on_fork)
        self._read_code()
        self.subscribe()

    def on_attached(self) -> None:
        """The allocator of a process that was already running has its jumps, and keeps them."""
        self.track = "runtime"
        self.on_module()

    def subscribe(self) -> None:
        """To be called after a change to the catchpoints, or to the watched blocks."""
        serials = {*self._catches.allocs, *self._catches.frees}
        serials.update(self._watch_engine.chosen if self._watch_engine else ())
        every = self.engine == "watch" or (self.engine == "step" and not self._allocated)
        if serials or every or self._events:
            self._events = self._events or AllocEvents(self._host, self.control, self._on_event)
            self._events.subscribe(serials, every=every)

    def on_watchpoints_changed(self) -> None:
        if self._watch_engine:
            self._watch_engine.arrange()

    def step(self, goal: "Goal") -> int:
        """Returns how many instructions were stepped."""
        step_engine = self.step_engine
        was_on = step_engine.on
        try:
            step_engine.start(goal.thread)
            step_engine.aim(goal)
            before = step_engine.steps
            self.control.resume()
            return step_engine.steps - before
        finally:
            step_engine.aim(None)
            if not was_on and not (self.engine == "step" and self._allocated):
                step_engine.stop()

    def set_checking(self, on: bool) -> None:
        """The tagged heap stays either way, since its blocks are in use."""
        header = self._heap().header
        if on and header.shadow != SHADOW:
            raise AdidbgError(
                "the program has mapped memory over adidbg's table",
                "it cannot be checked from here",
            )
        masks = (patch.LINE_MASK, patch.TAG_MASK, patch.PLAIN_TAG_MASK)
        self._host.write(DISPATCH, b"".join((mask * on).to_bytes(8, "little") for mask in masks))
        off = int(StateFlag.CHECKS_OFF | StateFlag.PAUSED)
        flags = header.flags & ~off if on else header.flags | off
        self._host.write(STATE + offset_of(state.Header, "flags"), flags.to_bytes(4, "little"))
        self._checking = on
        if self._watch_engine:
            self._watch_engine.paused = not on
            self._watch_engine.arrange()
        if self._step_engine and not on:
            self._step_engine.stop()
        elif on and self.engine == "step" and self._allocated:
            self.step_engine.start(self.control.selected_thread())

    def before_detach(self) -> None:
        if self._tracker:
            self._tracker.write_jumps()
        if self._step_engine:
            self._step_engine.stop()

    def close(self) -> None:
        for part in (self._tracker, self._events, self._step_engine, self._watch_engine):
            if part:
                part.close()
        if self._remove_fork_hook:
            self._remove_fork_hook()
        if self._step_engine or self._watch_engine:
            self._checker[0].close()

    @cached_property
    def _checker(self) -> "tuple[RuntimeCheck, bool]":
        from adidbg.engines.runtime_check import RuntimeCheck

        return RuntimeCheck(self._host, self.control), self.engine == "inline"

    def _heap(self) -> HeapState:
        if heap := HeapState.open(self._host):
            return heap
        raise damaged("the heap")

    def _read_code(self) -> None:
        if users := [each for each in (self._step_engine, self._watch_engine) if each]:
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

    def _on_event(self, thread: int, event: AllocEvent) -> Sequence[str] | None:
        freed, made, resized = event
        if self.engine == "watch" or self._watch_engine:
            self.watch_engine.paused = not self._checking
            self.watch_engine.on_change(freed, made)
        if self.engine == "step" and not self._allocated:
            self._allocated = True
            self.subscribe()
            if self._checking:
                self.step_engine.start(thread)
        news = []
        if freed and freed.serial in self._catches.frees:
            news.append(f"Caught the free of block #{freed.serial} at {freed.address:#x}.")
        if made and made.serial in self._catches.allocs and not resized:
            news.append(
                f"Caught the allocation of block #{made.serial}, of size {made.size:,},"
                f" at {made.address:#x}."
            )
        return news or None
