"""Decodes the functions that the program is likely to enter next, while it runs.

A scan depends on nothing but a function's bytes, so a wrong guess only wastes the time.
"""

from collections import deque
from typing import Final

from adidbg.errors import BadElf
from adidbg.patch.patcher import Patcher
from adidbg.patch.scan import CALLS

_LARGEST: Final = 4096  # bytes of a function, whose scan may keep a request waiting
_MOST_WAITING: Final = 64
_MOST_KEPT: Final = 2048


class LookAhead:
    """Functions are given by index. Most callees of a function that runs are soon entered."""

    def __init__(self, patcher: Patcher) -> None:
        self._patcher = patcher
        self._seen: set[int] = set()
        self._waiting: deque[int] = deque(maxlen=_MOST_WAITING)  # the likeliest last
        self._kept: deque[int] = deque()

    def add_callees(self, index: int) -> None:
        """Of a function that is about to be patched."""
        text = self._patcher.text
        scan, targets = self._patcher.scan(index)
        start, kinds = text.starts[index], scan.relocation_kinds
        self._seen.add(index)
        callees: dict[int, None] = {}
        for number, target in enumerate(targets):
            callee = text.function_at(start + target) if kinds[number] == CALLS else None
            if callee is not None and callee not in self._seen:
                callees[callee] = None
        self._waiting.extend(reversed(callees))

    def step(self) -> bool:
        """False if there is nothing to do."""
        text = self._patcher.text
        while self._waiting:
            index = self._waiting.pop()
            if index in self._seen:
                continue
            self._seen.add(index)
            if text.ends[index] - text.starts[index] > _LARGEST or text.is_plt(text.starts[index]):
                continue
            try:
                self._patcher.scan(index)
            except BadElf:  # that matters only if it is entered
                continue
            self._kept.append(index)
            if len(self._kept) > _MOST_KEPT:
                self._patcher.forget(self._kept.popleft())
            return True
        return False
