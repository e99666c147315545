"""`adidbg run`"""

import argparse
import contextlib
from collections.abc import Sequence

from adidbg.cli.options import Parser, add_tuning, number_between, tuning
from adidbg.cli.output import Output
from adidbg.drivers.preflight import find_program
from adidbg.drivers.run import run_checked
from adidbg.errors import STATUS_FAILED, AdidbgError
from adidbg.model import Crash, HeapError, Report
from adidbg.render import text
from adidbg.render.words import printable

ERROR_STATUS = 66


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(
        "run",
        "[OPTIONS] [--] PROGRAM [ARGUMENTS]",
        "Runs a program and its children with heap checks, and reports errors as they happen.",
    )
    parser.add_argument("--log-file", metavar="F", help="write the text report here; - is stdout")
    parser.add_argument("--json", metavar="F", help="also write a JSON report; - is stdout")
    parser.add_argument(
        "--error-exitcode",
        type=number_between(0, 255),
        default=ERROR_STATUS,
        metavar="N",
        help="exit status after errors; 0 keeps the program's (default: %(default)s)",
    )
    parser.add_argument("--no-children", action="store_true", help="check only the first process")
    parser.add_argument("-q", "--quiet", action="store_true", help="only errors and warnings")
    add_tuning(parser)
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.command[:1] == ["--"]:
        del options.command[0]
    if not options.command:
        parser.error("no program was named")
    return options


class _Reports:
    """The text log and the JSON file. They are emptied at once: an old one could pass for new."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._quiet = options.quiet
        self._errors = 0
        self._log_is_stderr = options.log_file is None
        self._log = Output(options.log_file)
        self._json = None if options.json is None else Output(options.json)
        self._outputs = [self._log, self._json] if self._json else [self._log]
        if self._log.is_file(options.json):
            raise AdidbgError("--log-file and --json name the same file", "give each its own")
        program = None
        with contextlib.suppress(AdidbgError):
            program = find_program(options.command[0])
        if any(output.is_file(program) for output in self._outputs):
            raise AdidbgError(f"the report would overwrite {program}", "name another file")
        for output in self._outputs:
            output.empty()

    def tell(self, event: HeapError | Crash, in_child: bool) -> None:
        if isinstance(event, Crash):
            lines = text.crash_lines(event, name_process=in_child)
        else:
            self._errors += 1
            lines = text.error_lines(event, self._errors, name_process=in_child)
        self._log.write([*lines, ""])

    def finish(self, report: Report) -> None:
        self._log.write(text.closing_lines(report, quiet=self._quiet))
        if report.failure:
            line = f"adidbg: {printable(report.failure)}"
            self._log.write([line])
            if not self._log_is_stderr:
                Output(None).write([line])
        if self._json:
            from adidbg.render.json import report_text

            self._json.write([report_text(report)])
        # A closed stderr loses nothing that the user asked for.
        for output in self._outputs[self._log_is_stderr :]:
            if output.problem:
                raise output.problem


def main(arguments: Sequence[str]) -> int:
    options = _parse(arguments)
    reports = _Reports(options)
    try:
        report = run_checked(options.command, tuning(options), reports.tell)
    except AdidbgError as error:
        reports.finish(Report(tuple(options.command), None, options.seed, failure=str(error)))
        return error.status
    reports.finish(report)
    if report.failure or report.exit is None:
        return STATUS_FAILED
    if report.errors and options.error_exitcode:
        return int(options.error_exitcode)
    return report.exit.status
