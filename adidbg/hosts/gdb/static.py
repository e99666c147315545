"""Turns checks on in each run of a static program, which has no loader to do that."""

from adidbg.hosts.gdb.host import OwnBreakpoint
from adidbg.session.debugger import SESSION


def start_at(function: str) -> None:
    breakpoint = OwnBreakpoint(lambda: SESSION.on, function=function)
    breakpoint.silent = True
    # Attaching calls into the program, which a breakpoint's commands may do and `stop` may not.
    breakpoint.commands = 'python gdb.execute("adi start", to_string=True)\ncontinue\n'
