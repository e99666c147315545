"""What a catchpoint is, and the kind that takes any block of a site or a size."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from adidbg.abi.services import FilterFlag, ObservedBlock
from adidbg.engines.alloc_events import AllocEvent, Filter
from adidbg.engines.debuggee import heap_of
from adidbg.engines.inline import InlineEngine
from adidbg.heap.identity import StackTest
from adidbg.heap.records import LoadedModule
from adidbg.heap.stacks import StackResolver, by_address
from adidbg.heap.state import HeapState
from adidbg.host import Control, Host
from adidbg.model import Stack

NOUNS = {"alloc": "allocation", "free": "free"}  # by event, as the user types it


@dataclass(frozen=True)
class Scope:
    """The process in which catchpoints act."""

    host: Host
    control: Control
    inline: InlineEngine
    find_resolver: Callable[[], StackResolver]

    @property
    def heap(self) -> HeapState:
        return heap_of(self.host)

    def module_at(self, address: int) -> LoadedModule | None:
        return next(by_address(self.heap.modules).covering(address), None)

    def original(self, pc: int) -> int:
        """The program's own address for a pc that may be in a stub."""
        position = self.inline.position(pc)
        return position.original if position else pc

    def stack(self, stack_id: int) -> Stack:
        heap = self.heap
        return self.find_resolver().resolve_allocation(heap.stack(stack_id), heap.modules)


class Catchpoint:
    """It lasts from run to run. The lines that an `on_` method returns stop the program."""

    ended = False

    def describe(self) -> str:
        raise NotImplementedError

    def restart(self) -> None:
        """Forgets the last program, for one that has allocated nothing yet."""

    def missed(self) -> str | None:
        """At the end of a run: why it could not have stopped."""
        return None

    def serials(self) -> Iterable[int]:
        return ()

    def filters(self) -> Collection[Filter]:
        """At most one."""
        return ()

    def watched(self) -> int | None:
        """The address of a word whose changes it needs to hear of."""
        return None

    def on_module(self, scope: Scope) -> None:
        pass

    def on_event(self, scope: Scope, event: AllocEvent) -> list[str]:
        return []

    def on_store(self, scope: Scope, thread: int) -> list[str]:
        return []


def caught(event: str, block: ObservedBlock) -> str:
    size = f", of size {block.size:,}," * (event == "alloc")
    return f"Caught the {NOUNS[event]} of block #{block.serial}{size} at {block.address:#x}."


class FilterCatch(Catchpoint):
    """`site` and `size` are as the user typed them, and `stack` and `sizes` what they mean."""

    def __init__(
        self, event: str, site: str | None, size: str | None, stack: StackTest | None, sizes: range
    ) -> None:
        self.event, self.site, self.size = event, site, size
        flag = FilterFlag.MADE if event == "alloc" else FilterFlag.FREED
        self._filter = Filter(flag, sizes, stack)

    def describe(self) -> str:
        size = f" of size {self.size}" if self.size else ""
        site = f" from {self.site}" if self.site else ""
        return f"Will stop at the {NOUNS[self.event]} of any block{size}{site}."

    def filters(self) -> Collection[Filter]:
        return [self._filter]

    def on_event(self, scope: Scope, event: AllocEvent) -> list[str]:
        block = event.made if self.event == "alloc" else event.freed
        return [caught(self.event, block)] if block and self._filter in event.chosen_by else []
