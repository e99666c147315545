"""Reports blocks as they are allocated and freed. Only those subscribed to cost a stop."""

import struct
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.layout import offset_of
from adidbg.abi.patch import Interceptor
from adidbg.abi.services import MOST_SERIALS, OBSERVER_SIZE, Services
from adidbg.engines.debuggee import dispatch_slots, services_address, services_of, write_word
from adidbg.host import Control, Host, Remover
from adidbg.target import read_word

_OBSERVED = [
    each for each in Interceptor if not each.is_string and each < Interceptor.KEEP_REGISTERS
]


class Allocation(NamedTuple):
    serial: int
    address: int
    size: int  # 0 once it is freed


class AllocEvent(NamedTuple):
    """What one call of the allocator did."""

    freed: Allocation | None
    made: Allocation | None
    resized: bool  # `made` is not new


class AllocEvents:
    def __init__(
        self,
        host: Host,
        control: Control,
        on_event: Callable[[int, AllocEvent], Sequence[str] | None],
    ) -> None:
        self._host = host
        self._control = control
        self._on_event = on_event
        self._services = services_of(host)
        self._remove: Remover | None = None

    def subscribe(self, serials: Collection[int], *, every: bool) -> None:
        assert len(serials) <= MOST_SERIALS
        filters = struct.pack(f"<{len(serials) + 1}Q", every, *serials)
        every_at = services_address(self._host) + offset_of(Services, "every")
        self._host.write(every_at, filters.ljust(8 * MOST_SERIALS + 8, b"\0"))
        if (every or serials) and not self._remove:
            self._remove = self._control.break_at(self._services.heap_hook, self._on_hook)
            self._swap_slots(observing=True)
        elif not (every or serials) and self._remove:
            self._swap_slots(observing=False)
            self.close()

    def close(self) -> None:
        if self._remove:
            self._remove()
            self._remove = None

    def _swap_slots(self, *, observing: bool) -> None:
        """Threads may be running, so each slot's value is saved before it is changed."""
        slots = dispatch_slots(self._host)
        for interceptor in _OBSERVED:
            slot = slots[interceptor]
            kept = self._services.observed + 8 * interceptor
            observer = self._services.observers + OBSERVER_SIZE * interceptor
            present = read_word(self._host, slot)
            if observing and present != observer:
                write_word(self._host, kept, present)
                write_word(self._host, slot, observer)
            elif not observing and present == observer:
                self._host.write(slot, self._host.read(kept, 8))

    def _on_hook(self, thread: int) -> Sequence[str] | None:
        old, old_serial, fresh, serial, size = (
            self._control.register(thread, name) for name in arch.ARGUMENTS[:5]
        )
        resized = old_serial == serial
        freed = Allocation(old_serial, old, 0) if old_serial and not resized else None
        made = Allocation(serial, fresh, size) if serial else None
        return self._on_event(thread, AllocEvent(freed, made, resized))
