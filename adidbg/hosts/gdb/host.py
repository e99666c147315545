"""Memory, frames and breakpoints of one of gdb's inferiors: `host.Host`."""

import os
import re
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import gdb

from adidbg import arch
from adidbg.errors import AdidbgError
from adidbg.host import HostFrame, Remover
from adidbg.hosts import messages
from adidbg.hosts.gdb.front_end import SPEAKS_MI
from adidbg.hosts.gdb.output import guarded
from adidbg.hosts.gdb.recording import is_replaying
from adidbg.target import MemoryRegion

_ARTIFICIAL = (gdb.INLINE_FRAME, gdb.TAILCALL_FRAME)
_ADDRESSES = (gdb.TYPE_CODE_PTR, gdb.TYPE_CODE_INT)
_REFERENCES = (gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)
_MAPPING = re.compile(r"^\s*(0x\w+)\s+(0x\w+)\s+0x\w+\s+0x\w+\s+r([w-])\S* *(/.*)?", re.MULTILINE)


def connection_type(inferior: gdb.Inferior) -> str | None:
    return inferior.connection.type if inferior.connection else None


def stack() -> Iterator[gdb.Frame]:
    """The selected thread's frames, innermost first, as far as gdb can unwind them."""
    try:
        frame: gdb.Frame | None = gdb.newest_frame()
        while frame is not None:
            yield frame
            frame = frame.older()
    except gdb.error:
        return


def address_of(value: gdb.Value) -> int | None:
    """An object that is neither pointer nor integer gives its place, if it has one."""
    if value.type.strip_typedefs().code in _REFERENCES:
        value = value.referenced_value()
    if value.type.strip_typedefs().code in _ADDRESSES:
        return int(value) & arch.WORD_MASK
    return None if value.address is None else int(value.address) & arch.WORD_MASK


def _register(frame: gdb.Frame, name: str) -> int:
    return int(frame.read_register(name)) & arch.WORD_MASK


def _function(frame: gdb.Frame) -> range | None:
    try:
        block: gdb.Block | None = frame.block()
    except RuntimeError:
        return None
    outermost = None
    while block is not None:
        outermost = block if block.function else outermost
        block = block.superblock
    return range(outermost.start, outermost.end) if outermost else None


# A silent stop tells a front end neither its thread nor its frame.
SILENT_STOPS = not SPEAKS_MI


class OwnBreakpoint(gdb.Breakpoint):
    """One of adidbg's. Other scripts' internal breakpoints count as the user's."""

    def __init__(self, should_stop: Callable[[], object], *spec: Any, **options: Any) -> None:
        super().__init__(*spec, internal=True, **options)
        self.silent = SILENT_STOPS
        self._should_stop = should_stop

    def stop(self) -> bool:
        return not is_replaying() and bool(self._should_stop())


class Removed:
    """Disables breakpoints now, and deletes them later.

    gdb crashes if a breakpoint is deleted while it is deciding whether to stop there.
    """

    def __init__(self) -> None:
        self._breakpoints: list[OwnBreakpoint] = []

    def add(self, breakpoint: OwnBreakpoint) -> None:
        breakpoint.enabled = False
        self._breakpoints.append(breakpoint)

    def delete(self) -> None:
        while self._breakpoints:
            if (breakpoint := self._breakpoints.pop()).is_valid():
                breakpoint.delete()


def program_environment() -> dict[str, str]:
    lines = gdb.execute("show environment", to_string=True).splitlines()
    return {name: value for name, _, value in (line.partition("=") for line in lines)}


def debug_dirs() -> list[str]:
    return str(gdb.parameter("debug-file-directory") or "").split(os.pathsep)


