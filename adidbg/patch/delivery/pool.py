"""Starts a run's workers as they are needed, and chooses one for each job."""

import os

from adidbg.abi.queue import QUEUE_WORKERS, owner_index
from adidbg.patch.delivery.jobs import PatchJob, WorkerHandle, WorkerSetup
from adidbg.patch.delivery.queue import PatchQueue


class WorkerPool:
    """A worker that starts a lazy patch has the module's analysis, and so extends it too.

    Starting a worker raises OSError.
    """

    def __init__(self, setup: WorkerSetup, queue: PatchQueue | None) -> None:
        self.workers: dict[int, WorkerHandle] = {}  # by descriptor
        self.lazy: list[WorkerHandle] = []  # by their numbers in the queue
        self._setup = setup
        self._queue = queue
        self._processors = len(os.sched_getaffinity(0))
        self._most_lazy = min(self._processors, QUEUE_WORKERS)
        self._owners: dict[int, WorkerHandle] = {}  # as the queue has them

    def for_whole_patch(self) -> WorkerHandle | None:
        """None if the job must wait."""
        others = [worker for worker in self.workers.values() if worker.number is None]
        idle = next((worker for worker in others if not worker.job), None)
        return idle or (self._start(None) if len(others) < max(2, self._processors) else None)

    def for_lazy_patch(self, job: PatchJob) -> WorkerHandle | None:
        """Likewise. A job does not go to a worker that is still starting, but for the first."""
        assert job.identity and self._queue
        index = owner_index(job.identity)
        if index not in self._owners and (idle := self.idle()):
            self._owners[index] = worker = min(idle, key=lambda each: each.started)
            self._queue.set_owner(index, worker.number or 0)
        owner = self._owners.get(index)
        return None if owner is None or owner.job else owner

    def idle(self) -> list[WorkerHandle]:
        """Those that can start a lazy patch now."""
        return [each for each in self.lazy if not each.job and (each.is_ready or not each.number)]

    def owner_of(self, identity: str) -> WorkerHandle:
        """The first worker has the patches that processes took from the cache."""
        return self._owners.setdefault(owner_index(identity), self.lazy[0])

    def can_grow(self) -> bool:
        is_starting = any(not worker.is_ready for worker in self.lazy[1:])
        return not is_starting and len(self.lazy) < self._most_lazy

    def grow(self) -> None:
        self.lazy.append(self._start(len(self.lazy)))

    def remove(self, worker: WorkerHandle) -> None:
        self.workers.pop(worker.fileno()).close()
        if worker.number and not worker.is_ready:  # it has no patches, so the others will do
            self.lazy.remove(worker)
            self._most_lazy = len(self.lazy)

    def close(self) -> None:
        for worker in self.workers.values():
            worker.dismiss()
        for worker in list(self.workers.values()):
            self.remove(worker)

    def _start(self, number: int | None) -> WorkerHandle:
        queue = self._queue.file if self._queue and number is not None else None
        worker = WorkerHandle(self._setup._replace(number=number), queue)
        self.workers[worker.fileno()] = worker
        return worker
