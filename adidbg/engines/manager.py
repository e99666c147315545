"""Runs the engines that the user has chosen in one process, and tells the catchpoints.

A host calls `on_module` after `InlineEngine.on_module`. Nothing is set up until it is asked for.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

from adidbg.abi.memory_map import CHECK_TABLE_AT, CHECK_TABLE_SIZE
from adidbg.abi.services import ObservedBlock
from adidbg.abi.state import StateFlag
from adidbg.engines.alloc_events import Allocation, AllocEvent, AllocEvents, Filter
from adidbg.engines.breakpoints import BreakpointTracker
from adidbg.engines.debuggee import heap_of, require_x86, services_of
from adidbg.engines.inline import InlineEngine
from adidbg.errors import AdidbgError
from adidbg.heap.state import HeapState
from adidbg.host import Control, Host, Remover

if TYPE_CHECKING:  # these bring in the decoder, which most sessions never need
    from adidbg.engines.step import Goal, StepEngine
    from adidbg.engines.watch import WatchEngine


class Methods(NamedTuple):
    """As --engine and --track name them."""

    engine: str
    track: str


class Listener(Protocol):
    """The catchpoints of one process."""

    def serials(self) -> set[int]: ...

    def filters(self) -> Collection[Filter]: ...

    def arrange(self) -> None:
        """Sets the watchpoints that they need."""

    def on_module(self) -> None: ...

    def on_event(self, event: AllocEvent) -> Sequence[str] | None: ...

    def close(self) -> None: ...


# The last argument is for it to call when its serials, filters or watchpoints have changed.
MakeListener = Callable[[Host, Control, InlineEngine, Callable[[], None]], Listener]


def _watchable(block: ObservedBlock | None) -> Allocation | None:
    usable = block and not block.untagged
    return Allocation(block.serial, block.address, block.size) if block and usable else None


class EngineManager:
    """Serves one program image."""

    def __init__(
        self,
        host: Host,
        control: Control,
        inline: InlineEngine,
        make_listener: MakeListener,
        methods: Callable[[], Methods],
    ) -> None:
        self.control = control
        self._find_methods = methods
        self._host = host
        self._inline = inline
        self._listener = make_listener(host, control, inline, self.subscribe)
        self._tracker: BreakpointTracker | None = None
        self._events: AllocEvents | None = None
        self._step_engine: StepEngine | None = None
        self._watch_engine: WatchEngine | None = None
        self._checking = True
        self._allocated = False
        self._forked = False
        self._remove_fork_hook: Remover | None = None

    @cached_property
    def _methods(self) -> Methods:
        """Read at first use, since a process can be known before its run's settings are."""
        return self._find_methods()

    @property
    def _engine(self) -> str:
        return self._methods.engine

    @property
    def step_engine(self) -> "StepEngine":
        if self._step_engine is None:
            require_x86("`adi step`", "use the debugger's own `stepi`; the checks stay on")
            from adidbg.engines.step import StepEngine

            patched = self._engine == "inline"
            self._step_engine = StepEngine(self._host, self.control, self._inline, patched)
        return self._step_engine

    @property
    def watch_engine(self) -> "WatchEngine":
        if self._watch_engine is None:
            require_x86("`adi watch`", "use `adi catch`, or the debugger's own `watch`")
            from adidbg.engines.watch import WatchEngine

            patched, automatic = self._engine == "inline", self._engine == "watch"
            self._watch_engine = WatchEngine(
                self._host, self.control, self._inline, patched, automatic, not self._checking
            )
        return self._watch_engine

    @property
    def is_stepping(self) -> bool:
        return self._step_engine is not None and self._step_engine.on

    def on_module(self) -> None:
        if HeapState.open(self._host) is None:
            return
        if self._methods.track == "breakpoints":
            self._tracker = self._tracker or BreakpointTracker(self._host)
            self._tracker.on_modules(self._inline.modules())
        if self._engine in ("step", "watch") and self._remove_fork_hook is None:
            fork_hook = services_of(self._host).fork_hook
            self._remove_fork_hook = self._host.add_breakpoint(fork_hook, self._on_fork)
        for engine in filter(None, (self._step_engine, self._watch_engine)):
            engine.on_module()
        self._listener.on_module()
        self.subscribe()

    def on_attached(self) -> None:
        """The allocator of a process that was already running has its jumps, and keeps them."""
        self._methods = self._methods._replace(track="runtime")
        self.on_module()

    def resume_catching(self) -> None:
        """For the child of a fork, which loads no module and so has not subscribed."""
        wanted = self._listener.serials() or self._listener.filters()
        if wanted and self._events is None and HeapState.open(self._host):
            self.subscribe()

    def subscribe(self) -> None:
        """To be called after a change to the catchpoints, or to the watched blocks."""
        serials, filters = self._listener.serials(), self._listener.filters()
        serials.update(self._watch_engine.chosen if self._watch_engine else ())
        every = self._engine == "watch" or (self._engine == "step" and not self._allocated)
        if serials or filters or every or self._events:
            self._events = self._events or AllocEvents(self._host, self.control, self._on_event)
            self._events.subscribe(serials, filters, every=every)
        self._listener.arrange()

    def position_in_log(self, chosen: Filter, serial: int) -> int | None:
        return self._events.position_in_log(chosen, serial) if self._events else None

    def on_watchpoints_changed(self) -> None:
        if self._watch_engine:
            self._watch_engine.arrange()

    def step(self, goal: "Goal", resume: Callable[[], None] | None = None) -> int:
        """Returns how many instructions were stepped. `resume` replaces `Control.resume`."""
        engine = self.step_engine
        was_on = engine.on
        try:
            engine.start(goal.thread)
            engine.aim(goal)
            before = engine.steps
            (resume or self.control.resume)()
            return engine.steps - before
        finally:
            engine.aim(None)
            if not was_on and not (self._engine == "step" and self._allocated):
                engine.stop()

    def set_checking(self, on: bool) -> None:
        """The tagged heap stays either way, since its blocks are in use."""
        heap = heap_of(self._host)
        if on and not _has_check_table(heap):
            raise AdidbgError("the runtime has had to turn its checks off", "run the program again")
        off = int(StateFlag.CHECKS_OFF | StateFlag.PAUSED)
        flags = heap.header.flags & ~off if on else heap.header.flags | off
        self._host.write(heap.field_address("flags"), flags.to_bytes(4, "little"))
        self._checking = on
        if self._watch_engine:
            self._watch_engine.pause(not on)
        if self._step_engine and not on:
            self._step_engine.stop()
        elif on and self._engine == "step" and self._allocated:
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
        self._listener.close()
        if self._remove_fork_hook:
            self._remove_fork_hook()

    def _on_fork(self, thread: int) -> None:
        if not self._forked:
            self._forked = True
            self.control.warn(
                f"the program made another process, and --engine {self._engine} follows one; in the"
                " others only frees and system calls are checked"
            )

    def _on_event(self, thread: int, event: AllocEvent) -> Sequence[str] | None:
        if self._engine == "watch" or self._watch_engine:
            self.watch_engine.on_change(_watchable(event.freed), _watchable(event.made))
        if self._engine == "step" and not self._allocated:
            self._allocated = True
            self.subscribe()
            if self._checking:
                self.step_engine.start(thread)
        return self._listener.on_event(event)


def _has_check_table(heap: HeapState) -> bool:
    """The runtime zeroes it to stop for good. A pause leaves it, and the slow path forgives."""
    return any(heap.read(heap.layout.state.start + CHECK_TABLE_AT, CHECK_TABLE_SIZE))
