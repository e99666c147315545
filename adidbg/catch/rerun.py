"""The catchpoints of `adi rerun`, each of which serves one run."""

from collections.abc import Collection, Iterable

from adidbg.abi.services import FilterFlag
from adidbg.catch.blocks import BlockTracker, from_stack_of
from adidbg.catch.catchpoint import NOUNS, Catchpoint, Scope, caught
from adidbg.engines.alloc_events import AllocEvent, Filter
from adidbg.heap.explain import identity
from adidbg.heap.identity import Count, call_path
from adidbg.model import Block, HeapError


class Goal(Catchpoint):
    """While the program runs to a goal, no other catchpoint stops it, and most errors do not."""

    def __init__(self, error: HeapError | None) -> None:
        self._error = error  # that came after the goal in the earlier run
        self.recurrence: HeapError | None = None  # of that error, in this run
        self.passed = 0  # other errors
        self.is_in_child = False  # the error has come again, in a process that is not debugged

    def on_error_in_child(self, error: HeapError) -> None:
        self.is_in_child |= self._error is not None and identity(error) == identity(self._error)

    def stops_at(self, error: HeapError) -> bool:
        if self._error and identity(error) == identity(self._error):
            self.recurrence = error
        self.passed += not self.is_past
        return self.is_past

    @property
    def is_past(self) -> bool:
        return self.recurrence is not None


class Counter(Goal):
    """Logs the blocks of one stack and size, for when the heap's records do not give a count."""

    def __init__(self, block: Block, error: HeapError | None) -> None:
        super().__init__(error)
        self.block = block
        self._from_start = False  # a count that began in mid-run would be wrong
        self.filter = from_stack_of(block, FilterFlag.MADE | FilterFlag.LOG, same_size=True)

    def counts(self, block: Block) -> bool:
        own = self.block
        threads = {each.allocated and each.allocated.thread for each in (block, own)}
        same_stack = call_path(block.allocated) == call_path(own.allocated) and len(threads) == 1
        return same_stack and block.size == own.size

    def filters(self) -> Collection[Filter]:
        return [self.filter] * self._from_start

    def restart(self) -> None:
        self._from_start = True


class Rerun(Goal):
    def __init__(self, event: str, block: Block, count: Count, error: HeapError | None) -> None:
        # A block that was live at the error is freed after it, if ever.
        super().__init__(error if event == "alloc" or not block.live else None)
        self.tracker = BlockTracker(block, count, present=False)
        self.arrived = False
        self._event = event

    def describe(self) -> str:
        return f"Will stop at the {NOUNS[self._event]} of block #{self.tracker.block.serial}."

    @property
    def is_past(self) -> bool:
        return super().is_past or self.tracker.divergence is not None

    def diverged(self, *, ended: bool) -> bool:
        """`ended` says that the goal can no longer be reached."""
        tracker, block = self.tracker, self.tracker.block
        if tracker.serial is None:
            return ended
        return tracker.serial != block.serial or (ended and not self.arrived and not block.live)

    def restart(self) -> None:
        self.tracker.restart()

    def missed(self) -> str | None:
        return self.failure()

    def failure(self) -> str:
        tracker, block = self.tracker, self.tracker.block
        if tracker.serial is None or tracker.divergence:
            return (
                f"the run has diverged, and block #{block.serial} was not found:"
                f" {tracker.why_not_found()}"
            )
        if block.live:
            return f"block #{tracker.serial} was never freed"
        return f"the run has diverged: block #{block.serial} has not been freed this time"

    def serials(self) -> Iterable[int]:
        serial = self.tracker.serial
        return [serial] if serial and not self.tracker.divergence else ()

    def filters(self) -> Collection[Filter]:
        return self.tracker.filters()

    def on_event(self, scope: Scope, event: AllocEvent) -> list[str]:
        made = self.tracker.finds(scope, event)
        block = made if self._event == "alloc" else event.freed
        if block is None or block.serial != self.tracker.serial:
            return []
        if self._event == "free" and (elsewhere := self.tracker.freed_elsewhere(scope, block)):
            self.tracker.divergence = elsewhere
            return []
        self.arrived = self.ended = True
        if doubt := self.tracker.doubt():
            scope.control.warn(doubt)
        return [caught(self._event, block)]
