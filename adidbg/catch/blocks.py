"""Catchpoints on one block, which find it again in later runs although its serial may change."""

from collections.abc import Collection, Iterable

from adidbg.abi.services import FilterFlag, ObservedBlock
from adidbg.catch.catchpoint import NOUNS, Catchpoint, Scope, caught
from adidbg.engines.alloc_events import ANY_SIZE, AllocEvent, Filter
from adidbg.heap.explain import describe_block
from adidbg.heap.identity import Count, call_path, count_at_stack, file_versions, follows
from adidbg.heap.queries import find_block
from adidbg.model import Block, Stack
from adidbg.render.text import frame_text
from adidbg.render.words import counted

DIVERGED = "the run has diverged"


def site_text(stack: Stack | None) -> str:
    origin = stack.origin if stack else None
    return " ".join(frame_text(origin).split()) if origin else "an unknown place"


def from_stack_of(block: Block, flags: FilterFlag, *, same_size: bool, nth: int = 0) -> Filter:
    path = call_path(block.allocated)
    return Filter(
        flags,
        range(block.size, block.size + 1) if same_size else ANY_SIZE,
        lambda stack, heap: follows(path, stack, heap.modules),
        (block.allocated.thread or 0) if block.allocated else 0,
        nth,
    )


class BlockTracker:
    """Recognises in each new run the block that the user meant in an earlier one."""

    def __init__(self, block: Block, count: Count | None, *, present: bool) -> None:
        """`present` says that the block is of the run in progress."""
        self.block = block
        self.count = count
        self.serial = block.serial if present else None  # in this run
        self.divergence: str | None = None  # why this run does not have it
        self._path = call_path(block.allocated)
        self._files = file_versions(self._path)
        self._filter = count and from_stack_of(
            block, FilterFlag.MADE, same_size=count.same_size, nth=count.nth
        )

    @property
    def rebuilt(self) -> bool:
        return file_versions(self._path) != self._files

    @property
    def searching(self) -> bool:
        return self.serial is None and self.divergence is None

    def restart(self) -> None:
        self.serial = self.divergence = None

    def why_not_found(self) -> str:
        nth = self.count.nth if self.count else 1
        few = f"fewer than {nth:,} blocks have" if nth > 1 else "no block has"
        return self.divergence or f"{few} come from its stack, at {site_text(self.block.allocated)}"

    def filters(self) -> Collection[Filter]:
        return [self._filter] if self._filter and self.searching else ()

    def serials(self) -> Iterable[int]:
        return [self.block.serial] * self.searching if self.serial is None else [self.serial]

    def finds(self, scope: Scope, event: AllocEvent) -> ObservedBlock | None:
        """The block, if this is its allocation in a later run."""
        made, block = event.made, self.block
        if made is None or not self.searching:
            return None
        if self._filter:
            if self._filter not in event.chosen_by:
                return None
            if made.size != block.size:
                size = counted(made.size, "byte")
                self.divergence = f"the block in its place has {size}, not {block.size:,}"
        elif made.serial != block.serial or event.resized:
            return None
        elif not self._is_alike(scope, made):
            self.divergence = f"that number is now {self.summary(scope, made)}"
        self.serial = None if self.divergence else made.serial
        return None if self.divergence else made

    def summary(self, scope: Scope, made: ObservedBlock) -> str:
        return f"{counted(made.size, 'byte')} from {site_text(scope.stack(made.allocated))}"

    def doubt(self) -> str | None:
        """What the user should know of how it was found."""
        if self.serial not in (None, self.block.serial):
            return (
                f"{DIVERGED}: block #{self.block.serial} is #{self.serial} now, by its stack, its"
                " size and its count at that stack"
            )
        return None

    def freed_elsewhere(self, scope: Scope, block: ObservedBlock) -> str | None:
        """For the free of the block in this run, if the earlier run freed it by another stack."""
        before = self.block.freed
        now = scope.stack(block.freed) if block.freed and before else None
        if now is None or call_path(now) == call_path(before):
            return None
        place = site_text(now)
        other = ", by another stack" if place == site_text(before) else ""
        return f"the block in its place is freed at {place}{other}"

    def _is_alike(self, scope: Scope, made: ObservedBlock) -> bool:
        heap = scope.heap
        same_stack = follows(self._path, heap.stack(made.allocated), heap.modules).matches
        return same_stack and (made.size, made.address) == (self.block.size, self.block.address)


