"""Gives commands the session, the process and its heap, and evaluates their operands."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Protocol

from adidbg.abi.state import StateFlag
from adidbg.engines.inline import InlineEngine
from adidbg.engines.manager import Catches, EngineManager, Methods
from adidbg.errors import AdidbgError
from adidbg.heap.address import heap_offset, in_heap, tagged_pointer, version_of
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.explain import StackById
from adidbg.heap.queries import find_block
from adidbg.heap.records import JournalEntry
from adidbg.heap.stacks import StackResolver
from adidbg.heap.state import HeapState
from adidbg.host import Host
from adidbg.model import Exit, Report

if TYPE_CHECKING:
    from adidbg.engines.attach import Caller

_SERIAL = re.compile(r"""(['"]?)#([0-9]{1,20})\1""")


def serial_in(expression: str) -> int | None:
    match = _SERIAL.fullmatch(expression)
    return int(match[2]) if match else None


@dataclass(frozen=True)
class Process:
    host: Host
    engine: InlineEngine


class Session(Protocol):
    """Gets the runtime into the programs that a debugger starts, and collects what they report.

    `heap` is that of the process being debugged, if any, which knows more than it has reported.
    """

    @property
    def on(self) -> bool: ...

    @property
    def folder(self) -> str | None:
        """A private one that is removed with the session, if that is on."""

    def start(self, programs: Sequence[str]) -> None:
        """`programs` are checked whatever their size."""

    def stop(self) -> None:
        """Until the next `start`, new runs are not checked."""

    def methods(self) -> Methods:
        """Of the run in progress."""

    def settings(self) -> Mapping[str, object]:
        """For the next run, by the names of `Config`."""

    def adjust(self, name: str, value: object) -> None: ...

    def environment(self, base: Mapping[str, str]) -> dict[str, str]:
        """The variables to add to `base`, the environment that the program would have had."""

    def begin_run(self, pid: int) -> None:
        """Forgets the last run."""

    def examine(self, resolver: StackResolver) -> None:
        """Forgets the last run, for a core, whose files `resolver` knows where to find."""

    def report(self, heap: HeapState | None) -> Report | None:
        """The run so far; None if nothing has been checked."""

    def announce(self, error: JournalEntry) -> list[str]:
        """The text of an error that a thread is stopping at; none if the user has seen it."""

    def news(self, debugged: Collection[int]) -> list[str]:
        """The errors not yet shown, except in the `debugged` processes, which will stop at them."""

    def closing(self, end: Exit | None) -> list[str]:
        """What to say when the program has ended."""

    def save(self) -> None:
        """Brings the report files up to date, for a debugger that may be about to quit."""

    def save_draft(self) -> None:
        """Writes the report files so far, for a debugger that may end without telling us."""

    def close(self) -> None: ...


class Context:
    def __init__(
        self,
        session: Session,
        find_process: Callable[[], Process | None],
        start: Callable[[], None],
        find_caller: Callable[[], "Caller"] | None = None,
    ) -> None:
        """`start` starts the session, and has the debugger use it from its next run on."""
        self.session = session
        self.find_process = find_process
        self.start = start
        self.find_caller = find_caller
        self.resolver = StackResolver()
        self._core: Process | None = None
        self.find_manager: Callable[[], EngineManager | None] = lambda: None
        self.catches: Catches | None = None  # None where no program can run

    def conduct(self, find_manager: Callable[[], EngineManager | None], catches: Catches) -> None:
        """For a host that can run programs."""
        self.find_manager = find_manager
        self.catches = catches

    def manager(self) -> EngineManager:
        """For a command that changes a checked process, or runs it."""
        self.heap()
        if not self.on_core and (manager := self.find_manager()):
            return manager
        raise AdidbgError(
            "this needs a live process, not a core", "`run` the program in a debugger"
        )

    def checking_manager(self) -> EngineManager:
        manager = self.manager()
        if self.heap().header.flags & StateFlag.CHECKS_OFF:
            raise AdidbgError("checking is off in this process", "run `adi start`")
        return manager

    def block(self, expression: str) -> SlotBlock:
        """The block, live or not, that a command's EXPR points into and was made for."""
        serial = serial_in(expression)
        address = self.address(expression)
        heap = self.heap_at(address)
        if serial and (named := find_block(heap, serial)):
            return named
        offset, version = heap_offset(address), version_of(address)
        for block in heap.blocks_around(address):
            inside = block.offset <= offset < max(block.end, block.offset + 1)
            if inside and version in (0, block.version):
                return block
        raise AdidbgError(f"{address:#x} is in no block of its version", "`adi check` says why")

    def find_heap(self) -> HeapState | None:
        process = self.find_process()
        return HeapState.open(process.host) if process else None

    def process(self) -> Process:
        if process := self.find_process():
            return process
        start = "" if self.session.on else "`adi start`, then "
        raise AdidbgError("no program is running", f"{start}`run` it to a breakpoint or an error")

    def heap(self) -> HeapState:
        if heap := HeapState.open(self.process().host):
            return heap
        if self.on_core:
            raise AdidbgError(
                "this core's process did not run under adidbg: no versions, no history",
                "`adi heap`, `adi check` and `adi refs` read glibc's own heap",
            )
        if self.session.on:
            raise AdidbgError(
                "adidbg's runtime has not started in this process",
                "go on to `main` if it is still loading, and otherwise run `adi start`",
            )
        raise AdidbgError("this process is not being checked", "run `adi start`")

    def live_heap(self) -> HeapState:
        """For a command that makes the program do something."""
        if self.process() is self._core:
            raise AdidbgError("a core cannot run", "use this command on a live process")
        return self.heap()

    def heap_at(self, address: int) -> HeapState:
        """For a command that has nothing to say of an address outside the heap."""
        heap = self.heap()
        if not in_heap(address):
            raise AdidbgError(
                f"{address:#x} is not in the tagged heap",
                "give a pointer from malloc or new, or #N",
            )
        return heap

    def stacks(self, heap: HeapState) -> StackById:
        return cache(lambda stack_id: self.resolver.resolve(heap.stack(stack_id), heap.modules))

    def address(self, expression: str) -> int:
        """The value of a command's EXPR."""
        match = _SERIAL.fullmatch(expression)
        if match is None:
            address = self.process().host.evaluate(expression)
            heap = None if in_heap(address) else self.find_heap()
            return heap.as_heap_address(address) if heap else address
        block = find_block(self.heap(), int(match[2]))
        if block is None:
            raise AdidbgError(
                f"block #{match[2]} has not been allocated, or its history was overwritten",
                "`adi heap` lists the blocks",
            )
        return tagged_pointer(block.offset, block.version)

    @property
    def on_core(self) -> bool:
        return self._core is not None

    def examine(self, resolver: StackResolver | None) -> None:
        """Turns to the core whose files `resolver` finds, or with None, away from cores."""
        self.resolver = resolver or StackResolver()
        self._core = self.find_process() if resolver else None
        if resolver:
            self.session.examine(resolver)

    def report(self) -> Report:
        # "No errors" must not be said of a program that nothing has checked.
        report = self.session.report(self.find_heap()) or self.session.report(self.heap())
        assert report is not None
        return report
