"""Continues a step that has ended in adidbg's frames, or short of the user's selected one.

gdb always steps the innermost frame, and stops as soon as it returns to code without lines.
"""

from collections.abc import Callable, Iterator

import gdb

from adidbg.hosts.gdb.front_end import SPEAKS_MI, is_asynchronous
from adidbg.hosts.gdb.host import user_hits, user_locations
from adidbg.hosts.gdb.output import execute_shown
from adidbg.hosts.gdb.recording import goes_backward, history_position


def _has_arrived(target: gdb.Frame) -> bool:
    """Otherwise something else has stopped the program."""
    if not (gdb.selected_thread() and target.is_valid()) or target.level():
        return False
    return all(location.address != target.pc() for _, location in user_locations())


def _commands(target: gdb.Frame, finishes: bool, skipped: int) -> Iterator[str]:
    line, inner = target.find_sal().line, target.newer()
    assert inner is not None
    if inner.type() == gdb.INLINE_FRAME:
        inner.select()
        yield "finish"
    else:
        # A `finish` out of a function without symbols gives a front end no reason for its stop.
        target.select()
        yield f"until *{target.pc() + skipped:#x}"
    if _has_arrived(target):
        place = target.find_sal()
        if finishes:
            yield "finish"
        elif line and (place.pc != target.pc() or place.line == line):
            yield "next"


def _replay_commands(
    is_passed: Callable[[gdb.Frame], bool], backward: bool, then: str
) -> Iterator[str]:
    """`until` does not go backward. But `next` leaves a function that has a name and no lines."""
    direction = "reverse-" if backward and not goes_backward() else ""
    hits, leaving = user_hits(), True
    while True:
        frame, before = gdb.newest_frame(), history_position()
        place = frame.find_sal()
        if is_passed(frame):
            command, leaving = "next" if frame.name() else "nexti", True
        elif leaving and place.line and place.pc != frame.pc():
            command, leaving = then, False
        else:
            return
        yield direction + command
        if history_position() in (before, None) or user_hits() != hits:
            return


class StepOut:
    def __init__(self) -> None:
        self.waiting = False  # for one of its commands, whose stop is then not the user's step's
        self._returning = False  # the first of them is about to resume the program
        self._rest: Iterator[str] = iter(())

    def start(self, target: gdb.Frame, *, finishes: bool, skipped: int = 0) -> None:
        """Returns to `target`, then goes on to its next line or, if `finishes`, out of it.

        It will come back `skipped` bytes past its pc.
        """
        self._returning = True
        self._run(_commands(target, finishes, skipped))

    def start_in_replay(
        self, is_passed: Callable[[gdb.Frame], bool], then: str, *, backward: bool
    ) -> None:
        """Goes through a recording until out of such frames. `then` is how to finish that line."""
        self._run(_replay_commands(is_passed, backward, then))

    def _run(self, commands: Iterator[str]) -> None:
        self._rest = commands
        if is_asynchronous():
            self.go_on()
            return
        self.waiting = True
        try:
            with gdb.with_parameter("suppress-cli-notifications", True):
                for command in self._rest:
                    gdb.execute(command, to_string=True)
        finally:
            self.waiting = self._returning = False
            self._rest = iter(())
        if gdb.selected_thread() and not SPEAKS_MI:
            execute_shown("frame")

    def go_on(self) -> bool:
        """For each stop. Says whether the program has been resumed, in the background."""
        command = None if self.waiting else next(self._rest, None)
        if command:
            gdb.execute(f"{command} &", to_string=True)
        return command is not None

    def take_resume(self) -> bool:
        """For each resume. Says whether it is the one that returns to the user's frame."""
        returning, self._returning = self._returning, False
        return returning

    def cancel(self) -> None:
        if not self.waiting:
            self._rest = iter(())
