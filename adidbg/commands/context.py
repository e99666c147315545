"""Gives commands the session, the process and its heap, and evaluates their operands."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from adidbg.abi.state import StateFlag
from adidbg.engines.inline import InlineEngine
from adidbg.engines.manager import EngineManager
from adidbg.errors import AdidbgError
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.explain import StackById
from adidbg.heap.queries import find_block
from adidbg.heap.stacks import StackResolver
from adidbg.heap.state import HeapState
from adidbg.host import Host, Launcher
from adidbg.memory_tags import TagSource
from adidbg.model import Report

if TYPE_CHECKING:
    from adidbg.engines.attach import Caller
    from adidbg.session.debugger import DebuggerSession

_SERIAL = re.compile(r"""(['"]?)#([0-9]{1,20})\1""")


def serial_in(expression: str) -> int | None:
    match = _SERIAL.fullmatch(expression)
    return int(match[2]) if match else None


@dataclass(frozen=True)
class Process:
    host: Host
    engine: InlineEngine
    manager: EngineManager | None  # None outside a debugger


@dataclass(frozen=True)
class AskedPointer:
    expression: str
    address: int
    pid: int


class Context:
    def __init__(
        self,
        session: "DebuggerSession",
        find_process: Callable[[], Process | None],
        start: Callable[[], None],
        find_caller: Callable[[], "Caller"] | None = None,
        launcher: Launcher | None = None,
    ) -> None:
        """`start` starts the session, and has the debugger use it from its next run on."""
        self.session = session
        self.find_process = find_process
        self.start = start
        self.find_caller = find_caller
        self._core_resolver: StackResolver | None = None
        self._core: Process | None = None
        self.last_asked: AskedPointer | None = None
        self.launcher = launcher  # None where no program can run

    @property
    def resolver(self) -> StackResolver:
        return self._core_resolver or self.session.resolver

    def manager(self) -> EngineManager:
        """For a command that changes a checked process, or runs it."""
        self.heap()
        if not self.on_core and (manager := self.process().manager):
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
        offset, version = heap.layout.offset_of(address), heap.layout.version_of(address)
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
            host = self.process().host
            has_tags = isinstance(host, TagSource) and host.memory_tags() is not None
            raise AdidbgError(
                "this core's process did not run under adidbg: no versions, no history",
                "`adi heap`, `adi check` and `adi refs` read glibc's own heap"
                + ", and `adi colors` and `adi examine` the hardware's tags" * has_tags,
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
        if not heap.layout.in_heap(address):
            raise AdidbgError(
                f"{address:#x} is not in the tagged heap",
                "give a pointer from malloc or new, or #N",
            )
        return heap

    def stacks(self, heap: HeapState) -> StackById:
        resolve = self.resolver.resolve_allocation
        return cache(lambda stack_id: resolve(heap.stack(stack_id), heap.modules))

    def address(self, expression: str) -> int:
        """The value of a command's EXPR."""
        address, heap = self._evaluate(expression), self.find_heap()
        if heap and heap.layout.in_heap(address):
            self.last_asked = AskedPointer(expression, address, heap.header.pid)
        return address

    def _evaluate(self, expression: str) -> int:
        match = _SERIAL.fullmatch(expression)
        if match is None:
            address = self.process().host.evaluate(expression)
            heap = self.find_heap()
            return heap.as_heap_address(address) if heap else address
        block = find_block(self.heap(), int(match[2]))
        if block is None:
            raise AdidbgError(
                f"block #{match[2]} has not been allocated, or its history was overwritten",
                "`adi heap` lists the blocks",
            )
        return block.address

    @property
    def on_core(self) -> bool:
        return self._core is not None

    def examine(self, resolver: StackResolver | None) -> None:
        """Turns to the core whose files `resolver` finds, or with None, away from cores."""
        self._core_resolver = resolver
        self._core = self.find_process() if resolver else None
        if resolver:
            self.session.examine(resolver)

    def report(self) -> Report:
        # "No errors" must not be said of a program that nothing has checked.
        report = self.session.report(self.find_heap()) or self.session.report(self.heap())
        assert report is not None
        return report
