"""`adi errors`: lists the errors so far."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.commands.command import FULL_STACKS, Answer, Arguments, Command, parse_number
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.model import HeapError, Report
from adidbg.render.json import Object, error_json
from adidbg.render.text import frame_text, headline, statement_lines
from adidbg.render.words import command_line, counted


def _json(number: int, error: HeapError) -> Object:
    return {"number": number, **error_json(error)}


@dataclass(frozen=True)
class ErrorList:
    report: Report

    def lines(self) -> Iterator[str]:
        report = self.report
        for number, error in enumerate(report.errors, 1):
            yield headline(error, number)
            details = [frame_text(error.stack.origin)] if error.stack.origin else []
            details.append(counted(error.times, "time"))
            if report.coverage.processes > 1:
                details.append(f"in process {error.pid}: {command_line(error.command)}")
            yield "    " + ", ".join(details)
        if report.errors:
            unique = counted(len(report.errors), "unique error")
            yield f"{unique} ({report.total:,} total); `adi errors N` shows one in full"
        else:
            yield "No errors so far."

    def json(self) -> Object:
        return {
            "errors": [_json(*each) for each in enumerate(self.report.errors, 1)],
            "summary": {"unique": len(self.report.errors), "total": self.report.total},
        }


def run(context: Context, arguments: Arguments) -> ErrorList | Answer:
    report = context.report()
    if not arguments.operand:
        return ErrorList(report)
    number = parse_number(arguments.operand, "`adi errors`")
    if not 1 <= number <= len(report.errors):
        raise AdidbgError(f"there is no error {number}", "`adi errors` lists those so far")
    error = report.errors[number - 1]
    lines = statement_lines(report.errors, number, name_process=report.coverage.processes > 1)
    return Answer(lines, _json(number, error))


COMMAND = Command(
    name="errors",
    summary="List this run's errors, or show one in full.",
    details="Includes those of child processes, and still works after the program has ended.",
    example="adi errors 1",
    run=run,
    operand="[N]",
    options=(FULL_STACKS,),
)
