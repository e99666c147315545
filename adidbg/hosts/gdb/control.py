"""Single steps and watchpoints in one of gdb's inferiors: `host.Control`."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import gdb

from adidbg import arch
from adidbg.errors import AdidbgError
from adidbg.host import Decision, Remover
from adidbg.hosts.gdb.host import GdbHost, OwnBreakpoint, Removed
from adidbg.hosts.gdb.output import execute_shown, guarded, warn
from adidbg.hosts.gdb.remote import is_remote

# A software watchpoint makes gdb single-step every thread, under any command. The thread's number
# is in it because two threads may be at one instruction.
_EVERY_INSTRUCTION = f"${arch.PC} + $_gthread * 0x1000000000000"
_TYPES = {1: "char", 2: "short", 4: "int", 8: "long"}
_WATCHPOINTS = (gdb.BP_HARDWARE_WATCHPOINT, gdb.BP_READ_WATCHPOINT, gdb.BP_ACCESS_WATCHPOINT)

# The threads that are stopping for an error or an engine, each with the text to show.
StopTexts = dict[gdb.InferiorThread, Sequence[str]]


class GdbControl:
    def __init__(
        self, host: GdbHost, at_fault: StopTexts, show_progress: Callable[[str], None]
    ) -> None:
        self._host = host
        self._at_fault = at_fault
        self._show_progress = show_progress
        self._showing = False
        self._stale_registers = False
        self._tracer: OwnBreakpoint | None = None
        self._removed = Removed()
        self._on_writes: list[OwnBreakpoint] = []

    def register(self, thread: int, name: str) -> int:
        if gdb.selected_thread().num == thread:
            return int(gdb.newest_frame().read_register(name)) & arch.WORD_MASK
        with self._host.selecting(thread):
            return self.register(thread, name)

    def selected_thread(self) -> int:
        return gdb.selected_thread().num

    def break_at(self, address: int, decide: Decision) -> Remover:
        return partial(self._removed.add, self._conditional(decide, f"*{address:#x}"))

    def trace(self, decide: Decision | None) -> None:
        if self._tracer and self._tracer.is_valid():
            self._removed.add(self._tracer)
        self._tracer = None
        if decide:
            self._tracer = self._conditional(decide, _EVERY_INSTRUCTION, gdb.BP_WATCHPOINT)

    def skip(self, thread: int, skipped: bool) -> None:
        # Another thread may be in the middle of a step, which gdb would then take for a SIGTRAP.
        needed = not skipped or len(self._host.threads()) > 1
        if self._tracer and self._tracer.enabled != needed:
            with gdb.with_parameter("language", "c"):
                self._tracer.enabled = needed

    def run_through(self, thread: int, exits: Collection[int]) -> None:
        # It takes ptrace, and so a process of gdb's own.
        if self._tracer and self._tracer.enabled and not is_remote(self._host.inferior):
            from adidbg.hosts.gdb.full_speed import run_to_breakpoint

            pid, tid, _ = gdb.selected_thread().ptid
            self._stale_registers |= run_to_breakpoint(pid, tid, exits)

    def watch(self, address: int, size: int, decide: Decision, *, reads: bool = True) -> Remover:
        place = f"*({_TYPES[size]} *) {address:#x}"
        kind = gdb.WP_ACCESS if reads else gdb.WP_WRITE
        watchpoint = self._conditional(decide, place, gdb.BP_WATCHPOINT, kind)
        if not reads:  # it may be removed as it decides
            self._on_writes.append(watchpoint)
            return partial(self._unwatch, watchpoint)
        return lambda: watchpoint.delete() if watchpoint.is_valid() else None

    def spare_watchpoints(self) -> int:
        if not gdb.parameter("can-use-hw-watchpoints"):
            return 0
        kinds = (*_WATCHPOINTS, gdb.BP_HARDWARE_BREAKPOINT)
        users = [each for each in gdb.breakpoints() if not isinstance(each, OwnBreakpoint)]
        used = sum(each.enabled and each.type in kinds for each in (*users, *self._on_writes))
        return max(0, arch.DEBUG_REGISTERS - used)

    def locate(self, location: str) -> Collection[int]:
        try:
            if not gdb.decode_line(location)[1]:
                return ()
            probe = OwnBreakpoint(lambda: False, location)
        except gdb.error as error:
            raise AdidbgError(
                f"cannot find `{location}`: {str(error).rstrip('.')}",
                "give a function, FILE:LINE or *ADDRESS, as for `break`",
            ) from None
        addresses = {each.address for each in probe.locations}
        probe.delete()
        return addresses

    def resume(self) -> None:
        execute_shown("continue")

    def warn(self, text: str) -> None:
        warn(text)

    def progress(self, text: str) -> None:
        if text or self._showing:
            self._showing = bool(text)
            self._show_progress(text)

    def after_stop(self) -> None:
        self.progress("")
        if self._stale_registers:
            self._stale_registers = False
            gdb.execute("maintenance flush register-cache", to_string=True)
        self._removed.delete()

    def _unwatch(self, watchpoint: OwnBreakpoint) -> None:
        self._on_writes.remove(watchpoint)
        if watchpoint.is_valid():
            self._removed.add(watchpoint)

    def _conditional(self, decide: Decision, spec: str, *kind: int) -> OwnBreakpoint:
        ask = guarded(decide)

        def should_stop() -> bool:
            if gdb.selected_inferior() != self._host.inferior:
                return False
            text = ask(gdb.selected_thread().num)
            if text is not None:
                self._at_fault[gdb.selected_thread()] = text
            return text is not None

        with gdb.with_parameter("language", "c"):
            return OwnBreakpoint(should_stop, spec, *kind)
