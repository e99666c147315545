"""Drives a headless gdb for `adidbg run`, for the engines that need a debugger.

gdb does not start the program. It attaches to adidbg's own child just before that executes it, so
the program's streams, terminal, signals and exit status are what they are in any other run.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterator
from typing import Any

from pygdbmi.gdbmiparser import parse_response

from adidbg.bootstrap import gdb_command
from adidbg.config import Config
from adidbg.errors import STATUS_FAILED, AdidbgError, as_failure
from adidbg.hosts.gdb import OLDEST_GDB
from adidbg.process.ptrace import allow_tracer
from adidbg.progress import show_progress
from adidbg.render.words import printable
from adidbg.run.launcher import original_environment
from adidbg.session.failures import FAILED
from adidbg.verbose import verbose

_PROGRESS = "adidbg: progress: "
_WARNING = "adidbg: warning: "
_FAILURE = f"adidbg: {FAILED}"
_UNCAUGHT = "Python Exception"  # gdb's words for one that no guard caught
_EXIT_SECONDS = 5
_SETTINGS = (
    "set confirm off",
    "maint set internal-error corefile no",  # gdb 13 can fail an assertion as SIGTERM ends it
    "set auto-load off",
    "set debug-file-directory",
    "set print thread-events off",
    "set auto-solib-add off",  # until it has attached: these are still Python's libraries
    "handle all nostop noprint pass",
    "handle SIGINT nostop noprint pass",
)


def _refuse_second_tracer(config: Config, static: bool) -> None:
    other = None
    if static:
        other = "a static program"
    elif config.guards:
        other = "--engine guard"
    elif config.on_error not in ("continue", "abort", "exit"):
        other = f"--on-error {config.on_error}"
    if other:
        raise AdidbgError(
            f"{config.needs_debugger} and {other} would both have to trace the process",
            "use `adidbg gdb`, or the default engine and tracking",
        )


class HeadlessGdb:
    """Made before the program's process is, which must call `wait_for_gdb` before its exec."""

    def __init__(self, config: Config, static: bool) -> None:
        _refuse_second_tracer(config, static)
        gdb = shutil.which("gdb")
        if gdb is None:
            raise AdidbgError(
                f"{config.needs_debugger} needs gdb, which is not on the PATH",
                "install it (on Debian: apt install gdb)",
            )
        self.warnings: list[str] = []
        self.failure: str | None = None
        self._quiet = config.quiet
        # The step engine unwinds through the loader, and with --readnever gdb skips .eh_frame too.
        symbols = "-iex=set debug-file-directory" if config.engine == "step" else "--readnever"
        self._process = subprocess.Popen(
            [gdb, "--nx", "--quiet", symbols, "--interpreter=mi3"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if verbose.on else subprocess.DEVNULL,
            env=original_environment() | {"DEBUGINFOD_URLS": ""},
            start_new_session=True,  # Ctrl-C is for the program
        )
        try:
            self._load(config)
        except Exception:
            self.close()
            raise
        self._pids, self._pid_writer = os.pipe()
        self._go, self._go_writer = os.pipe()
        self._thread = threading.Thread(target=self._drive, daemon=True)
        # The launcher's own thread must be the only one that takes signals.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        self._thread.start()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def wait_for_gdb(self) -> None:
        """In the program's process. It ends there if gdb cannot attach."""
        allow_tracer(self._process.pid)
        os.close(self._go_writer)
        os.write(self._pid_writer, b"%d" % os.getpid())
        if not os.read(self._go, 1):
            os._exit(STATUS_FAILED)

    def finish(self) -> None:
        """Once the program has ended, waits for what gdb still has to say."""
        self._thread.join(_EXIT_SECONDS)

    def close(self) -> None:
        self._process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)

    def _load(self, config: Config) -> None:
        version = re.search(r" (\d+)\.\d", self._command("-gdb-version"))
        if version and int(version[1]) < OLDEST_GDB:
            raise AdidbgError(f"gdb {version[1]} is too old", f"install gdb {OLDEST_GDB} or later")
        for setting in _SETTINGS:
            self._command(setting)
        self._command(gdb_command())
        self._command(
            "python from adidbg.hosts.gdb.headless import serve;"
            f" serve({config.engine!a}, {config.track!a}, {_PROGRESS!a}, {verbose.on})"
        )

    def _drive(self) -> None:
        pid = int(os.read(self._pids, 32))
        try:
            self._command(f"-target-attach {pid}")
            self._command("set auto-solib-add on")
            self._command("-exec-continue")
            os.write(self._go_writer, b"\1")
            self._follow()
        except Exception as error:
            self.failure = self.failure or str(as_failure(error))
            # Among breakpoints that nobody answers, it would hang or crash.
            if self._process.poll() is None:
                with contextlib.suppress(AdidbgError):
                    self._command("kill")
        finally:
            os.close(self._go_writer)
            self._show_progress("")

    def _follow(self) -> None:
        for record in self._records():
            details = record["payload"] if isinstance(record["payload"], dict) else {}
            if record["message"] == "thread-group-exited":
                return
            if record["message"] == "stopped":
                # gdb keeps this one signal for itself.
                own_trap = details.get("signal-name") == "SIGTRAP"
                self._command("signal SIGTRAP" if own_trap else "-exec-continue")

    def _command(self, text: str) -> str:
        """Returns what it printed."""
        assert self._process.stdin
        verbose.say(f"to gdb: {text}")
        with contextlib.suppress(OSError):
            os.write(self._process.stdin.fileno(), os.fsencode(f"{text}\n"))
        output = ""
        for record in self._records():
            if record["type"] == "console":
                output += record["payload"]
            elif record["type"] == "result":
                break
        return output

    def _records(self) -> Iterator[dict[str, Any]]:
        assert self._process.stdout
        while line := self._process.stdout.readline():
            record = parse_response(line.decode(errors="replace").rstrip("\n"))
            text = record["payload"].rstrip("\n") if record["type"] in ("console", "log") else ""
            if record["type"] == "log":
                verbose.say(f"from gdb: {text}")
            # Also long after `continue` has been answered, with the program left stopped.
            if record["type"] == "result" and record["message"] == "error":
                reason = " ".join(record["payload"]["msg"].split()).rstrip(".")
                raise AdidbgError(f"gdb failed ({printable(reason)})", "run `adidbg doctor`")
            if text.startswith(_WARNING):
                self.warnings.append(text.removeprefix(_WARNING))
            elif text.startswith(_FAILURE):
                self.failure = self.failure or text.removeprefix("adidbg: ")
            elif text.startswith(_UNCAUGHT):
                failure = f"{FAILED}{printable(text)}; {verbose.report_request()}"
                self.failure = self.failure or failure
            elif text.startswith(_PROGRESS):
                self._show_progress(text.removeprefix(_PROGRESS))
            yield record
        raise AdidbgError("gdb ended before the program did", "try the same under `adidbg gdb`")

    def _show_progress(self, text: str) -> None:
        if not self._quiet:
            show_progress(text)