class BlockCatch(Catchpoint):
    """Goes by the serial alone until it has a block to recognise."""

    def __init__(self, event: str, serial: int, tracker: BlockTracker | None) -> None:
        self.event, self.serial, self.tracker = event, serial, tracker
        self._warned = False

    def describe(self) -> str:
        return f"Will stop at the {NOUNS[self.event]} of block #{self.serial}."

    def restart(self) -> None:
        if self.tracker:
            self.tracker.restart()
            self._warned = False

    def missed(self) -> str | None:
        if self.tracker and self.tracker.searching:
            return self._not_found(self.tracker.why_not_found())
        return None

    def serials(self) -> Iterable[int]:
        return self.tracker.serials() if self.tracker else [self.serial]

    def filters(self) -> Collection[Filter]:
        return self.tracker.filters() if self.tracker else ()

    def on_module(self, scope: Scope) -> None:
        if self.tracker and self.tracker.searching and self.tracker.rebuilt:
            self.tracker = None
            scope.control.warn(
                f"the program has been rebuilt, so block #{self.serial} goes by its number alone,"
                " and may be another block"
            )

    def on_event(self, scope: Scope, event: AllocEvent) -> list[str]:
        made = (
            self._follow(scope, self.tracker, event) if self.tracker else self._learn(scope, event)
        )
        serial = self.tracker.serial if self.tracker else self.serial
        block = made if self.event == "alloc" else event.freed
        if block is None or block.serial != serial:
            return []
        if self.tracker and self.event == "free":
            self._compare_free(scope, self.tracker, block)
        return [caught(self.event, block)]

    def _compare_free(self, scope: Scope, tracker: BlockTracker, block: ObservedBlock) -> None:
        if elsewhere := tracker.freed_elsewhere(scope, block):
            scope.control.warn(f"{DIVERGED}, and this may not be block #{self.serial}: {elsewhere}")
        elif block.freed and not tracker.block.freed:
            tracker.block = tracker.block._replace(freed=scope.stack(block.freed))

    def _not_found(self, reason: str) -> str:
        moment = f"{NOUNS[self.event]} of block #{self.serial}"
        return f"{DIVERGED}, and the {moment} is not caught: {reason}"

    def _learn(self, scope: Scope, event: AllocEvent) -> ObservedBlock | None:
        made, heap = event.made, scope.heap
        if made is None or made.serial != self.serial or event.resized:
            return None
        if found := find_block(heap, made.serial):
            block = describe_block(found, scope.stack)
            self.tracker = BlockTracker(block, count_at_stack(heap, block), present=True)
        return made

    def _follow(
        self, scope: Scope, tracker: BlockTracker, event: AllocEvent
    ) -> ObservedBlock | None:
        if not tracker.searching:
            return None
        made, warn = tracker.finds(scope, event), scope.control.warn
        if tracker.divergence:
            warn(self._not_found(tracker.divergence))
        elif made and (doubt := tracker.doubt()):
            warn(doubt)
        elif made and tracker.count is None:
            warn(
                f"block #{self.serial} has the same stack, size and address as before, but its"
                " count at that stack is not known, so it may be another"
            )
        elif not made and event.made and event.made.serial == self.serial and not self._warned:
            self._warned = True
            warn(
                f"{DIVERGED}: block #{self.serial} is now {tracker.summary(scope, event.made)};"
                " waiting for the block that had that number"
            )
        return made
