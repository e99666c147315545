"""Attaches to a running process, reports its errors, and detaches."""

import contextlib
import os
import signal
import time
from collections.abc import Callable

from adidbg.abi.inject import InjectRequest, Outcome, Task
from adidbg.abi.state import StateFlag
from adidbg.config import Config
from adidbg.errors import AdidbgError, as_failure
from adidbg.heap.state import HeapState
from adidbg.model import Crash, Exit, HeapError, Report
from adidbg.process import procfs
from adidbg.process.inject import send_request
from adidbg.process.preflight import examine_running
from adidbg.process.ptrace import ProcessMemory
from adidbg.process.runtime_image import AttachInfo, preload_linkage, request_in
from adidbg.report import warnings
from adidbg.report.build import build_report
from adidbg.report.collector import Collector
from adidbg.report.writer import ReportWriter
from adidbg.session.session import RunSession

_TICK_SECONDS = 0.05
_POLL_SECONDS = 0.002
_DETACH_SECONDS = 30


def _last_request(pid: int) -> InjectRequest | None:
    """The last request, if it was sent to this very process."""
    with contextlib.closing(ProcessMemory(pid)) as memory:
        request = request_in(memory)
    return request if request and request.monitored == pid else None


def _command_of(pid: int) -> bytes:
    """Empty if it has ended."""
    with contextlib.suppress(AdidbgError):
        return procfs.read_proc(pid, "cmdline")
    return b""


def _is_monitor(monitor: int) -> bool:
    return b"attach" in _command_of(monitor).split(b"\0")


def _require_unfiltered(pid: int) -> None:
    theirs, ours = procfs.status(pid), procfs.status(os.getpid())
    if any(int(theirs.get(n, 0)) > int(ours.get(n, 0)) for n in ("Seccomp", "Seccomp_filters")):
        raise AdidbgError(
            f"process {pid} has a seccomp filter, which may kill it for the runtime's system calls",
            "add --ignore-seccomp to take that risk",
        )


def _require_same_engine(pid: int, config: Config) -> None:
    """A process keeps the patches of its first attach."""
    with contextlib.closing(ProcessMemory(pid)) as memory:
        heap = HeapState.open(memory) if request_in(memory) else None
    if heap and bool(heap.header.flags & StateFlag.GUARD) != config.guards:
        engine = "inline" if config.guards else "guard"
        raise AdidbgError(f"process {pid} keeps its first engine", f"give --engine {engine}")


def require_attachable(pid: int, config: Config, *, ignore_seccomp: bool) -> None:
    examine_running(pid)
    if "shstk" in procfs.status(pid).get("x86_Thread_features", ""):
        raise AdidbgError(
            f"process {pid} has a shadow stack, under which patched code cannot run",
            "start it without SHSTK in GLIBC_TUNABLES",
        )
    _require_same_engine(pid, config)
    request = _last_request(pid)
    if request and request.task == Task.START:
        raise AdidbgError(
            f"process {pid} has been checked since it started", "see that adidbg's report"
        )
    if request and request.task == Task.ATTACH and _is_monitor(request.monitor):
        raise AdidbgError(f"process {pid} is being checked already", f"`adidbg detach {pid}` first")
    if not ignore_seccomp:
        _require_unfiltered(pid)


