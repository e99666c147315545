"""The words for a use of unwritten bytes, which the text and the other formats share."""

from collections.abc import Sequence

from adidbg.model import HeapError, Unwritten, Use
from adidbg.render.words import counted

_SHOWN = 12  # ranges
_DEPENDENTS = {Use.BRANCH: "a branch", Use.ADDRESS: "an address", Use.JUMP: "a jump's target"}


def what_was_used(error: HeapError, unwritten: Unwritten) -> str:
    access = error.access
    subject = f"{unwritten.field}, which was" if unwritten.field else "bytes that were"
    receiver = f"{'the system call ' * access.system_call}{access.routine}"
    if unwritten.use is Use.BUFFER:
        size = counted(access.size or 1, "byte")
        return f"{receiver} reads {size}, including {subject} never written"
    dependent = _DEPENDENTS.get(unwritten.use, f"an argument of {receiver}")
    return f"{dependent} depends on {subject} never written"


def origin_remark(error: HeapError, unwritten: Unwritten) -> str | None:
    if unwritten.is_origin_lost:
        return "they were copied here, from a block that is forgotten"
    if unwritten.loaded_from != error.access.address:
        return f"they were copied to {unwritten.loaded_from:#x} from where they were left unwritten"
    return None


def unwritten_text(runs: Sequence[range]) -> str:
    """For offsets in a block."""
    if not runs:
        return "no byte there is known to be unwritten"
    shown = [f"{run.start}-{run[-1]}" if len(run) > 1 else str(run.start) for run in runs[:_SHOWN]]
    more = f" and {counted(len(runs) - _SHOWN, 'more range')}" * (len(runs) > _SHOWN)
    total = counted(sum(map(len, runs)), "byte")
    return f"never written: {total}, at the block's offsets {', '.join(shown)}{more}"


def ranges_json(runs: Sequence[range]) -> list[dict[str, int]]:
    return [{"offset": run.start, "size": len(run)} for run in runs]
