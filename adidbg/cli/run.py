"""`adidbg run`: runs a program with checks, and chooses the exit status."""

import os

from adidbg.cli.options import (
    add_config,
    add_error_exitcode,
    add_leaks,
    add_on_error,
    add_reports,
    chosen_config,
    destinations,
)
from adidbg.cli.parser import REMAINDER, Options, Parser
from adidbg.config import Config
from adidbg.errors import STATUS_FAILED, AdidbgError, as_failure
from adidbg.lean import TYPE_CHECKING, Callable, NoReturn, Sequence, suppress
from adidbg.process.preflight import find_program
from adidbg.report.writer import ReportWriter
from adidbg.run.start import run_checked

if TYPE_CHECKING:
    from adidbg.run.launched import LaunchedProgram


def make_parser() -> Parser:
    parser = Parser(
        "run",
        "[OPTIONS] [--] PROGRAM [ARGUMENTS]",
        "Runs a program and its children with heap checks, and reports errors as they happen.",
    )
    add_reports(parser)
    add_error_exitcode(parser)
    add_on_error(parser)
    parser.add_argument("--no-children", action="store_true", help="check only the first process")
    parser.add_argument("-q", "--quiet", action="store_true", help="only errors and warnings")
    add_config(parser, emulates=True)
    add_leaks(parser)
    parser.add_argument("command", nargs=REMAINDER)
    return parser


def parse(arguments: Sequence[str]) -> Options:
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.command[:1] == ["--"]:
        del options.command[0]
    if not options.command:
        parser.error("no program was named")
    return options


def main(arguments: Sequence[str]) -> NoReturn:
    options = parse(arguments)
    reports = ReportWriter(destinations(options), quiet=options.quiet, inputs=inputs(options))
    # Reports are written unbuffered, so taking the interpreter apart would only cost time.
    os._exit(check(options, reports, lambda: chosen_config(options)))


def inputs(options: Options) -> list[str]:
    """The files that no report may overwrite."""
    with suppress(AdidbgError):
        return [*options.suppressions, find_program(options.command[0])]
    return list(options.suppressions)


def check(
    options: Options,
    reports: ReportWriter,
    config: Callable[[], Config],
    launched: "LaunchedProgram | None" = None,
) -> int:
    """Returns the exit status. A failure of `config` goes into the reports too."""
    try:
        report = run_checked(
            options.command,
            config(),
            reports.write_event,
            reports.log,
            reports.load_renderers,
            logs_to_file=options.log_file not in (None, "-"),
            launched=launched,
        )
    except Exception as exception:
        from adidbg.outcome import Report

        error = as_failure(exception)
        reports.finish(Report(tuple(options.command), None, options.seed, failure=str(error)))
        return error.status
    reports.finish(report)
    if report.failure or report.exit is None:
        return STATUS_FAILED
    if report.unique and options.error_exitcode:
        return int(options.error_exitcode)
    return report.exit.status
