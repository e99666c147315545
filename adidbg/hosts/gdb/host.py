"""`Host` for one of gdb's inferiors."""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import gdb

from adidbg.errors import AdidbgError, MissingMemory
from adidbg.host import HostFrame
from adidbg.hosts.gdb.front_end import SPEAKS_MI
from adidbg.hosts.gdb.output import guarded
from adidbg.hosts.gdb.regions import regions
from adidbg.target import MemoryRegion

WORD = (1 << 64) - 1

_ARTIFICIAL = (gdb.INLINE_FRAME, gdb.TAILCALL_FRAME)
_ADDRESSES = (gdb.TYPE_CODE_PTR, gdb.TYPE_CODE_INT)
_REFERENCES = (gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)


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
        return int(value) & WORD
    return None if value.address is None else int(value.address) & WORD


def _register(frame: gdb.Frame, name: str) -> int:
    return int(frame.read_register(name)) & WORD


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


class _Callback(OwnBreakpoint):
    def __init__(self, address: int, inferior: gdb.Inferior, on_hit: Callable[[int], None]) -> None:
        super().__init__(f"*{address:#x}", internal=True)
        self._inferior = inferior
        self._on_hit = guarded(on_hit)

    def stop(self) -> bool:
        if gdb.selected_inferior() == self._inferior:
            self._on_hit(gdb.selected_thread().num)
        return False


class GdbHost:
    def __init__(self, inferior: gdb.Inferior) -> None:
        self.inferior = inferior
        self.destinations: set[int] = set()  # of the `until` or `advance` in progress
        self._spent: list[_Callback] = []

    def read(self, address: int, size: int) -> bytes:
        try:
            return bytes(self.inferior.read_memory(address, size)) if size else b""
        except (gdb.MemoryError, OverflowError):
            raise MissingMemory(
                f"the process has no {size} bytes at {address:#x}", "check the address"
            ) from None

    def write(self, address: int, data: bytes) -> None:
        self.inferior.write_memory(address, data)

    def evaluate(self, expression: str) -> int:
        try:
            if (address := address_of(gdb.parse_and_eval(expression))) is not None:
                return address
            problem = "it is not a pointer"
        except gdb.error as error:
            problem = str(error).rstrip(".")
        raise AdidbgError(
            f"cannot use `{expression}`: {problem}",
            "give a pointer or an address that `print` accepts in this frame",
        )

    def regions(self) -> Sequence[MemoryRegion]:
        return regions()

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

        if self.inferior.connection is None or self.inferior.connection.type != "native":
            raise AdidbgError("the process is on a remote target", "use `gcore`")
        selected = gdb.selected_thread()
        notes = []
        for thread in sorted(self.inferior.threads(), key=lambda t: (t != selected, t.num)):
            with self.selecting(thread.num):
                notes += thread_notes()
        capture(selected.ptid[1], notes, path)

    def user_breakpoints(self) -> Collection[int]:
        return {location.address for _, location in user_locations()} | self.destinations

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Callable[[], None]:
        breakpoint = _Callback(address, self.inferior, on_hit)

        def remove() -> None:
            # gdb crashes if a breakpoint is deleted while it is deciding whether to stop there.
            breakpoint.enabled = False
            self._spent.append(breakpoint)

        return remove

    def delete_spent(self) -> None:
        while self._spent:
            self._spent.pop().delete()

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


def user_locations() -> Iterator[tuple[gdb.Breakpoint, gdb.BreakpointLocation]]:
    """Where the code breakpoints that are not adidbg's own are set."""
    for breakpoint in gdb.breakpoints():
        if isinstance(breakpoint, OwnBreakpoint):
            continue
        if breakpoint.enabled and breakpoint.location is not None:
            yield from ((breakpoint, each) for each in breakpoint.locations if each.enabled)
