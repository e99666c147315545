"""The base of the step and watch engines: has the runtime check an access that may be bad.

The runtime has the last word, so that all engines report alike.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass

from adidbg import arch
from adidbg.abi.layout import pack
from adidbg.abi.patch import NO_REGISTER, RED_ZONE, Site
from adidbg.abi.services import CHECK_REQUEST_SIZE, CheckRequest
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.engines.code import Code
from adidbg.engines.debuggee import (
    Installed,
    allow_jump_to,
    heap_of,
    services_of,
)
from adidbg.engines.inline import InlineEngine
from adidbg.host import Control, Host


@dataclass(frozen=True)
class Candidate:
    access: MemoryAccess
    pc: int  # as the report is to give it
    following: int
    registers: Mapping[str, int]  # before the access


@dataclass(eq=False)
class DebuggerEngine:
    _host: Host
    _control: Control
    _inline: InlineEngine
    _patched: bool  # stubs check their own accesses

    def __post_init__(self) -> None:
        self._services = services_of(self._host)
        self._breakpoints = Installed[int]()
        self._remove_entry = allow_jump_to(self._host, self._services.check)
        self._read_modules()

    def on_module(self) -> None:
        self._read_modules()

    def close(self) -> None:
        self._breakpoints.remove_all()
        self._remove_entry()

    def _read_modules(self) -> None:
        self._heap = heap_of(self._host)
        self._code = Code(self._host, self._heap)

    def _sp(self, thread: int) -> int:
        return self._control.register(thread, arch.SP)

    def _registers(self, thread: int) -> dict[str, int]:
        return {name: self._control.register(thread, name) for name in arch.REGISTERS}

    def _request_check(self, thread: int, candidate: Candidate) -> None:
        """Once resumed, the thread calls the runtime and comes back to where it is now."""
        access = candidate.access
        site = Site(
            original=0,
            displacement=access.displacement,
            size=access.size,
            kind=access.kind,
            base=access.base,
            index=access.index,
            scale=access.scale,
            mask=access.mask,
            element=access.element,
            shift=0,
            saved=bytes([NO_REGISTER] * 3),
        )
        values = [candidate.registers[name] for name in arch.REGISTERS]
        request = CheckRequest(
            resume=self._control.register(thread, arch.PC),
            following=candidate.following,
            pc=candidate.pc,
            registers=struct.pack(f"<{len(values)}Q", *values),
            site=pack(site),
        )
        place = self._sp(thread) - RED_ZONE - CHECK_REQUEST_SIZE
        self._host.write(place, pack(request))
        self._host.set_registers(thread, {arch.SP: place, arch.PC: self._services.check})
