"""`adi step`: single-steps, checking every access."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command, Option, parse_number
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.render.json import Object
from adidbg.render.words import counted

UNTIL = Option("--until", "step as far as this function, FILE:LINE or *ADDRESS", "LOCATION")


@dataclass(frozen=True)
class Stepped:
    instructions: int
    errors: int  # new ones
    arrived: bool

    def lines(self) -> Iterator[str]:
        early = "" if self.arrived else ", and stopped short of the goal"
        yield (
            f"Stepped {counted(self.instructions, 'instruction')} with"
            f" {counted(self.errors, 'new error')}{early}."
        )

    def json(self) -> Object:
        return {"instructions": self.instructions, "errors": self.errors, "arrived": self.arrived}


def run(context: Context, arguments: Arguments) -> Stepped:
    from adidbg.engines.step import Goal

    location = arguments.text(UNTIL)
    count = parse_number(arguments.operand, "N") if arguments.operand else None if location else 1
    if count == 0:
        raise AdidbgError("cannot step 0 instructions", "give 1 or more")
    manager = context.checking_manager()
    control, step_engine = manager.control, manager.step_engine
    goal = Goal(control.selected_thread(), count, control.locate(location) if location else ())
    errors = len(context.report().errors)
    steps = manager.step(goal)
    return Stepped(steps, len(context.report().errors) - errors, step_engine.reached)


COMMAND = Command(
    name="step",
    summary="Single-step N instructions, validating every access.",
    details=(
        "It checks generated code too, which has no inline checks. N is 1 unless given. A call of\n"
        "the allocator or of a string function is checked whole. An error, a breakpoint or Ctrl-C\n"
        "ends it early. Expect a few thousand instructions a second."
    ),
    example="adi step --until parser.c:120",
    run=run,
    operand="[N]",
    options=(UNTIL,),
)
