"""`adidbg attach`: turns checks on in a running process, and reports from the background."""

import contextlib
import json
import os
from collections.abc import Sequence
from typing import NoReturn

from adidbg.cli.options import (
    add_config,
    add_pid,
    add_reports,
    config_without_debugger,
    destinations,
)
from adidbg.cli.parser import Options, Parser
from adidbg.errors import AdidbgError, as_failure
from adidbg.model import Report
from adidbg.process.preflight import require_attach_works
from adidbg.render.words import printable
from adidbg.report.writer import Destinations, Output, ReportWriter
from adidbg.run.attach import AttachMonitor, require_attachable
from adidbg.session.session import RunSession
from adidbg.verbose import verbose


def _parse(arguments: Sequence[str]) -> Options:
    parser = Parser(
        "attach",
        "PID [OPTIONS]",
        "Turns checks on in a running process, and returns. Errors go to --log-file, by default"
        " adidbg.PID.log, until `adidbg detach PID` or the process's end.",
    )
    add_pid(parser)
    add_reports(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="only errors and warnings")
    parser.add_argument(
        "--ignore-seccomp",
        action="store_true",
        help="attach although the process's seccomp filter may kill it",
    )
    add_config(parser, has_debugger=False)
    options = parser.parse_args(arguments)
    if options.only:
        parser.error("--only chooses among the programs of `adidbg run`")
    if options.log_file is None:
        options.log_file = f"adidbg.{options.pid}.log"
    for path in destinations(options):
        if isinstance(path, str) and Output.names_stream(path):
            parser.error(f"attach keeps none of your streams, so it cannot write to {path}")
    return options


def _close_inherited(kept: int) -> None:
    """A caller may be waiting for the end of any pipe that it gave us."""
    os.closerange(3, kept)
    os.closerange(kept + 1, os.sysconf("SC_OPEN_MAX"))


def _redirect_streams(log: str) -> None:
    for stream, path in enumerate((os.devnull, os.devnull, log)):
        file = os.open(path, os.O_RDWR | os.O_APPEND)
        os.dup2(file, stream)
        os.close(file)


def _monitor(options: Options, where: Destinations, writer: int) -> NoReturn:
    """Runs in the background. The caller is sent the warnings, or why the attach failed."""

    def reply(**message: object) -> None:
        with contextlib.suppress(OSError), open(writer, "w", encoding="ascii") as pipe:
            json.dump(message, pipe)

    caller, pid = os.getppid(), options.pid
    try:
        os.setsid()
        _close_inherited(writer)
        with contextlib.ExitStack() as cleanup:
            reports = None
            try:
                inputs = [f"/proc/{pid}/exe", *options.suppressions]
                reports = ReportWriter(where, quiet=options.quiet, inputs=inputs)
                session = cleanup.enter_context(
                    contextlib.closing(RunSession(config_without_debugger(options)))
                )
                monitor = AttachMonitor(pid, session, reports)
                monitor.attach(lambda: os.getppid() == caller)
                reports.write_documents(monitor.report())
            except Exception as exception:
                error = as_failure(exception)
                if reports:
                    with contextlib.suppress(AdidbgError):
                        reports.write_documents(Report((), None, options.seed, failure=str(error)))
                reply(cause=error.cause, fix=error.fix)
            else:
                _redirect_streams(options.log_file if verbose.on else os.devnull)
                verbose.say(f"watching process {pid}, with records in {session.directory}")
                reply(warnings=monitor.report().warnings)
                monitor.watch()
    except Exception as error:
        verbose.traceback(error)
    finally:
        os._exit(0)


def main(arguments: Sequence[str]) -> int:
    options = _parse(arguments)
    require_attach_works("`adidbg attach`")
    config = config_without_debugger(options)
    require_attachable(options.pid, config, ignore_seccomp=options.ignore_seccomp)
    reader, writer = os.pipe()
    if os.fork() == 0:
        _monitor(options, destinations(options), writer)
    os.close(writer)
    with open(reader, "rb") as pipe:
        message = json.loads(pipe.read() or "{}")
    if "cause" in message:
        raise AdidbgError(message["cause"], message["fix"])
    if "warnings" not in message:
        raise AdidbgError("the background adidbg ended early", "attach again")
    lines = [f"adidbg: warning: {printable(warning)}" for warning in message["warnings"]]
    if not options.quiet:
        log = printable(options.log_file)
        lines.append(f"adidbg: checking process {options.pid}; errors go to {log}")
    Output(None).write(lines)
    return 0
