"""Words the warning about an allocation of a negative size."""

from adidbg.heap.evidence import decode_error
from adidbg.heap.records import JournalEntry
from adidbg.heap.stacks import StackResolver
from adidbg.heap.suppress import Suppressions
from adidbg.model import Stack
from adidbg.render.stacks import frame_place, function_name

_FRAMES = 8


def negative_size_warning(
    entry: JournalEntry, resolver: StackResolver, suppressions: Suppressions | None
) -> str | None:
    """None if it is suppressed."""
    evidence = decode_error(entry)
    raw = evidence.stack(evidence.error.stack, evidence.error.thread)
    stack = resolver.resolve_allocation(raw, evidence.modules) if raw else Stack(())
    if suppressions and suppressions.cover_negative_size(stack):
        return None
    frames = (f"{function_name(each)} at {frame_place(each)}" for each in stack.frames[:_FRAMES])
    place = ", called from ".join(frames)
    size = evidence.error.size - (1 << 64)
    return f"an allocation failed because its size is negative ({size:,}), in {place or '??'}"
