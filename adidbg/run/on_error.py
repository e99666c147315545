"""Carries out `--on-error` for a process that has made an error and waits for an action."""

import contextlib
import os
import sys
from collections.abc import Callable, Sequence

from adidbg.abi.launch import Action
from adidbg.config import DEBUGGERS, Config
from adidbg.errors import AdidbgError
from adidbg.process.preflight import find_debugger
from adidbg.process.subprocesses import command_for
from adidbg.render.stacks import style
from adidbg.run.launcher import original_environment
from adidbg.session.server import ActionRequest
from adidbg.verbose import verbose

_CONTINUE = {"gdb": ("-q", "-ex", "continue"), "lldb": ("-o", "continue")}


def check_options(config: Config, inputs: Sequence[str]) -> None:
    """Refuses now what could only fail after the program has run to its error."""
    if config.on_error in DEBUGGERS:
        find_debugger(config.on_error)
    if path := config.dump:
        directory = os.path.dirname(os.path.realpath(path))
        exists = os.path.exists(path)
        usable = os.path.isdir(directory) and os.access(directory, os.W_OK | os.X_OK)
        if not usable or (exists and not os.path.isfile(path)):
            raise AdidbgError(
                f"the core cannot be written to {path}",
                "give --dump a file in a directory that exists and that you can write to",
            )
        if exists and any(os.path.samefile(path, each) for each in inputs):
            raise AdidbgError(f"the core would overwrite {path}", "give --dump another file")


def _spawn(module: str, arguments: Sequence[str], output: int | None = None) -> int:
    """The launcher's own thread reaps every child, so nothing here waits for one."""
    return os.posix_spawn(
        sys.executable,
        command_for(module, *arguments),
        original_environment(),
        file_actions=[] if output is None else [(os.POSIX_SPAWN_DUP2, output, 1)],
        setsigmask=(),
    )


def _is_traced(request: ActionRequest) -> bool:
    thread = f"/proc/{request.pid}/task/{request.query.tid}"
    directory = thread if os.path.isdir(thread) else f"/proc/{request.pid}"
    with contextlib.suppress(OSError), open(f"{directory}/status", "rb") as file:
        return b"\nTracerPid:\t0\n" not in file.read()
    return False


class ErrorHandler:
    """`log` adds a line to the log. If that goes to a file, a debugger prints reports itself."""

    def __init__(self, config: Config, log: Callable[[str], None], *, logs_to_file: bool) -> None:
        self._debugger_options = [] if logs_to_file else ["--reported-by-run"]
        self._debugger_options += ["--full-stacks"] * style.full
        self._debugger_options += (f"--alloc-fn={each}" for each in config.alloc_fns)
        self._debugger_options += (f"--debug-dir={each}" for each in config.debug_dirs)
        self._config = config
        self._log = log
        self._to_dump = config.on_error == "dump" or bool(config.dump)
        self._waiting: list[ActionRequest] = []
        self._debugger = 0
        self._offered: ActionRequest | None = None

    @property
    def debugging(self) -> bool:
        """Whether a debugger that this started is still open."""
        try:
            if self._debugger:
                os.kill(self._debugger, 0)
        except OSError:
            self._debugger = 0
        return bool(self._debugger)

    def decide(self, request: ActionRequest, *, reported: bool) -> None:
        """`reported` is false for an error that is suppressed."""
        if not reported:
            request.answer(Action.GO_ON)
            return
        if self._to_dump:
            self._to_dump = False
            self._dump(request)
        if self._config.on_error in DEBUGGERS:
            self._waiting.append(request)
        elif self._config.on_error == "abort":
            request.answer(Action.ABORT)
        elif self._config.on_error == "exit":
            request.answer(Action.EXIT)
        else:
            request.answer(Action.ASK_NO_MORE)

    def advance(self) -> None:
        """There is one terminal, so a process waits while another has the debugger."""
        for request in list(self._waiting):
            if _is_traced(request):
                request.answer(Action.DEBUG)
            elif self.debugging:
                continue
            elif request is self._offered:
                self._log(f"warning: the debugger did not attach, so process {request.pid} goes on")
                request.answer(Action.GO_ON)
            else:
                name, self._offered = self._config.on_error, request
                arguments = [
                    name,
                    *self._debugger_options,
                    "-p",
                    str(request.pid),
                    *_CONTINUE[name],
                ]
                self._debugger = _spawn("adidbg.cli.main", arguments)
                continue
            self._waiting.remove(request)

    def _dump(self, request: ActionRequest) -> None:
        path = self._config.dump or f"adidbg.{request.pid}.core"
        reader, writer = os.pipe()
        with open(reader, "rb") as pipe:
            with open(writer, "wb"):
                arguments = [str(request.pid), str(request.query.tid), path]
                _spawn("adidbg.run.dump_worker", arguments, writer)
            line = os.fsdecode(pipe.read())
        if not line:
            raise AdidbgError("the process that writes cores failed", verbose.report_request())
        self._log(line)
