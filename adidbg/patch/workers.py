"""Running the passes over a module on every core."""

import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from adidbg.errors import AdidbgError
from adidbg.patch.text import Text

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_BYTES_PER_WORKER = 128 << 10  # less than this does not pay for a process
_MOST_WORKERS = 16
_inherited: list[Text] = []  # in a worker, the module: it comes through fork, not as a pickle


def _run(work: Callable[[Text, _Task], _Result], task: _Task) -> _Result:
    return work(_inherited[0], task)


class Workers:
    """The same processes serve both passes, so that what they learnt of instructions is kept."""

    def __init__(self, text: Text) -> None:
        self._text = text
        self._count = min(
            len(os.sched_getaffinity(0)), len(text.span) // _BYTES_PER_WORKER, _MOST_WORKERS
        )
        self._pool = None
        if self._count > 1:
            try:
                context = multiprocessing.get_context("fork")
                self._pool = ProcessPoolExecutor(self._count, context, _inherited.append, (text,))
            except (OSError, NotImplementedError):  # no /dev/shm, so no semaphores
                self._pool = None

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(
        self, work: Callable[[Text, _Task], _Result], tasks: Iterable[_Task]
    ) -> Iterator[_Result]:
        """In order. Tasks are drawn only a little ahead of the results, to bound memory."""
        if self._pool is None:
            yield from (work(self._text, task) for task in tasks)
            return
        running: deque[Future[_Result]] = deque()
        try:
            for task in tasks:
                running.append(self._pool.submit(_run, work, task))
                if len(running) > 4 * self._count:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except BrokenProcessPool as error:
            cause = f"a process that was patching {self._text.image.path} was killed"
            raise AdidbgError(cause, "free some memory and try again") from error
