"""`adi dump`: writes a core."""

import os

from adidbg.commands.command import Answer, Arguments, Command
from adidbg.commands.context import Context
from adidbg.render.words import counted, printable


def run(context: Context, arguments: Arguments) -> Answer:
    path = arguments.operand
    if len(path) > 2 and path[0] == path[-1] and path[0] in "'\"":
        path = path[1:-1]
    path = os.path.expanduser(path)
    context.process().host.dump(path)
    size = os.path.getsize(path)
    text = f"Wrote {printable(path)} ({counted(size, 'byte')})."
    return Answer([text], {"path": path, "bytes": size})


COMMAND = Command(
    name="dump",
    summary="Write a core that gdb, lldb and `adidbg core` all open.",
    details="It has every version's view of the heap, the blocks' history, and the errors so far.",
    example="adi dump server.core",
    run=run,
    operand="FILE",
)
