"""What to say when a debugger's own feature does not work as usual on the tagged heap."""

from adidbg.heap.address import in_heap, version_of

CHECKPOINT = (
    "a checkpoint does not roll the tagged heap back, as its memory is shared with the"
    " copy; `run` again instead, which gives the same blocks and versions"
)


def about_watchpoint(address: int) -> str | None:
    if not in_heap(address):
        return None
    return (
        f"this watchpoint sees accesses through pointers of version {version_of(address)} only, so"
        " a stale pointer gets past it; `adi protect` stops at a write through any version"
    )
