"""Everything outside a process that checking it needs: a run folder, patches and settings."""

import contextlib
import os
import socket
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from adidbg.abi.journal import JOURNAL_NAME
from adidbg.abi.launch import SETTINGS_VARIABLE, Option, Settings
from adidbg.abi.layout import pack
from adidbg.drivers.progress import Progress
from adidbg.errors import AdidbgError
from adidbg.patch.server import Server
from adidbg.patch.supply import Supply
from adidbg.patch.variant import Checks, Variant, fast_pext
from adidbg.paths import runtime_library

_READ_SIZE = 1 << 22
DEBUGGERS = ("gdb", "lldb")
_FORESIGHT_SECONDS = 0.3  # a quicker patch is not worth a search for libraries


class Tuning(NamedTuple):
    """The user's choices about checking, whoever starts the program."""

    checks: Checks = Checks.ALL
    frames: int = 24
    history: int = 0  # the runtime chooses
    quarantine: int = 16 << 20
    seed: int = 0
    children: bool = True
    quiet: bool = False
    zerofill: bool = False
    leaks: bool = False
    only: Sequence[str] = ()  # globs of programs
    skip_modules: Sequence[str] = ()  # globs
    suppressions: Sequence[str] = ()  # paths
    max_errors: int = 0  # no limit
    engine: str = "inline"
    guard_side: str = "after"
    track: str = "runtime"
    on_error: str = "continue"  # or "abort", "dump", or one of DEBUGGERS
    dump: str | None = None  # where the core of the first error goes

    @property
    def asks_verdicts(self) -> bool:
        return self.on_error != "continue" or self.dump is not None

    @property
    def guards(self) -> bool:
        return self.engine == "guard"

    @property
    def needs_debugger(self) -> str | None:
        """The option that does, if any."""
        if self.engine in ("step", "watch"):
            return f"--engine {self.engine}"
        return "--track breakpoints" if self.track == "breakpoints" else None

    def variant(self, *, debugger: bool = False) -> Variant:
        return Variant(
            linked=not (debugger or self.needs_debugger or self.on_error in DEBUGGERS),
            pext=fast_pext(),
            checks=self.checks if self.engine == "inline" else Checks.HEAP,
        )

    def settings(self, link: Settings, folder: str, prefix: str) -> str:
        """The value of the runtime's variable. `link` has the fields that are not choices."""
        options = link.options | (Option.ZEROFILL if self.zerofill else 0)
        options |= Option.LEAKS if self.leaks else 0
        options |= Option.VERDICTS if self.asks_verdicts else 0
        if self.needs_debugger:
            options |= Option.DRIVEN
        if self.guards:
            options |= Option.GUARD | (Option.GUARD_BEFORE if self.guard_side == "before" else 0)
        settings = link._replace(
            options=options | (Option.WRITES_ONLY if self.checks is Checks.WRITES else 0),
            frames=self.frames,
            history=self.history,
            quarantine=self.quarantine,
            seed=self.seed,
        )
        only = "".join(f"{glob}\n" for glob in self.only)
        return (pack(settings) + os.fsencode(f"{folder}\0{prefix}\0{only}\0")).hex()


def checked_environment(base: Mapping[str, str], runtime: str, settings: str) -> dict[str, str]:
    """The variables to add to `base` so that a program is checked."""
    # Under another adidbg, two runtimes would fight over the same addresses.
    others = [
        entry
        for entry in base.get("LD_AUDIT", "").split(":")
        if entry and os.path.basename(entry) != os.path.basename(runtime)
    ]
    return {
        "LD_AUDIT": ":".join([runtime, *others]),
        SETTINGS_VARIABLE: settings,
        # Always, since any child may turn out to be CPython, whose pools would hide its blocks.
        "PYTHONMALLOC": base.get("PYTHONMALLOC") or "malloc",
    }


def _make_folder() -> str:
    problem = None
    for parent in filter(None, (os.environ.get("TMPDIR"), "/tmp", "/dev/shm")):
        folder = os.path.join(os.path.abspath(parent), f"adidbg-{os.urandom(8).hex()}")
        if ":" in folder:  # it may have to hold a link that LD_AUDIT names
            continue
        try:
            os.mkdir(folder, 0o700)
        except OSError as error:
            problem = problem or f"{parent}: {error.strerror}"
        else:
            return folder
    raise AdidbgError(
        f"there is nowhere to keep this run's records ({problem})",
        "set TMPDIR to a folder that you can write to",
    )


