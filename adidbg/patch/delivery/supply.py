"""Gets each file's patch, from the cache or from a worker, without blocking."""

import os
import time

from adidbg.abi.patch import LAZY_SUFFIX
from adidbg.lean import Callable, NamedTuple, Sequence, suppress
from adidbg.patch.delivery.cache import (
    Cache,
    CacheUnusable,
    cache_folder,
    debug_key,
    in_memory,
    stat_key,
)
from adidbg.patch.delivery.jobs import Message, PatchJob, WorkerHandle, WorkerSetup
from adidbg.patch.delivery.policy import SKIPPED_BY_USER, is_skipped_module
from adidbg.patch.delivery.pool import WorkerPool
from adidbg.patch.delivery.queue import PatchQueue
from adidbg.patch.variant import Variant
from adidbg.verbose import verbose

# Is lent a descriptor of the patch, or None if there is none.
Delivery = Callable[[int | None], None]

_MOST_KEPT = 200  # files, until there is a worker to take them
_HOLD_AFTER_SECONDS = 0.04  # a shorter run does not pay for holding the queue
_LONG_JOB_SECONDS = 2  # after which a worker has too much memory to be kept idle
# Starting a worker costs about as much as starting the lazy patches of so many bytes, with each
# file counted as some more.
_WORTH_A_WORKER = 6 << 20
_BYTES_PER_FILE = 200 << 10


class _Queued(NamedTuple):
    job: PatchJob
    file: int


def _path_of(file: int) -> str:
    return os.readlink(f"/proc/self/fd/{file}")


