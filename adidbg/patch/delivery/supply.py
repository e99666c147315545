"""Gets each file's patch, from the cache or from a worker, without blocking."""

import os

from adidbg.lean import Callable, NamedTuple, Sequence
from adidbg.patch.delivery.cache import Cache, CacheUnusable, cache_folder, debug_key, stat_key
from adidbg.patch.delivery.jobs import PatchJob, WorkerHandle
from adidbg.patch.delivery.policy import SKIPPED_BY_USER, is_skipped_module, skip_reason
from adidbg.patch.variant import Variant
from adidbg.verbose import verbose

# Is lent a descriptor of the patch, or None if there is none.
Delivery = Callable[[int | None], None]


class _Queued(NamedTuple):
    job: PatchJob
    file: int


def _in_memory(fd: int) -> int:
    copy = os.memfd_create("adidbg-patch")
    with open(fd, "rb") as source, open(copy, "wb", closefd=False) as target:
        target.write(source.read())
    return copy


class PatchSupply:
    """Its owner polls the keys of `builds`, and calls `advance` with each that is readable."""

    def __init__(self, variant: Variant, skipped: Sequence[str] = ()) -> None:
        self._skipped = skipped  # globs
        self.variant = variant
        self.builds: dict[int, WorkerHandle] = {}
        self.failures: dict[str, str] = {}  # by path
        self.crash: str | None = None  # the first of them that is adidbg's own fault
        self.cache_problem: CacheUnusable | None = None
        self.cache: Cache | None = None
        try:
            self.cache = Cache(cache_folder(), variant)
        except CacheUnusable as problem:
            self.cache_problem = problem
        self._wanted: set[tuple[int, int]] = set()
        self._waiting: dict[str, list[Delivery]] = {}
        self._queue: list[_Queued] = []
        self._uncached: dict[str, int | None] = {}
        self._most_builds = max(2, len(os.sched_getaffinity(0)))

    @property
    def prefix(self) -> str:
        """Where the runtime may help itself; empty if it must always ask."""
        # A full patch that the runtime found for itself would override a skip.
        cache = None if self._skipped else self.cache
        return cache.prefix if cache and cache.executable and self.variant.function_copies else ""

    def want(self, status: os.stat_result) -> None:
        """Exempts a file from the size policy, because the user named it."""
        self._wanted.add((status.st_dev, status.st_ino))

    def request(self, file: int, deliver: Delivery) -> None:
        """Calls `deliver` now or later. The caller keeps `file`."""
        job = self._job(file)
        if job.key in self._waiting:
            self._waiting[job.key].append(deliver)
        elif job.key in self._uncached:
            deliver(self._uncached[job.key])
        elif (patch := self._cached(job.key)) is not None:
            verbose.say(f"the patch of {job.path} is in the cache")
            deliver(patch)
            os.close(patch)
        else:
            self._queue.append(_Queued(job, os.dup(file)))
            self._waiting[job.key] = [deliver]
            self._start_queued()

    def advance(self, pipe: int) -> None:
        build = self.builds[pipe]
        if build.read():
            return
        del self.builds[pipe]
        build.close()
        verbose.say(f"patching {build.job.path}: {'done' if build.done else build.failure}")
        if build.unstored and self.cache:
            self.cache_problem = CacheUnusable(self.cache.root, build.unstored)
        if not build.done:
            os.close(build.patch)
            self._fail(build.job, build.failure, own_fault=not build.refused)
        elif (patch := self._cached(build.job.key)) is not None:
            os.close(build.patch)
            self._deliver(build.job, patch)
            os.close(patch)
        else:
            self._uncached[build.job.key] = build.patch
            self._deliver(build.job, build.patch)
        self._start_queued()

    def close(self) -> None:
        for build in self.builds.values():
            build.close()
            os.close(build.patch)
        for fd in (*self._uncached.values(), *(queued.file for queued in self._queue)):
            if fd is not None:
                os.close(fd)
        self.builds, self._uncached, self._queue, self._waiting = {}, {}, [], {}

    def _job(self, file: int) -> PatchJob:
        status = os.fstat(file)
        path = os.readlink(f"/proc/self/fd/{file}")
        cache = self.cache
        key = stat_key(status) + debug_key(path, self.variant)
        skip = skip_reason(path, file)
        if skip and (
            (status.st_dev, status.st_ino) in self._wanted
            or (cache and (cache.was_prepared(status) or os.path.exists(cache.prefix + key)))
        ):
            skip = None
        if is_skipped_module(path, self._skipped):
            skip, key = SKIPPED_BY_USER, f"unwanted-{key}"
        elif skip:
            # Never under the name that the runtime looks for, where it would shadow a full patch.
            key = f"skipped-{key}"
        root, version = (cache.root, cache.version) if cache else (None, None)
        function_copies, pext, checks, poisoned = self.variant
        variant = (function_copies, pext, checks.value, poisoned)
        return PatchJob(path, key, variant, skip, root, version)

    def _cached(self, key: str) -> int | None:
        if self.cache is None or (patch := self.cache.open(key)) is None:
            return None
        return patch if self.cache.executable else _in_memory(patch)

    def _start_queued(self) -> None:
        while self._queue and len(self.builds) < self._most_builds:
            job, file = self._queue.pop(0)
            try:
                build = WorkerHandle(job, file)
                self.builds[build.pipe] = build
                verbose.say(f"process {build.pid} is patching {job.path} ({self.variant.name})")
            except OSError as error:
                self._fail(
                    job, f"the patcher could not be started ({error.strerror})", own_fault=True
                )
            finally:
                os.close(file)

    def _fail(self, job: PatchJob, reason: str, *, own_fault: bool) -> None:
        if own_fault and not self.crash:
            self.crash = f"checking failed: {job.path} got no checks: {reason}"
        self.failures[job.path] = reason
        self._uncached[job.key] = None
        self._deliver(job, None)

    def _deliver(self, job: PatchJob, patch: int | None) -> None:
        for deliver in self._waiting.pop(job.key):
            deliver(patch)
