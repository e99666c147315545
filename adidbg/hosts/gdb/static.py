"""Turns checks on in each run of a static program, which has no loader to do that."""

from adidbg.commands.context import Session
from adidbg.hosts.gdb.host import OwnBreakpoint


class StartBreakpoint(OwnBreakpoint):
    def __init__(self, function: str, session: Session) -> None:
        super().__init__(function=function, internal=True)
        self._session = session
        self.silent = True
        # Joining calls into the program, which a breakpoint's commands may do and `stop` may not.
        self.commands = 'python gdb.execute("adi start", to_string=True)\ncontinue\n'

    def stop(self) -> bool:
        return self._session.on
