"""`adi step`: single-steps, checking every access."""

from adidbg.commands.command import Answer, Arguments, Command, Option, parse_number
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.render.words import counted

UNTIL = Option("--until", "step as far as this function, FILE:LINE or *ADDRESS", "LOCATION")


def run(context: Context, arguments: Arguments) -> Answer:
    location = arguments.text(UNTIL)
    count = parse_number(arguments.operand, "N") if arguments.operand else None if location else 1
    if count == 0:
        raise AdidbgError("cannot step 0 instructions", "give 1 or more")
    manager = context.checking_manager()
    control, step_engine = manager.control, manager.step_engine
    from adidbg.engines.step import Goal  # which needs the decoder, so after any refusal

    goal = Goal(control.selected_thread(), count, control.locate(location) if location else ())
    before = len(context.report().errors)
    steps = manager.step(goal)
    errors, arrived = len(context.report().errors) - before, step_engine.reached
    early = "" if arrived else ", and stopped short of the goal"
    text = f"Stepped {counted(steps, 'instruction')} with {counted(errors, 'new error')}{early}."
    return Answer([text], {"instructions": steps, "errors": errors, "arrived": arrived})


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
