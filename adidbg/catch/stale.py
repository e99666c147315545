"""`adi catch stale`: a watchpoint on a pointer, and a catchpoint on the block that it points to."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from adidbg import arch
from adidbg.catch.blocks import DIVERGED, BlockTracker, site_text
from adidbg.catch.catchpoint import Catchpoint, Scope
from adidbg.catch.lifetime import Lifetime, lifetime_of
from adidbg.engines.alloc_events import AllocEvent, Filter
from adidbg.errors import AdidbgError, MissingMemory
from adidbg.heap.address import RawFrame
from adidbg.heap.diagnose import check_pointer
from adidbg.heap.evidence import RawStack, SlotBlock
from adidbg.heap.explain import describe_block
from adidbg.heap.identity import count_at_stack
from adidbg.heap.state import HeapState
from adidbg.model import Verdict
from adidbg.render.words import printable
from adidbg.target import read_word


def pointee(heap: HeapState, value: int) -> SlotBlock | None:
    """The block, live or not, that a pointer is into or just past."""
    for address in (value, value - 1) if heap.layout.in_heap(value) else ():
        found = check_pointer(heap.layout, address, 1, heap.blocks_around(address))
        if found.block and found.verdict in (Verdict.VALID, Verdict.FREED, Verdict.STALE):
            return found.block
    return None


class StaleCatch(Catchpoint):
    """A later run finds a global by its module, and a field by the block that holds it."""

    def __init__(self, expression: str) -> None:
        self.expression = expression
        self.address: int | None = None  # in this run
        self._offset = 0  # in the module or the holder
        self._module: str | None = None
        self._holder: BlockTracker | None = None
        self._holder_serial = 0  # realloc gives the holder new ones
        self._lifetime: Lifetime | None = None
        self._placed = False
        self._pointee: SlotBlock | None = None  # while it is live

    @property
    def lasts(self) -> bool:
        """Whether it can be found in the next run."""
        return bool(self._module or self._holder or not self._placed)

    def describe(self) -> str:
        return f"Will stop when {printable(self.expression)} starts to dangle."

    def place(self, scope: Scope, address: int) -> SlotBlock | None:
        """Returns the block that it points to now."""
        heap = scope.heap
        self.address, self._placed = address, True
        if module := scope.module_at(address):
            self._module, self._offset = module.path, address - module.info.bias
        elif holder := pointee(heap, address):
            if not holder.live:
                raise AdidbgError(
                    f"`{self.expression}` is itself in block #{holder.serial}, which is freed",
                    "catch the pointer that leads to that block",
                )
            block = describe_block(holder, scope.stack)
            self._holder = BlockTracker(block, count_at_stack(heap, block), present=True)
            self._holder_serial, self._offset = holder.serial, block.offset_of(address)
        else:
            self._lifetime = lifetime_of(scope, address)
        return self._look(scope)

    def restart(self) -> None:
        self.address = self._pointee = None
        self._holder_serial = 0
        self.ended = not self.lasts
        if self._holder:
            self._holder.restart()

    def missed(self) -> str | None:
        if self._holder and self._holder.searching:
            return self._not_found(self._holder.why_not_found())
        return None if self._placed else f"no module had `{self.expression}`, so it was not watched"

    def serials(self) -> Iterable[int]:
        waiting = self._holder.serials() if self._holder and self._holder.searching else ()
        return filter(None, (*waiting, self._holder_serial, self._pointee and self._pointee.serial))

    def filters(self) -> Collection[Filter]:
        return self._holder.filters() if self._holder else ()

    def watched(self) -> int | None:
        return self.address

    def on_module(self, scope: Scope) -> None:
        if self._holder:
            return
        heap = scope.heap
        if self.address is not None:
            if self._module and not scope.module_at(self.address):
                self.address = self._pointee = None
            return
        # By its name if it has one, since the program may have been rebuilt.
        with suppress(AdidbgError):
            address = scope.host.place_of(self.expression, static=True)
            module = scope.module_at(address)
            if module and self._module in (None, module.path):
                self.place(scope, address)
                return
        for module in heap.modules.values():
            if module.info.loaded and module.path == self._module:
                self.place(scope, module.info.bias + self._offset)

    def on_event(self, scope: Scope, event: AllocEvent) -> list[str]:
        freed, made = event.freed, event.made
        if self._holder and self._holder.searching:
            self._await_holder(scope, self._holder, event)
        elif freed and freed.serial == self._holder_serial:
            moved = made and self._offset + arch.WORD_SIZE <= made.size
            self._holder_serial = made.serial if made and moved else 0
            self.address = made.address + self._offset if made and moved else None
            if not moved:
                self._pointee = None
                scope.control.warn(
                    f"`{self.expression}` is no longer watched: its holder #{freed.serial} is freed"
                )
        if not (freed and self._pointee and freed.serial == self._pointee.serial):
            return []
        if not self._dangles(scope, event.thread):
            return []
        how = "moved by realloc" if made else "freed"
        return [f"{self._headline()}: its block #{freed.serial}, at {freed.address:#x}, is {how}."]

    def on_store(self, scope: Scope, thread: int) -> list[str]:
        if not (block := self._dangles(scope, thread)):
            return []
        return [
            f"{self._headline()}: it is given a pointer to the freed block #{block.serial}.",
            *self._store_site(scope, thread),
            f"  freed at {site_text(scope.stack(block.freed))}",
        ]

    def _headline(self) -> str:
        return f"Caught {printable(self.expression)} as it starts to dangle"

    def _not_found(self, reason: str) -> str:
        return f"{DIVERGED}, and the block that held `{self.expression}` was not found: {reason}"

    def _await_holder(self, scope: Scope, holder: BlockTracker, event: AllocEvent) -> None:
        if made := holder.finds(scope, event):
            self._holder_serial, self.address = made.serial, made.address + self._offset
            self._look(scope)
        if warning := self._not_found(holder.divergence) if holder.divergence else holder.doubt():
            scope.control.warn(warning)

    def _look(self, scope: Scope) -> SlotBlock | None:
        block, heap = None, scope.heap
        with suppress(MissingMemory):
            if self.address is not None:
                block = pointee(heap, heap.as_heap_address(read_word(scope.host, self.address)))
        self._pointee = block if block and block.live else None
        return block

    def _dangles(self, scope: Scope, thread: int) -> SlotBlock | None:
        """The freed block that it points to, if it still exists."""
        block = self._look(scope)
        freed = block if block and not block.live else None
        if self._lifetime and (why := self._lifetime.why_over(scope, thread, exact=bool(freed))):
            self.ended = True
            scope.control.warn(f"`{self.expression}` is no longer watched: {why}")
        return None if self.ended else freed

    def _store_site(self, scope: Scope, thread: int) -> Iterator[str]:
        """The thread is past the store, and so may be on the next line, unless it is in a call."""
        heap, pc = scope.heap, scope.original(scope.control.register(thread, arch.PC))
        if (module := scope.module_at(pc)) and not scope.inline.in_runtime(pc):
            raw = RawStack(0, (RawFrame(module.info.index, pc, exact=False),))
            stack = scope.find_resolver().resolve(raw, heap.modules)
            if stack.origin and not stack.origin.is_library:
                yield f"  stored at {site_text(stack)}"
