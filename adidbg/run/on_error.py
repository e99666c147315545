"""`--on-error`: what happens to a process that has made an error and waits for a verdict."""

import contextlib
import os
import sys
from collections.abc import Callable, Sequence

from adidbg.abi.launch import Action
from adidbg.config import DEBUGGERS, Tuning
from adidbg.errors import AdidbgError
from adidbg.process.preflight import find_debugger
from adidbg.process.subprocesses import command_for
from adidbg.run.launcher import original_environment
from adidbg.session.server import Question
from adidbg.verbose import verbose

_GO_ON = {"gdb": ("-q", "-ex", "continue"), "lldb": ("-o", "continue")}


def check_choices(tuning: Tuning, inputs: Sequence[str]) -> None:
    """Refuses now what could only fail after the program has run to its error."""
    if tuning.on_error in DEBUGGERS:
        find_debugger(tuning.on_error)
    if path := tuning.dump:
        folder = os.path.dirname(os.path.realpath(path))
        exists = os.path.exists(path)
        usable = os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)
        if not usable or (exists and not os.path.isfile(path)):
            raise AdidbgError(
                f"the core cannot be written to {path}",
                "give --dump a file in a folder that exists and that you can write to",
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


def _is_traced(question: Question) -> bool:
    thread = f"/proc/{question.pid}/task/{question.query.tid}"
    folder = thread if os.path.isdir(thread) else f"/proc/{question.pid}"
    with contextlib.suppress(OSError), open(f"{folder}/status", "rb") as file:
        return b"\nTracerPid:\t0\n" not in file.read()
    return False


class Actions:
    """`say` adds a line to the log. If that goes to a file, a debugger prints reports itself."""

    def __init__(self, tuning: Tuning, say: Callable[[str], None], *, logs_to_file: bool) -> None:
        self._debugger_options = [] if logs_to_file else ["--reported-by-run"]
        self._tuning = tuning
        self._say = say
        self._to_dump = tuning.on_error == "dump" or bool(tuning.dump)
        self._waiting: list[Question] = []
        self._debugger = 0
        self._offered: Question | None = None

    @property
    def debugging(self) -> bool:
        """Whether a debugger that this started is still open."""
        try:
            if self._debugger:
                os.kill(self._debugger, 0)
        except OSError:
            self._debugger = 0
        return bool(self._debugger)

    def decide(self, question: Question, *, reported: bool) -> None:
        """`reported` is false for an error that is suppressed."""
        if not reported:
            question.answer(Action.GO_ON)
            return
        if self._to_dump:
            self._to_dump = False
            self._dump(question)
        if self._tuning.on_error in DEBUGGERS:
            self._waiting.append(question)
        elif self._tuning.on_error == "abort":
            question.answer(Action.ABORT)
        else:
            question.answer(Action.ASK_NO_MORE)

    def advance(self) -> None:
        """There is one terminal, so a process waits while another has the debugger."""
        for question in list(self._waiting):
            if _is_traced(question):
                question.answer(Action.DEBUG)
            elif self.debugging:
                continue
            elif question is self._offered:
                self._say(
                    f"warning: the debugger did not attach, so process {question.pid} goes on"
                )
                question.answer(Action.GO_ON)
            else:
                name, self._offered = self._tuning.on_error, question
                arguments = [name, *self._debugger_options, "-p", str(question.pid), *_GO_ON[name]]
                self._debugger = _spawn("adidbg.cli.main", arguments)
                continue
            self._waiting.remove(question)

    def _dump(self, question: Question) -> None:
        path = self._tuning.dump or f"adidbg.{question.pid}.core"
        reader, writer = os.pipe()
        with open(reader, "rb") as pipe:
            with open(writer, "wb"):
                arguments = [str(question.pid), str(question.query.tid), path]
                _spawn("adidbg.run.dump_worker", arguments, writer)
            line = os.fsdecode(pipe.read())
        if not line:
            raise AdidbgError("the process that writes cores failed", verbose.report_request())
        self._say(line)
