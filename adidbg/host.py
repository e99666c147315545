"""What engines and commands may ask of a debugger. Only the debugger resumes the program."""

from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from adidbg.target import MemoryRegion, Target

# Is given a thread. None lets the program go on; text stops it, with the user's frame selected.
Decision = Callable[[int], Sequence[str] | None]
Remover = Callable[[], None]


@dataclass(frozen=True)
class HostFrame:
    """A machine frame, valid until registers change. Inlined calls have none of their own."""

    pc: int
    function: range | None  # its code, if debug information tells
    register: Callable[[str], int]  # one of arch.REGISTERS, or arch.FLAGS_REGISTER


class Host(Target, Protocol):
    """One debugged process. Threads go by the debugger's own numbers."""

    def write(self, address: int, data: bytes) -> None:
        """Breakpoints in the range stay set, over the new bytes."""

    def evaluate(self, expression: str) -> int:
        """In the selected frame. An object that is neither pointer nor integer gives its place."""

    def place_of(self, expression: str, *, static: bool = False) -> int:
        """The address of a variable or field of one word. A `static` one is in no frame."""

    def regions(self) -> Sequence[MemoryRegion]:
        """By address."""

    def threads(self) -> Sequence[int]: ...

    def frames(self, thread: int) -> Generator[HostFrame, None, None]:
        """Innermost first. Their registers can be read until the generator is closed."""

    def set_registers(self, thread: int, values: Mapping[str, int]) -> None:
        """Of the innermost frame; the pc is `arch.PC`."""

    def dump(self, path: str) -> None:
        """Writes a core, as `cores.capture` does."""

    def user_breakpoints(self) -> Collection[int]:
        """The addresses at which the user has asked to stop."""

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Remover:
        """An internal breakpoint: calls `on_hit(thread)`, neither stopping nor ending a step.

        Other threads may be running meanwhile. Returns what removes it, at any time.
        """


class Control(Protocol):
    """What the step and watch engines also need. It works under any command of the user's."""

    def register(self, thread: int, name: str) -> int:
        """Of the innermost frame, and quickly; the pc is `arch.PC`."""

    def selected_thread(self) -> int: ...

    def break_at(self, address: int, decide: Decision) -> Remover:
        """As `Host.add_breakpoint`, but it may stop the program."""

    def trace(self, decide: Decision | None) -> None:
        """Single-steps every thread, new ones too, deciding at each instruction; None ends that."""

    def skip(self, thread: int, skipped: bool) -> None:
        """Lets a traced thread run at full speed, or else single-steps it again."""

    def run_through(self, thread: int, exits: Collection[int]) -> None:
        """Runs a skipped thread that is still being stepped to the breakpoints at `exits`.

        For short code that never blocks, and that would start again after each single step.
        """

    def watch(self, address: int, size: int, decide: Decision, *, reads: bool = True) -> Remover:
        """A hardware watchpoint, which asks after each write, and each read if `reads`."""

    def spare_watchpoints(self) -> int:
        """How many debug registers the user and the catchpoints have left for the watch engine."""

    def locate(self, location: str) -> Collection[int]:
        """Where the debugger would put a breakpoint."""

    def resume(self) -> None:
        """For a command: continues, and returns once the program has stopped or ended."""

    def warn(self, text: str) -> None: ...

    def progress(self, text: str) -> None:
        """Replaces the last such text, where a person can see it; empty text removes it."""


class Launcher(Protocol):
    """What needs no process."""

    def restart(self) -> None:
        """Runs the program afresh, past the user's breakpoints, until it stops or ends."""

    def say(self, text: str) -> None: ...

    def has_static(self, name: str) -> bool:
        """Whether the program's own file has such a global or static variable."""
