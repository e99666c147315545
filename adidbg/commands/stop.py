"""`adi stop`: turns checking off."""

from adidbg.commands.command import Answer, Arguments, Command
from adidbg.commands.context import Context


def run(context: Context, arguments: Arguments) -> Answer:
    running = context.find_heap() is not None
    if running:
        context.manager().set_checking(False)
    context.session.stop()
    tracked = " Blocks are still tracked in this process." * running
    return Answer([f"Checking is off until `adi start`.{tracked}"], {"checking": False})


COMMAND = Command(
    name="stop",
    summary="Turn checking off, now and for the next runs.",
    details=(
        "A running process keeps its tagged heap, so the other commands still answer, and\n"
        "`adi start` goes on with every block known. Meanwhile a bad free does nothing."
    ),
    example="adi stop",
    run=run,
)
