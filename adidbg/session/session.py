"""Sets up what checked processes need from outside: a run directory, a socket and patches."""

import os
import time

from adidbg.abi.journal import JOURNAL_NAME
from adidbg.abi.launch import OptionFlag, Settings
from adidbg.abi.spool import SPOOL_NAME
from adidbg.config import Config, checked_environment
from adidbg.errors import AdidbgError
from adidbg.lean import ExitStack, Iterable, Mapping, suppress
from adidbg.patch.delivery.queue import PatchQueue
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.paths import emulated_runtime, runtime_library
from adidbg.report.journal_reader import JournalReader
from adidbg.report.spool import Waiters, fill_spool, set_header_field
from adidbg.session.progress import Progress
from adidbg.session.server import Server

# A quicker patch is not worth a search for libraries.
_PREFETCH_SECONDS = 0.3
_LAZY_PREFETCH_SECONDS = 0.04
_UNQUOTABLE = frozenset(":$,")  # in LD_AUDIT; the last as qemu's -E takes it


def _is_full(directory: str) -> bool:
    try:
        status = os.statvfs(directory)
    except OSError:
        return False
    return status.f_blocks > 0 and status.f_bavail == 0  # a tmpfs without a limit has no blocks


def _remove_directory(directory: str) -> None:
    with suppress(OSError):
        for entry in os.scandir(directory):
            os.unlink(entry.path)
        os.rmdir(directory)


def _make_directory() -> str:
    """Makes the run directory, with an empty journal and an empty spool."""
    problem = None
    parents = filter(None, (os.environ.get("TMPDIR"), "/tmp", "/dev/shm"))
    for parent in sorted(parents, key=_is_full):
        directory = os.path.join(os.path.abspath(parent), f"adidbg-{os.urandom(8).hex()}")
        if not _UNQUOTABLE.isdisjoint(directory):  # it may have to hold a link that LD_AUDIT names
            continue
        try:
            os.mkdir(directory, 0o700)
            for name in (JOURNAL_NAME, SPOOL_NAME):
                os.close(os.open(os.path.join(directory, name), os.O_CREAT, 0o600))
        except OSError as error:
            _remove_directory(directory)
            problem = problem or f"{parent}: {error.strerror}"
        else:
            return directory
    raise AdidbgError(
        f"there is nowhere to keep this run's records ({problem})",
        "set TMPDIR to a directory that you can write to, and that has room",
    )


class RunSession:
    """Call `serve` in a loop for as long as checked processes run."""

    def __init__(
        self, config: Config, *, debugger: bool = False, lazy: bool = False, in_place: bool = False
    ) -> None:
        """With `in_place`, threads wait at their errors until `waiters` are answered."""
        self.config = config
        self.runtime = emulated_runtime() if config.emulator else runtime_library()
        self._options = OptionFlag.DEBUGGER if debugger else OptionFlag(0)
        self._progress = None if config.quiet else Progress()
        self._debugger = debugger
        self._torn = 0  # bytes of records that were written only in part
        self._prefetched: set[str] = set()
        with ExitStack() as cleanup:
            self.directory = _make_directory()
            cleanup.callback(_remove_directory, self.directory)
            self._journal = os.open(f"{self.directory}/{JOURNAL_NAME}", os.O_WRONLY | os.O_APPEND)
            cleanup.callback(os.close, self._journal)
            self._spool = os.open(f"{self.directory}/{SPOOL_NAME}", os.O_RDWR)
            cleanup.callback(os.close, self._spool)
            fill_spool(self._spool)
            self.waiters = Waiters(self._spool, wanted=in_place)
            cleanup.callback(self.waiters.close)
            if in_place:
                self._options |= OptionFlag.AWAIT_REPORTS
            self.records = JournalReader(self.directory)
            cleanup.callback(self.records.close)
            libraries, name = os.path.split(self.runtime)
            if not _UNQUOTABLE.isdisjoint(libraries):
                os.symlink(libraries, f"{self.directory}/lib")
                self.runtime = f"{self.directory}/lib/{name}"
            variant, queue = config.variant(debugger=debugger), None
            if lazy and variant.can_be_lazy and not config.is_arm:
                with suppress(OSError):  # then patches are made whole
                    queue = PatchQueue(self.directory)
                    cleanup.callback(queue.close)
                    self._options |= OptionFlag.LAZY
            self.supply = PatchSupply(variant, config.skip_modules, queue)
            cleanup.callback(self.supply.close)
            search_leaks = None
            if config.leaks:
                from adidbg.session.leak_search import LeakSearch

                search_leaks = LeakSearch(config).records
            uninit = None
            if config.uninit:
                from adidbg.uninit.service import UninitService

                uninit = UninitService(config).answer
            self._server = Server(
                self.supply, self._append, self._spool, search_leaks, uninit, not config.is_arm
            )
            self.action_requests = self._server.action_requests
            cleanup.callback(self._server.close)
            cleanup.callback(self.clear_progress)
            self._cleanup = cleanup.pop_all()

    def settings(self, only_pid: int = 0, launched_pid: int = 0) -> str:
        """The value of the runtime's variable."""
        base = Settings(
            options=self._options,
            only_pid=only_pid,
            launched_pid=launched_pid,
            uid=os.geteuid(),
            socket=self._server.name,
            token=self._server.token,
        )
        return self.config.settings(base, self.directory, self.supply.prefix)

    def environment(
        self, base: Mapping[str, str], only_pid: int = 0, launched_pid: int = 0
    ) -> dict[str, str]:
        """The variables to add to `base`."""
        return checked_environment(base, self.runtime, self.settings(only_pid, launched_pid))

    def serve(self, timeout: float, also: Iterable[int] = ()) -> None:
        """Answers requests. Returns after any, at the timeout, or when one of `also` is ready."""
        self._server.serve(timeout, also)
        self._prefetch_libraries()
        if self._progress:
            self._progress.show(self.supply.busy)

    def clear_progress(self) -> None:
        if self._progress:
            self._progress.clear()

    def stop_serving(self) -> None:
        """Lets every process that waits for an answer go on without one."""
        self.action_requests.clear()
        self.waiters.close()
        self._server.close()
        self.supply.close()

    def close(self) -> None:
        self._cleanup.close()

    def _prefetch_libraries(self) -> None:
        """Starts on a slow module's libraries, for which the loader would ask only afterwards."""
        for worker in self.supply.busy:
            job = worker.job
            if not job or job.path in self._prefetched:
                continue
            wait = _LAZY_PREFETCH_SECONDS if job.identity else _PREFETCH_SECONDS
            if time.monotonic() - worker.started < wait:
                continue
            from adidbg.elf.needed import needed_libraries

            self._prefetched.add(job.path)
            with suppress(AdidbgError, OSError):  # the loader may know better
                libraries = needed_libraries(job.path, self.config.sysroot).paths[1:]
                self._prefetched.update(map(os.path.realpath, libraries))
                if job.identity:
                    self.supply.expect(libraries)
                for library in () if job.identity else libraries:
                    with open(library, "rb") as file:
                        self.supply.request(file.fileno(), lambda _patch: None)

    def _append(self, records: bytes) -> bool:
        """Adds records to the journal, and returns whether they will be read."""
        with suppress(OSError):
            written = os.write(self._journal, records)
            if written == len(records):
                set_header_field(self._spool, "served_end", os.lseek(self._journal, 0, os.SEEK_CUR))
                return True
            self._torn += written
            set_header_field(self._spool, "served_torn", self._torn)
        if self._debugger:  # which has a reader of its own, in another process
            return False
        self.records.add(records)
        return True
