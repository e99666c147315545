"""The debugger's list of catchpoints, and their part in one process."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from adidbg import arch
from adidbg.abi.services import MOST_FILTERS
from adidbg.catch.catchpoint import Catchpoint, Scope
from adidbg.catch.rerun import Counter, Goal
from adidbg.engines.alloc_events import AllocEvent, Filter
from adidbg.engines.debuggee import Installed
from adidbg.engines.inline import InlineEngine
from adidbg.heap.identity import Count
from adidbg.heap.stacks import StackResolver
from adidbg.host import Control, Host, Remover
from adidbg.model import Block, HeapError

MOST_CATCHES = MOST_FILTERS - 4  # the rest are for `adi rerun`


class Catches:
    def __init__(self) -> None:
        self.points: list[Catchpoint] = []  # the user's
        self.goal: Goal | None = None
        self.counter: Counter | None = None
        self.hurrying = False
        # The blocks that `adi rerun` has gone after, for when their run is over.
        self.counts: dict[Block, Count] = {}

    def __iter__(self) -> Iterator[Catchpoint]:
        everything = dict.fromkeys(filter(None, (*self.points, self.goal, self.counter)))
        return (each for each in everything if not each.ended)

    def drop_ended(self) -> None:
        self.points[:] = [each for each in self.points if not each.ended]

    def clear(self) -> None:
        self.points.clear()
        self.goal = self.counter = None

    @contextmanager
    def running_to(self, goal: Goal) -> Iterator[None]:
        """For the command that starts the run. A goal that a signal comes before stays set."""
        self.goal, self.hurrying = goal, True
        try:
            yield
        except Exception:
            self.goal = None
            raise
        finally:
            self.hurrying = False

    def stops_at(self, error: HeapError) -> bool:
        return not (self.hurrying and self.goal) or self.goal.stops_at(error)

    def begin_run(self) -> None:
        self.goal = self.goal if self.hurrying else None
        for each in self:
            each.restart()

    def end_run(self) -> list[str]:
        """Returns warnings. A command that is running to a goal gives its own."""
        unheard = (each for each in self if not (self.hurrying and each is self.goal))
        warnings = list(filter(None, (each.missed() for each in unheard)))
        self.goal = self.goal if self.hurrying else None
        return warnings


class Catcher:
    """Implements `manager.Listener`, for one program image."""

    def __init__(
        self,
        catches: Catches,
        find_resolver: Callable[[], StackResolver],
        host: Host,
        control: Control,
        inline: InlineEngine,
        on_change: Callable[[], None],
    ) -> None:
        self._scope = Scope(host, control, inline, find_resolver)
        self._catches = catches
        self._on_change = on_change
        self._watchpoints = Installed[int]()

    def serials(self) -> set[int]:
        return {serial for each in self._catches for serial in each.serials()}

    def filters(self) -> Collection[Filter]:
        return [chosen for each in self._catches for chosen in each.filters()]

    def watched(self) -> set[int]:
        return set(filter(None, (each.watched() for each in self._catches)))

    def arrange(self) -> None:
        self._watchpoints.keep_exactly(self.watched(), self._watch)

    def on_module(self) -> None:
        for each in self._catches:
            if not self._scope.heap.header.serial:  # after an exec too
                each.restart()
        for each in self._catches:
            each.on_module(self._scope)

    def on_event(self, event: AllocEvent) -> Sequence[str] | None:
        return self._ask(lambda each: each.on_event(self._scope, event))

    def close(self) -> None:
        self._watchpoints.remove_all()

    def _watch(self, address: int) -> Remover:
        decide = partial(self._on_store, address)
        return self._scope.control.watch(address, arch.WORD_SIZE, decide, reads=False)

    def _on_store(self, address: int, thread: int) -> Sequence[str] | None:
        return self._ask(
            lambda each: each.on_store(self._scope, thread) if each.watched() == address else []
        )

    def _ask(self, question: Callable[[Catchpoint], list[str]]) -> Sequence[str] | None:
        catches = self._catches
        before = self.serials(), self.filters(), self.watched()
        heard = [catches.goal] if catches.hurrying and catches.goal else list(catches)
        lines = [line for each in catches for line in question(each) if each in heard]
        if before != (self.serials(), self.filters(), self.watched()):
            self._on_change()
        return list(dict.fromkeys(lines)) or None
