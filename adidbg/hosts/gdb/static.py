"""Turns checks on in each run of a static program, which has no loader to do that."""

from adidbg.hosts.gdb.host import OwnBreakpoint


def start_at(function: str) -> None:
    # Joining calls into the program, which a breakpoint's commands may do and its `stop` may not.
    start = OwnBreakpoint(function=function, internal=True)
    start.silent = True
    start.commands = 'python gdb.execute("adi start", to_string=True)\ncontinue\n'
