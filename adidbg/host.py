"""What engines and commands may ask of a debugger. Only the debugger resumes the program."""

from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol

from adidbg.target import MemoryRegion, Target


@dataclass(frozen=True)
class HostFrame:
    """A machine frame, good until registers change. Inlined calls have none of their own."""

    pc: int
    function: range | None  # its code, if debug information tells
    register: Callable[[str], int]  # one of arch.REGISTERS, or arch.FLAGS_REGISTER


class Host(Target, Protocol):
    """One debugged process. Threads go by the debugger's own numbers."""

    def write(self, address: int, data: bytes) -> None:
        """Breakpoints in the range stay set, over the new bytes."""

    def evaluate(self, expression: str) -> int:
        """In the selected frame. An object that is neither pointer nor integer gives its place."""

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

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Callable[[], None]:
        """Calls `on_hit(thread)` before that instruction, unseen and without ending a step.

        Other threads may be running meanwhile. Returns what removes the trap, at any time.
        """


def pc_of(host: Host, thread: int) -> int:
    with closing(host.frames(thread)) as frames:
        return next(frames).pc