class PatchSupply:
    """Its owner polls the keys of `workers`, and calls `advance` with each that is readable.

    With a queue, it calls `tick` too, several times a second. Patches may then be lazy.
    """

    def __init__(
        self, variant: Variant, skipped: Sequence[str] = (), queue: PatchQueue | None = None
    ) -> None:
        self._skipped = skipped  # globs
        self.variant = variant
        self.queue = queue
        self.failures: dict[str, str] = {}  # by path
        self.crash: str | None = None  # the first of them that is adidbg's own fault
        self.cache_problem: CacheUnusable | None = None
        self.cache: Cache | None = None
        try:
            self.cache = Cache(cache_folder(), variant)
        except CacheUnusable as problem:
            self.cache_problem = problem
        self._waiting: dict[PatchJob, list[Delivery]] = {}
        self._queued: list[_Queued] = []
        self._uncached: dict[PatchJob, int | None] = {}
        self._expected: list[tuple[int, str]] = []  # the cost in bytes and the path, in order
        root, version = (self.cache.root, self.cache.version) if self.cache else (None, None)
        function_copies, gs, checks, poisoned, marks, arm, emulated_tags = variant
        literal = function_copies, gs, checks.value, poisoned, marks, arm, emulated_tags
        setup = WorkerSetup(literal, root, version, None)
        self._pool = WorkerPool(setup, queue)
        self.workers = self._pool.workers
        self._kept: dict[tuple[str, str], list[int]] = {}
        self._created = time.monotonic()

    @property
    def prefix(self) -> str:
        """Where the runtime may help itself; empty if it must always ask."""
        # A full patch that the runtime found for itself would override a skip.
        cache = None if self._skipped else self.cache
        return cache.prefix if cache and cache.executable and self.variant.function_copies else ""

    @property
    def busy(self) -> list[WorkerHandle]:
        return [worker for worker in self.workers.values() if worker.job]

    def request(self, file: int, deliver: Delivery, *, lazy: bool = False) -> None:
        """Calls `deliver` now or later. The caller keeps `file`."""
        job = self._job(file, lazy and self.queue is not None)
        if job in self._waiting:
            self._waiting[job].append(deliver)
        elif job in self._uncached:
            deliver(self._uncached[job])
        elif (patch := self._cached(job)) is not None:
            verbose.say(f"the patch of {job.path} is in the cache")
            deliver(patch)
            os.close(patch)
        else:
            self._queued.append(_Queued(job, os.dup(file)))
            self._waiting[job] = [deliver]
            if job.identity and self._serves_others():
                self._add_lazy_worker()
            self._start_queued()

    def expect(self, paths: Sequence[str]) -> None:
        """Has idle workers start the lazy patches of files that a process is about to load."""
        for path in paths:
            with suppress(OSError):
                status = os.stat(path)
                if not self._is_stored(stat_key(status)):
                    self._expected.append((status.st_size + _BYTES_PER_FILE, path))
        self._expected.sort()
        self._start_queued()

    def keep(self, file: int, identity: str) -> None:
        """Holds on to a file and to its lazy patch in the cache, which a process is using."""
        # Removing or renaming the file since has changed the last part, which is a time.
        inode, _, changed = identity.rpartition("-")
        if inode != stat_key(os.fstat(file)).rpartition("-")[0] or not changed.isalnum():
            return
        names = identity, _path_of(file).removesuffix(" (deleted)")
        if self.cache and names not in self._kept and len(self._kept) < _MOST_KEPT:
            with suppress(OSError):
                patch = os.open(self.cache.prefix + names[0] + LAZY_SUFFIX, os.O_RDWR)
                self._kept[names] = [os.dup(file), patch]
            self._hand_over_kept()

    def tick(self) -> None:
        if self.queue and not self._pool.lazy:
            if self.queue.has_request():
                self._add_lazy_worker()
            elif self._kept and time.monotonic() - self._created > _HOLD_AFTER_SECONDS:
                self.queue.hold()

    def advance(self, fd: int) -> None:
        worker = self.workers[fd]
        job, answer = worker.job, worker.read()
        if answer is None:
            self._lose(worker)
        elif answer[0] is Message.UNSTORED and self.cache:
            self.cache_problem = CacheUnusable(self.cache.root, answer[1])
        elif answer[0] is Message.STOPPED:
            path, _, reason = answer[1].partition("\0")
            self.failures[path] = reason
        elif job and answer[0] in (Message.DONE, Message.REFUSED, Message.FAILED):
            self._finish(worker, job, *answer)
        self._start_queued()

    def close(self) -> None:
        if self.queue:
            self.queue.refuse_requests()
        self._pool.close()
        kept = (fd for files in self._kept.values() for fd in files)
        for fd in (*self._uncached.values(), *(queued.file for queued in self._queued), *kept):
            if fd is not None:
                os.close(fd)
        self._uncached, self._queued, self._waiting, self._expected = {}, [], {}, []
        self.queue, self._kept = None, {}

    def _job(self, file: int, lazy: bool) -> PatchJob:
        identity, path = stat_key(os.fstat(file)), _path_of(file)
        key = identity + debug_key(path, self.variant)
        if is_skipped_module(path, self._skipped):
            # Never under the name that the runtime looks for, where it would shadow a full patch.
            return PatchJob(path, f"skipped-{key}", SKIPPED_BY_USER, None)
        return PatchJob(path, key, None, identity if lazy else None)

    def _cached(self, job: PatchJob) -> int | None:
        if self.cache is None or (patch := self.cache.open(job.key)) is None:
            return None
        if self.cache.executable:
            return patch
        with open(patch, "rb") as file:
            return in_memory([file.read()])

    def _is_stored(self, identity: str) -> bool:
        cache = self.cache
        return cache is not None and (cache.has(identity) or cache.has(identity + LAZY_SUFFIX))

    def _serves_others(self) -> bool:
        """Whether processes other than the last to ask are waiting for lazy patches."""
        waiting = sum(len(each) for job, each in self._waiting.items() if job.identity)
        return waiting > 1 or (self.queue is not None and self.queue.is_busy())

    def _add_lazy_worker(self) -> None:
        if not self.queue or not self._pool.can_grow():
            return
        try:
            self._pool.grow()
        except OSError as error:
            if not self._pool.lazy:
                self._end_lazy_patching(f"the patcher could not be started ({error.strerror})")
        else:
            self.queue.hold()
            self._hand_over_kept()

    def _hand_over_kept(self) -> None:
        for names in list(self._kept) if self.queue and self._pool.lazy else ():
            owner = self._pool.owner_of(names[0])
            if not owner.job:  # it reads nothing during one, and its socket could fill up
                files = self._kept.pop(names)
                owner.tell(Message.KEEP, names, files)
                for fd in files:
                    os.close(fd)

    def _end_lazy_patching(self, reason: str) -> None:
        if self.queue:
            self.queue.refuse_requests()
        self.queue = None
        self.crash = self.crash or f"checking failed: {reason}"

    def _worker_for(self, job: PatchJob) -> WorkerHandle | None:
        """None if it must wait. Raises OSError."""
        if job.identity and not self._pool.lazy:
            self._add_lazy_worker()
        if job.identity and self.queue:
            return self._pool.for_lazy_patch(job)
        return self._pool.for_whole_patch()

    def _start_queued(self) -> None:
        self._hand_over_kept()
        for queued in list(self._queued):
            self._try_to_start(queued)
        while self._expected and self.queue and self._pool.idle():
            self._start_expected(self._expected.pop()[1])
        largest = self._expected[-_WORTH_A_WORKER // _BYTES_PER_FILE :]
        if sum(cost for cost, _ in largest) > _WORTH_A_WORKER:
            self._add_lazy_worker()

    def _start_expected(self, path: str) -> None:
        with suppress(OSError), open(path, "rb") as file:
            job = self._job(file.fileno(), lazy=True)
            is_new = job not in self._waiting and job not in self._uncached
            if job.identity and is_new and not self._is_stored(job.identity):
                self._queued.append(_Queued(job, os.dup(file.fileno())))
                self._waiting[job] = []
                self._try_to_start(self._queued[-1])

    def _try_to_start(self, queued: _Queued) -> None:
        job, file = queued
        try:
            if (worker := self._worker_for(job)) is None:
                return
            worker.start(job, file)
            verbose.say(f"process {worker.pid} is patching {job.path} ({self.variant.name})")
        except OSError as error:
            reason = f"the patcher could not be started ({error.strerror})"
            self._fail(job, reason, own_fault=True)
        self._queued.remove(queued)
        os.close(file)

    def _finish(
        self, worker: WorkerHandle, job: PatchJob, outcome: Message, text: str, files: list[int]
    ) -> None:
        verbose.say(f"patching {job.path}: {text or 'done'}")
        worker.job = None
        is_bloated = time.monotonic() - worker.started > _LONG_JOB_SECONDS
        if is_bloated and worker.number is None:
            self._pool.remove(worker)
        if not files:
            self._fail(job, text, own_fault=outcome is not Message.REFUSED)
            return
        self._deliver(job, files[0])
        if self.cache_problem:
            self._uncached[job] = files[0]
        else:
            os.close(files[0])

    def _lose(self, worker: WorkerHandle) -> None:
        job = worker.job
        self._pool.remove(worker)
        if job:
            self._fail(job, worker.last_words, own_fault=True)
        if worker in self._pool.lazy:
            self._end_lazy_patching(worker.last_words)

    def _fail(self, job: PatchJob, reason: str, *, own_fault: bool) -> None:
        if own_fault and not self.crash:
            self.crash = f"checking failed: {job.path} got no checks: {reason}"
        self.failures[job.path] = reason
        self._uncached[job] = None
        self._deliver(job, None)

    def _deliver(self, job: PatchJob, patch: int | None) -> None:
        for deliver in self._waiting.pop(job):
            deliver(patch)
