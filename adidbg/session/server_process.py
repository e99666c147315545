"""Runs a `RunSession` in its own process, since a debugger cannot serve while it waits."""

import json
import os
import sys
import time

from adidbg.abi.launch import FIRST_PROCESS
from adidbg.config import Config, checked_environment
from adidbg.errors import AdidbgError, as_failure
from adidbg.lean import ExitStack, Mapping, Sequence, signal, suppress
from adidbg.patch.variant import Checks
from adidbg.process.subprocesses import command_for
from adidbg.render.words import printable
from adidbg.report.journal_reader import JournalReader
from adidbg.session.session import RunSession
from adidbg.verbose import verbose

_TICK_SECONDS = 0.1
_FAILURE_NAME = "failure"  # in the run directory


class ServerProcess:
    """Serves patches for debugging until it is closed or this process ends.

    `python` is an interpreter that has adidbg's dependencies; inside a debugger, `sys.executable`
    is not one.
    """

    def __init__(self, config: Config, python: str = sys.executable) -> None:
        import subprocess  # only this side needs it, and the debugger waits for the other

        request = {
            "config": config._asdict() | {"checks": config.checks.name},
            "parent": os.getpid(),
            "verbose": verbose.on,
        }
        try:
            self._process = subprocess.Popen(
                command_for(__name__, json.dumps(request), python=python),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                start_new_session=True,  # Ctrl-C is for the debugger
            )
            assert self._process.stdout
            with self._process.stdout as pipe:
                reply = json.loads(pipe.readline())
        except (OSError, ValueError) as error:
            raise AdidbgError(
                f"the patch server did not start with {python}", "run `adidbg doctor`"
            ) from error
        if "cause" in reply:
            self._end()
            raise AdidbgError(reply["cause"], reply["fix"])
        self.directory: str = reply["directory"]
        self.runtime: str = reply["runtime"]
        self.settings: str = reply["settings"]
        self.records = JournalReader(self.directory)

    def environment(self, base: Mapping[str, str]) -> dict[str, str]:
        """The variables to add to `base`, the environment that the program would have had."""
        return checked_environment(base, self.runtime, self.settings)

    def failure(self) -> str | None:
        """What has gone wrong in the other process, if anything has."""
        with suppress(OSError), open(f"{self.directory}/{_FAILURE_NAME}", "rb") as file:
            return os.fsdecode(file.read()) or "checking failed in the patch server; run again"
        if self._process.poll() is not None:
            return "checking failed: the patch server has ended; start the debugger again"
        return None

    def close(self) -> None:
        self.records.close()
        self._end()

    def _end(self) -> None:
        self._process.terminate()
        self._process.wait()


def _problems(session: RunSession) -> set[str]:
    supply = session.supply
    problems = {f"{path} is not checked: {reason}" for path, reason in supply.failures.items()}
    if supply.cache_problem:
        problems.add(str(supply.cache_problem))
    return problems


def _record_failure(session: RunSession, failure: str) -> None:
    with suppress(OSError), open(f"{session.directory}/{_FAILURE_NAME}", "xb") as file:
        file.write(os.fsencode(failure))


def _serve(session: RunSession, parent: int) -> None:
    printed: set[str] = set()
    while os.getppid() == parent:
        session.serve(_TICK_SECONDS)
        if session.supply.crash:
            _record_failure(session, session.supply.crash)
        for problem in _problems(session) - printed:
            printed.add(problem)
            print(f"adidbg: warning: {printable(problem)}", file=sys.stderr)


def main(arguments: Sequence[str]) -> None:
    """The other process's side of `ServerProcess`."""
    request = json.loads(arguments[0])
    verbose.on = request["verbose"]
    config = Config(**request["config"] | {"checks": Checks[request["config"]["checks"]]})
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        session = RunSession(config, debugger=True)
    except Exception as exception:
        error = as_failure(exception)
        print(json.dumps({"cause": error.cause, "fix": error.fix}))
        return
    with ExitStack() as cleanup:
        cleanup.callback(session.close)
        reply = {"directory": session.directory, "runtime": session.runtime}
        settings = session.settings(0 if config.children else FIRST_PROCESS)
        print(json.dumps(reply | {"settings": settings}), flush=True)
        try:
            _serve(session, request["parent"])
        except Exception as error:
            _record_failure(session, f"checking failed: {as_failure(error)}")
        session.stop_serving()
        while os.getppid() == request["parent"]:  # which still reads the journal
            time.sleep(_TICK_SECONDS)
