"""`adi dump`: writes a core."""

import os
from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command
from adidbg.commands.context import Context
from adidbg.render.json import Object
from adidbg.render.words import counted, printable


@dataclass(frozen=True)
class Dumped:
    path: str
    size: int

    def lines(self) -> list[str]:
        return [f"Wrote {printable(self.path)} ({counted(self.size, 'byte')})."]

    def json(self) -> Object:
        return {"path": self.path, "bytes": self.size}


def run(context: Context, arguments: Arguments) -> Dumped:
    path = arguments.operand
    if len(path) > 2 and path[0] == path[-1] and path[0] in "'\"":
        path = path[1:-1]
    path = os.path.expanduser(path)
    context.process().host.dump(path)
    return Dumped(path, os.path.getsize(path))


COMMAND = Command(
    name="dump",
    summary="Write a core that gdb, lldb and `adidbg core` all open.",
    details="It has every version's view of the heap, the blocks' history, and the errors so far.",
    example="adi dump server.core",
    run=run,
    operand="FILE",
)
