"""`Control` for one of gdb's inferiors."""

from collections.abc import Callable, Collection, Sequence

import gdb

from adidbg.control import DEBUG_REGISTERS, Decision, Remover
from adidbg.errors import AdidbgError
from adidbg.hosts.gdb.host import SILENT_STOPS, WORD, GdbHost, OwnBreakpoint
from adidbg.hosts.gdb.output import guarded, warn
from adidbg.hosts.progress import show_progress

# A software watchpoint makes gdb single-step every thread, under any command. The thread's number
# is in it because two threads may be at one instruction.
_EVERY_INSTRUCTION = "$rip + $_gthread * 0x1000000000000"
_TYPES = {1: "char", 2: "short", 4: "int", 8: "long"}
_WATCHPOINTS = (gdb.BP_HARDWARE_WATCHPOINT, gdb.BP_READ_WATCHPOINT, gdb.BP_ACCESS_WATCHPOINT)


class _Conditional(OwnBreakpoint):
    def __init__(self, should_stop: Callable[[], bool], spec: str, *kind: int) -> None:
        with gdb.with_parameter("language", "c"):
            super().__init__(spec, *kind, internal=True)  # type: ignore[call-overload]
        self.silent = SILENT_STOPS
        self._should_stop = should_stop

    def stop(self) -> bool:
        return self._should_stop()


class GdbControl:
    def __init__(
        self,
        host: GdbHost,
        halt: Callable[[Sequence[str]], None],
        progress: Callable[[str], None] = show_progress,
    ) -> None:
        """`halt` is told the text of a stop that the selected thread is about to make."""
        self._host = host
        self._halt = halt
        self._show_progress = progress
        self._showing = False
        self._stale_registers = False
        self._tracer: _Conditional | None = None
        self._spent: list[_Conditional] = []

    def register(self, thread: int, name: str) -> int:
        if gdb.selected_thread().num == thread:
            return int(gdb.newest_frame().read_register(name)) & WORD
        with self._host.selecting(thread):
            return self.register(thread, name)

    def selected_thread(self) -> int:
        return gdb.selected_thread().num

    def break_at(self, address: int, decide: Decision) -> Remover:
        return self._remover(self._conditional(decide, f"*{address:#x}"))

    def trace(self, decide: Decision | None) -> None:
        if self._tracer and self._tracer.is_valid():
            self._remover(self._tracer)()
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
        if self._tracer and self._tracer.enabled:
            from adidbg.hosts.gdb.full_speed import run_to_breakpoint

            pid, tid, _ = gdb.selected_thread().ptid
            self._stale_registers |= run_to_breakpoint(pid, tid, exits)

    def watch(self, address: int, size: int, decide: Decision) -> Remover:
        place = f"*({_TYPES[size]} *) {address:#x}"
        watchpoint = self._conditional(decide, place, gdb.BP_WATCHPOINT, gdb.WP_ACCESS)
        return lambda: watchpoint.delete() if watchpoint.is_valid() else None

    def spare_watchpoints(self) -> int:
        if not gdb.parameter("can-use-hw-watchpoints"):
            return 0
        kinds = (*_WATCHPOINTS, gdb.BP_HARDWARE_BREAKPOINT)
        users = [each for each in gdb.breakpoints() if not isinstance(each, OwnBreakpoint)]
        return max(0, DEBUG_REGISTERS - sum(each.enabled and each.type in kinds for each in users))

    def locate(self, location: str) -> Collection[int]:
        try:
            probe = OwnBreakpoint(location, internal=True) if gdb.decode_line(location)[1] else None
        except gdb.error as error:
            raise AdidbgError(
                f"cannot find `{location}`: {str(error).rstrip('.')}",
                "give a function, FILE:LINE or *ADDRESS, as for `break`",
            ) from None
        if probe is None:
            return ()
        addresses = {each.address for each in probe.locations}
        probe.delete()
        return addresses

    def resume(self) -> None:
        gdb.execute("continue")

    def warn(self, text: str) -> None:
        warn(text)

    def progress(self, text: str) -> None:
        if text or self._showing:
            self._showing = bool(text)
            self._show_progress(text)

    def after_stop(self) -> None:
        """For when the program has stopped."""
        self.progress("")
        if self._stale_registers:
            self._stale_registers = False
            gdb.execute("maintenance flush register-cache", to_string=True)
        while self._spent:
            if (breakpoint := self._spent.pop()).is_valid():
                breakpoint.delete()

    def _conditional(self, decide: Decision, spec: str, *kind: int) -> _Conditional:
        ask = guarded(decide)

        def should_stop() -> bool:
            if gdb.selected_inferior() != self._host.inferior:
                return False
            text = ask(gdb.selected_thread().num)
            if text is not None:
                self._halt(text)
            return text is not None

        return _Conditional(should_stop, spec, *kind)

    def _remover(self, breakpoint: _Conditional) -> Remover:
        def remove() -> None:
            # gdb crashes if a breakpoint is deleted while it is deciding whether to stop there.
            breakpoint.enabled = False
            self._spent.append(breakpoint)

        return remove