class AttachMonitor:
    """Serves one process from its attach until its detach, its exec or its end."""

    def __init__(self, pid: int, session: RunSession, reports: ReportWriter) -> None:
        self._pid = pid
        self._session = session
        self._reports = reports
        self._collector = Collector(session.config)
        self._memory: ProcessMemory | None = None
        self._asked_to_end = False

    def attach(self, still_wanted: Callable[[], bool]) -> None:
        """The process is held only for as long as it takes to put ready patches in."""
        self._prepare(still_wanted)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        session = self._session
        start = AttachInfo(
            session.runtime, session.settings(), os.getpid(), session.supply.variant.gs
        )
        self._memory = send_request(self._pid, Task.ATTACH, start)
        while (request := request_in(self._memory)) and request.outcome == Outcome.PENDING:
            session.serve(_POLL_SECONDS)
        session.clear_progress()
        self._read_records()
        if request is None:
            raise AdidbgError(f"process {self._pid} ended as adidbg attached", "start it again")
        if request.outcome != Outcome.DONE:
            pid = next(iter(self._collector.pids), self._pid)
            why = warnings.failure(self._collector, pid, Exit(0, None), session.supply.failures)
            raise AdidbgError(why or "nothing was checked", "the process runs on unharmed")
        if failure := self.report().failure:
            self._give_up()
            raise AdidbgError(failure, "the process runs on unharmed")

    def watch(self) -> None:
        failure = None
        try:
            self._watch()
        except Exception as error:
            failure = f"checking failed: {as_failure(error)}"
            self._give_up()
        report = self.report()
        self._reports.finish(report._replace(failure=failure or report.failure))

    def _give_up(self) -> None:
        self._session.stop_serving()
        with contextlib.suppress(AdidbgError):
            send_request(self._pid, Task.DETACH).close()

    def _watch(self) -> None:
        assert self._memory
        while (request := request_in(self._memory)) and not self._is_over(request):
            self._session.serve(_TICK_SECONDS)
            if self._read_records():
                # A full disk must not end the watch. The next error tries again.
                with contextlib.suppress(AdidbgError):
                    self._reports.write_documents(self.report())
            if self._asked_to_end:
                self._asked_to_end = False
                with contextlib.suppress(AdidbgError):
                    send_request(self._pid, Task.DETACH).close()
        self._read_records(last=True)

    def report(self) -> Report:
        report = build_report(self._collector, self._session.supply.failures, self._environment())
        return report._replace(
            failure=self._session.supply.crash or report.failure,
            coverage=report.coverage._replace(processes=1),
            notes=("blocks from before the attach, mismatches (FMM) and children go unchecked",),
        )

    def _environment(self) -> dict[str, str]:
        found = {"PYTHONMALLOC": "pymalloc"}
        with contextlib.suppress(AdidbgError):
            variables = os.fsdecode(procfs.read_proc(self._pid, "environ")).split("\0")
            found |= {name: value for name, _, value in (v.partition("=") for v in variables)}
        return found

    def _is_over(self, request: InjectRequest) -> bool:
        if request.task == Task.DETACH:
            return request.outcome == Outcome.DONE
        return request.monitor != os.getpid()

    def _on_signal(self, *_: object) -> None:
        self._asked_to_end = True

    def _read_records(self, *, last: bool = False) -> bool:
        """Returns whether there was a new error or crash."""
        events: list[HeapError | Crash] = []
        while batch := self._session.records.read():
            events += self._collector.feed(batch)
        if last:
            events += self._collector.feed(self._session.records.finish())
        for event in events:
            self._reports.write_event(event, False)
        return bool(events)

    def _prepare(self, still_wanted: Callable[[], bool]) -> None:
        session, pid = self._session, self._pid
        loader = procfs.auxiliary_vector(pid).get(procfs.AT_BASE)
        for path, first in procfs.loaded_files(pid, procfs.mappings(pid)).items():
            if first.start != loader:
                with contextlib.suppress(OSError), open(path, "rb") as file:
                    session.supply.request(file.fileno(), lambda _patch: None)
        preload_linkage(pid)
        while session.supply.busy and still_wanted():
            session.serve(_TICK_SECONDS)
        if not still_wanted():
            raise AdidbgError("the attach was given up", "try again")


def detach(pid: int) -> bool:
    """Returns when checks are off, and says whether its errors were still being read."""
    request = _last_request(pid)
    if request is None or request.task == Task.START or _is_detached(request):
        raise AdidbgError(f"adidbg is not attached to process {pid}", "check the pid")
    monitor = request.monitor
    was_monitored = bool(_command_of(monitor))  # by a debugger, after `adi start`
    deadline = time.monotonic() + _DETACH_SECONDS
    with contextlib.closing(send_request(pid, Task.DETACH)) as memory:
        while ((now := request_in(memory)) and not _is_detached(now)) or _is_monitor(monitor):
            if time.monotonic() > deadline:
                raise AdidbgError(
                    f"the detach from process {pid} has not finished",
                    f"see that neither it nor adidbg's process {monitor} is suspended",
                )
            time.sleep(_POLL_SECONDS)
    return was_monitored


def _is_detached(request: InjectRequest) -> bool:
    return request.task == Task.DETACH and request.outcome == Outcome.DONE
