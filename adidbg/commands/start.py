"""`adi start`."""

from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.render.json import Object


@dataclass(frozen=True)
class Started:
    already: bool

    def lines(self) -> list[str]:
        return ["Checking is already on." if self.already else "Checking is on; `run` the program."]

    def json(self) -> Object:
        return {"checking": True}


def run(context: Context, arguments: Arguments) -> Started:
    if context.find_process() and not context.find_heap():
        raise AdidbgError(
            "the program is already running, and checking has to begin before its first allocation",
            "`kill` it, then `adi start` and `run`",
        )
    already = context.session.on
    context.start()
    return Started(already)


COMMAND = Command(
    name="start",
    summary="Check the program from its next run on.",
    details="The debugger will stop before each new bad heap access or bad free.",
    example="adi start",
    run=run,
)
