"""Runs the patcher's passes over a module on every processor core."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from adidbg.errors import AdidbgError, BadElf
from adidbg.patch.patcher import Patcher

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_BYTES_PER_WORKER = 256 << 10  # less than this does not pay for a process
_MOST_WORKERS = 16
_AHEAD = 4  # tasks for each worker


def _serve(patcher: Patcher, pipe: "Connection", parents_ends: list["Connection"]) -> None:
    for end in parents_ends:
        end.close()
    try:
        while True:
            work, task = pipe.recv()
            try:
                pipe.send((work(patcher, task), None))
            except BadElf as error:
                pipe.send((None, (error.cause, error.fix)))
    except (EOFError, ConnectionError):
        return


class _WorkerProcess:
    """It is sent one task at a time, so neither side can block the other by writing."""

    def __init__(self, patcher: Patcher, others: list["_WorkerProcess"]) -> None:
        import multiprocessing  # slow to load, and most modules are too small to need it

        self.pipe, theirs = multiprocessing.Pipe()
        ends = [worker.pipe for worker in (self, *others)]
        self.process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(patcher, theirs, ends), daemon=True
        )
        with theirs:
            self.process.start()
        self.tasks: deque[tuple[Any, Any]] = deque()  # the first is being done
        self.results: deque[Any] = deque()

    def add(self, work: Any, task: Any) -> None:
        self.tasks.append((work, task))
        if len(self.tasks) == 1:
            self.pipe.send(self.tasks[0])

    def collect(self) -> None:
        result, problem = self.pipe.recv()
        if problem:
            raise BadElf(*problem)
        self.results.append(result)
        self.tasks.popleft()
        if self.tasks:
            self.pipe.send(self.tasks[0])


class Workers:
    """The nth task of each pass goes to the same process, which has that code decoded already."""

    def __init__(self, patcher: Patcher) -> None:
        self._patcher = patcher
        self._count = min(
            len(os.sched_getaffinity(0)), len(patcher.text.span) // _BYTES_PER_WORKER, _MOST_WORKERS
        )
        self._workers: list[_WorkerProcess] = []

    def close(self) -> None:
        for worker in self._workers:
            worker.process.kill()
            worker.process.join()
            worker.pipe.close()

    def map(
        self, work: Callable[[Patcher, _Task], _Result], tasks: Iterable[_Task]
    ) -> Iterator[_Result]:
        """In order. Tasks are drawn only a little ahead of the results, to bound memory."""
        if self._count < 2:
            yield from (work(self._patcher, task) for task in tasks)
            return
        if self._patcher.cache:
            self._patcher.cache.close()
        while len(self._workers) < self._count:
            self._workers.append(_WorkerProcess(self._patcher, self._workers))
        owing: deque[_WorkerProcess] = deque()
        try:
            for number, task in enumerate(tasks):
                owing.append(self._workers[number % self._count])
                owing[-1].add(work, task)
                if len(owing) > _AHEAD * self._count:
                    yield self._next_result(owing.popleft())
            while owing:
                yield self._next_result(owing.popleft())
        except (EOFError, ConnectionError) as error:
            codes = set()
            for worker in self._workers:
                worker.process.join(0.1)
                codes.add(worker.process.exitcode)
            if 1 in codes:  # it has printed its traceback
                raise RuntimeError("a worker failed") from error
            cause = f"a process that was patching {self._patcher.text.image.path} was killed"
            raise AdidbgError(cause, "free some memory and try again") from error

    def _next_result(self, wanted: _WorkerProcess) -> Any:
        from multiprocessing.connection import wait

        while not wanted.results:
            ready = wait([worker.pipe for worker in self._workers if worker.tasks])
            for worker in self._workers:
                if worker.pipe in ready:
                    worker.collect()
        return wanted.results.popleft()
