"""The heap as typed objects, for scripts in a debugger or on a core. docs/scripting.md has more."""

from collections.abc import Iterator

from adidbg.commands import check, glibc, history, leaks, refs, tagged, verify, why
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.heap.explain import describe_block
from adidbg.heap.glibc.heap import Chunk
from adidbg.heap.queries import Filter, Selection, find_block
from adidbg.heap.root_paths import Reasons
from adidbg.model import Block, HeapError, Leak, Reference


class Heap:
    """The heap of a stopped process or a core. Each call reads it afresh.

    A `pointer` is an address, or a string with what an `adi` command takes as EXPR. Failures
    raise `adidbg.errors.AdidbgError`.
    """

    def __init__(self, context: Context) -> None:
        self._context = context

    def check(
        self, pointer: int | str, size: int = 1
    ) -> check.Checked | glibc.CheckedChunk | tagged.CheckedTag:
        """Whether `size` bytes at the pointer may be used, and if not, why."""
        if tagged.applies(self._context):
            return tagged.check_address(self._context, self._address(pointer), size)
        ask = glibc.check_address if glibc.applies(self._context) else check.check_address
        return ask(self._context, self._address(pointer), size)

    def blocks(self, *, freed: bool = False) -> Iterator[Block] | Iterator[Chunk]:
        """The live blocks, oldest first; or the freed ones whose memory is not in use again."""
        if glibc.applies(self._context):
            state = "freed" if freed else "live"
            return (c for c in glibc.open_heap(self._context).chunks() if c.state == state)
        heap = self._context.heap()
        stacks = self._context.stacks(heap)
        selection = Selection(heap, Filter(freed=freed))
        return (describe_block(selection.index.block(slot), stacks) for slot in selection.newest())

    def block(self, serial: int) -> Block | None:
        """Block number `serial`, live or freed; None if it is not remembered."""
        heap = self._context.heap()
        block = find_block(heap, serial)
        return describe_block(block, self._context.stacks(heap)) if block else None

    def history(self, pointer: int | str) -> tuple[Block, ...]:
        """Every remembered block that has had this address, newest first."""
        return history.history_of(self._context, self._address(pointer))[0]

    def refs(self, pointer: int | str) -> tuple[Reference, ...]:
        """The pointers to its block, and if that is live, the stale ones to its memory."""
        return refs.referrers(self._context, self._address(pointer), None)[1].found

    def why(self, pointer: int | str, limit: int = why.LISTED) -> Reasons:
        """The paths from variables to the pointer's block."""
        return why.reasons_for(self._context, self._address(pointer), limit)

    def audit(self, limit: int | None = None) -> verify.Audit:
        """What `adi check` finds in the whole heap, with at most `limit` of each finding."""
        return verify.audit(self._context, limit)

    def leaks(self) -> tuple[Leak, ...]:
        """The unreachable blocks by allocation stack: direct leaks first, then largest first."""
        return leaks.leakage(self._context).leaks

    def errors(self) -> tuple[HeapError, ...]:
        """The distinct errors so far, in the order of their numbers."""
        return self._context.report().errors

    def _address(self, pointer: int | str) -> int:
        return self._context.address(pointer) if isinstance(pointer, str) else int(pointer)


_current: Heap | None = None


def make_current(context: Context) -> None:
    """For a host to call once, as it loads."""
    global _current  # noqa: PLW0603
    _current = Heap(context)


def current() -> Heap:
    if _current is None:
        raise AdidbgError(
            "`adidbg.current()` needs a debugger that has loaded adidbg",
            "run the script under `adidbg gdb` or `adidbg lldb`",
        )
    return _current