def _follow(connection: socket.socket, thread: int) -> None:
    from adidbg.drivers.follow import follow_client

    follow_client(connection, thread)


class Session:
    """Call `serve` in a loop for as long as checked processes run."""

    def __init__(self, tuning: Tuning, *, debugger: bool = False) -> None:
        self.tuning = tuning
        self.runtime = runtime_library()
        self._options = Option.DEBUGGER if debugger else Option(0)
        self._progress = None if tuning.quiet else Progress()
        self._unwritten = b""
        self._foreseen: set[str] = set()
        with contextlib.ExitStack() as cleanup:
            self.folder = _make_folder()
            cleanup.callback(self._remove_folder)
            self.journal = os.path.join(self.folder, JOURNAL_NAME)
            self._reader = os.open(self.journal, os.O_RDONLY | os.O_CREAT, 0o600)
            cleanup.callback(os.close, self._reader)
            if ":" in self.runtime or "$" in self.runtime:  # LD_AUDIT can quote neither
                link = os.path.join(self.folder, os.path.basename(self.runtime))
                os.symlink(self.runtime, link)
                self.runtime = link
            self.supply = Supply(tuning.variant(debugger=debugger), tuning.skip_modules)
            cleanup.callback(self.supply.close)
            self._server = Server(self.supply, self._append, _follow)
            self.questions = self._server.questions
            if tuning.leaks:
                from adidbg.drivers.farewell import LeakSearch

                self._server.search_leaks = LeakSearch().records
            cleanup.callback(self._server.close)
            cleanup.callback(self.clear_progress)
            self._cleanup = cleanup.pop_all()

    def want(self, path: str) -> None:
        """Has a file checked whatever its size, because the user named it."""
        with contextlib.suppress(OSError):
            self.supply.want(os.stat(path))

    def settings(self, only_pid: int = 0) -> str:
        """The value of the runtime's variable."""
        link = Settings(
            options=self._options,
            only_pid=only_pid,
            uid=os.geteuid(),
            socket=self._server.name,
            token=self._server.token,
        )
        return self.tuning.settings(link, self.folder, self.supply.prefix)

    def environment(self, base: Mapping[str, str], only_pid: int = 0) -> dict[str, str]:
        """The variables to add to `base`."""
        return checked_environment(base, self.runtime, self.settings(only_pid))

    def serve(self, timeout: float, also: Iterable[int] = ()) -> None:
        """Answers requests. Returns after any, at the timeout, or when one of `also` is ready."""
        self._server.serve(timeout, also)
        if self.supply.builds:
            self._foresee()
        if self._progress:
            self._progress.show(self.supply.builds.values())

    def read_journal(self) -> bytes:
        """Some of what was appended since the last call; nothing only if there is no more."""
        data = os.read(self._reader, _READ_SIZE)
        if not data:
            data, self._unwritten = self._unwritten, b""
        return data

    def clear_progress(self) -> None:
        if self._progress:
            self._progress.clear()

    def close(self) -> None:
        self._cleanup.close()

    def _foresee(self) -> None:
        """Starts on a slow module's libraries, for which the loader would ask only afterwards."""
        for build in list(self.supply.builds.values()):
            path = build.order.path
            if path in self._foreseen or time.monotonic() - build.started < _FORESIGHT_SECONDS:
                continue
            from adidbg.drivers.libraries import needed_libraries

            self._foreseen.add(path)
            with contextlib.suppress(AdidbgError, OSError):  # the loader may know better
                for library in needed_libraries(path).paths[1:]:
                    self._foreseen.add(os.path.realpath(library))
                    with open(library, "rb") as file:
                        self.supply.request(file.fileno(), lambda _patch: None)

    def _append(self, records: bytes) -> None:
        try:
            # Not created: if the program has removed the journal, a new one would go unread.
            with open(os.open(self.journal, os.O_WRONLY | os.O_APPEND), "wb", buffering=0) as file:
                written = file.write(records)
        except OSError:
            written = 0
        if written != len(records):
            self._unwritten += records

    def _remove_folder(self) -> None:
        with contextlib.suppress(OSError):
            for entry in os.scandir(self.folder):
                os.unlink(entry.path)
            os.rmdir(self.folder)
