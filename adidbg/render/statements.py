"""Pairs the read and the write of one statement, as of `n += 1`, so that they are shown as one."""

from collections.abc import Hashable, Iterable

from adidbg.abi.operations import Operation
from adidbg.model import HeapError

_OPPOSITES = {Operation.READ: Operation.WRITE, Operation.WRITE: Operation.READ}


class Statements:
    """Is given errors in the order in which they are shown."""

    def __init__(self) -> None:
        self._unpaired: dict[tuple[Operation, Hashable], int] = {}

    def partner(self, error: HeapError, number: int) -> int | None:
        """The number of the earlier error whose stacks and blocks are this one's too."""
        operation, blame = error.access.operation, error.blame
        if operation not in _OPPOSITES or not error.stack.frames:
            return None
        blocks = (block and (block.serial, block.live) for block in blame[:3])
        what = (*blocks, blame.doubt, error.kind.meaning, None if blame.block else error.access.bad)
        key = error.pid, error.stack.thread, error.stack.places, what
        found = self._unpaired.pop((_OPPOSITES[operation], key), None)
        if found is None:
            self._unpaired[operation, key] = number
        return found


def partners(errors: Iterable[HeapError]) -> dict[int, int]:
    """The number of the first of each pair, by that of the second."""
    statements = Statements()
    found = {number: statements.partner(error, number) for number, error in enumerate(errors, 1)}
    return {second: first for second, first in found.items() if first}
