"""`adi stop`: turns checking off."""

from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command
from adidbg.commands.context import Context
from adidbg.render.json import Object


@dataclass(frozen=True)
class Stopped:
    running: bool

    def lines(self) -> list[str]:
        heap = " Blocks are still tracked in this process." * self.running
        return [f"Checking is off until `adi start`.{heap}"]

    def json(self) -> Object:
        return {"checking": False}


def run(context: Context, arguments: Arguments) -> Stopped:
    running = context.find_heap() is not None
    if running:
        context.manager().set_checking(False)
    context.session.stop()
    return Stopped(running)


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