class GdbHost:
    def __init__(self, inferior: gdb.Inferior) -> None:
        self.inferior = inferior
        self._destinations: set[int] = set()
        self.removed = Removed()

    def read(self, address: int, size: int) -> bytes:
        try:
            return (
                bytes(self.inferior.read_memory(address & arch.ADDRESS_MASK, size)) if size else b""
            )
        except (gdb.MemoryError, OverflowError):
            raise messages.no_memory(address, size) from None

    def write(self, address: int, data: bytes) -> None:
        self.inferior.write_memory(address, data)

    def evaluate(self, expression: str) -> int:
        try:
            if (address := address_of(gdb.parse_and_eval(expression))) is not None:
                return address
            problem = "it is not a pointer"
        except gdb.error as error:
            problem = str(error).rstrip(".")
        raise messages.bad_expression(expression, problem)

    def place_of(self, expression: str, *, static: bool = False) -> int:
        try:
            if static:  # the present frame may have a variable of that name
                with gdb.with_parameter("language", "c++"):
                    value = gdb.parse_and_eval(f"::{expression}")
            else:
                value = gdb.parse_and_eval(expression)
            if value.type.strip_typedefs().code in _REFERENCES:
                value = value.referenced_value()
            address = None if value.address is None else int(value.address) & arch.WORD_MASK
        except gdb.error as error:
            raise messages.bad_expression(expression, str(error).rstrip(".")) from None
        return messages.check_place(expression, address, value.type.sizeof)

    def regions(self) -> Sequence[MemoryRegion]:
        """Of the selected inferior. gdb's Python has no call for them."""
        rows = _MAPPING.findall(gdb.execute("info proc mappings", to_string=True))
        return [
            MemoryRegion(int(start, 16), int(end, 16), how == "w", path)
            for start, end, how, path in rows
        ]

    def threads(self) -> Sequence[int]:
        return [thread.num for thread in self.inferior.threads()]

    def frames(self, thread: int) -> Generator[HostFrame, None, None]:
        # The locals of main are found from its caller's stack pointer.
        with self.selecting(thread), gdb.with_parameter("backtrace past-main", True):
            for frame in stack():
                if frame.type() not in _ARTIFICIAL:
                    yield HostFrame(frame.pc(), _function(frame), partial(_register, frame))

    def set_registers(self, thread: int, values: Mapping[str, int]) -> None:
        with self.selecting(thread):
            for name, value in values.items():
                gdb.newest_frame().select()
                with gdb.with_parameter("language", "c"):
                    gdb.parse_and_eval(f"${name} = {value:#x}")

    def dump(self, path: str) -> None:
        from adidbg.cores.capture import capture
        from adidbg.hosts.gdb.registers import thread_notes

        if connection_type(self.inferior) != "native":
            raise AdidbgError("the process is on a remote target", "use `gcore`")
        selected = gdb.selected_thread()
        notes = []
        for thread in sorted(self.inferior.threads(), key=lambda t: (t != selected, t.num)):
            with self.selecting(thread.num):
                notes += thread_notes()
        capture(selected.ptid[1], notes, path)

    def user_breakpoints(self) -> Collection[int]:
        return {location.address for _, location in user_locations()} | self._destinations

    def set_destinations(self, addresses: set[int]) -> None:
        """Of the `until` or `advance` that is starting. They count as the user's breakpoints."""
        self._destinations = addresses

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Remover:
        @guarded
        def hit() -> None:
            if gdb.selected_inferior() == self.inferior:
                on_hit(gdb.selected_thread().num)

        return partial(self.removed.add, OwnBreakpoint(hit, f"*{address:#x}"))

    @contextmanager
    def selecting(self, thread: int) -> Iterator[None]:
        before = gdb.selected_thread()
        if before.num == thread:
            yield
            return
        level = gdb.selected_frame().level()
        next(each for each in self.inferior.threads() if each.num == thread).switch()
        try:
            yield
        finally:
            before.switch()
            if level:
                next(frame for frame in stack() if frame.level() == level).select()


def user_hits() -> int:
    """Changes when one of the user's breakpoints or watchpoints stops the program."""
    return sum(each.hit_count for each in gdb.breakpoints() if each.visible)


def user_locations() -> Iterator[tuple[gdb.Breakpoint, gdb.BreakpointLocation]]:
    """Where the code breakpoints that are not adidbg's own are set."""
    for breakpoint in gdb.breakpoints():
        if isinstance(breakpoint, OwnBreakpoint):
            continue
        if breakpoint.enabled and breakpoint.location is not None:
            yield from ((breakpoint, each) for each in breakpoint.locations if each.enabled)
