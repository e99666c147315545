"""What the step and watch engines need of a debugger, beyond `Host`."""

from collections.abc import Callable, Collection, Sequence
from typing import Protocol

DEBUG_REGISTERS = 4

# Is given a thread. None lets the program go on; text stops it, with the user's frame selected.
Decision = Callable[[int], Sequence[str] | None]
Remover = Callable[[], None]


class Control(Protocol):
    """Decisions are taken unseen, under whichever of the user's commands is running."""

    def register(self, thread: int, name: str) -> int:
        """Of the innermost frame, and quickly; the pc is "rip"."""

    def selected_thread(self) -> int: ...

    def break_at(self, address: int, decide: Decision) -> Remover:
        """As `Host.trap`, but it may stop the program."""

    def trace(self, decide: Decision | None) -> None:
        """Has every thread, new ones too, ask before each instruction; None ends that."""

    def skip(self, thread: int, skipped: bool) -> None:
        """Lets a traced thread run at full speed, or else go on asking at every instruction."""

    def run_through(self, thread: int, exits: Collection[int]) -> None:
        """Insists on full speed for an excused thread that is asking, up to traps at `exits`.

        For short code that never blocks, and that would start again after each single step.
        """

    def watch(self, address: int, size: int, decide: Decision) -> Remover:
        """A hardware watchpoint, which asks after each read or write."""

    def spare_watchpoints(self) -> int:
        """How many debug registers the user has left for adidbg."""

    def locate(self, location: str) -> Collection[int]:
        """Where the debugger would put a breakpoint."""

    def resume(self) -> None:
        """For a command: continues, and returns once the program has stopped or ended."""

    def warn(self, text: str) -> None: ...

    def progress(self, text: str) -> None:
        """Replaces the last such text, where a person can see it; empty text removes it."""
