"""Has the runtime judge an access that an engine suspects, so that all engines report alike."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from adidbg import arch
from adidbg.abi.layout import pack
from adidbg.abi.memory_map import SERVICES
from adidbg.abi.patch import NO_REGISTER, RED_ZONE, Site
from adidbg.abi.services import CHECK_REQUEST_SIZE, CheckRequest, Services
from adidbg.arch.x86_64.access import Access
from adidbg.control import Control
from adidbg.engines.inline import InlineEngine
from adidbg.host import Host
from adidbg.target import read_struct

WORD = (1 << 64) - 1


@dataclass(frozen=True)
class Candidate:
    access: Access
    pc: int  # as the report is to give it
    following: int
    registers: Sequence[int]  # before the access


def address_of(access: Access, registers: Sequence[int] | dict[int, int]) -> int:
    parts = ((access.base, 1), (access.index, access.scale))
    moving = sum(registers[number] * scale for number, scale in parts if number != NO_REGISTER)
    return moving + access.displacement & WORD


class RuntimeCheck:
    def __init__(self, host: Host, control: Control) -> None:
        self._host = host
        self._control = control
        self._entry = read_struct(host, Services, SERVICES).check
        # gdb aborts if a stepping thread is moved out of its line, unless to a breakpoint.
        self.close = host.add_breakpoint(self._entry, lambda thread: None)

    def registers(self, thread: int) -> list[int]:
        return [self._control.register(thread, name) for name in arch.REGISTERS]

    def send(self, thread: int, candidate: Candidate) -> None:
        """Once resumed, the thread visits the runtime and comes back to where it is now."""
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
        suspicion = CheckRequest(
            resume=self._control.register(thread, "rip"),
            following=candidate.following,
            pc=candidate.pc,
            registers=struct.pack("<16Q", *candidate.registers),
            site=pack(site),
        )
        place = self._control.register(thread, "rsp") - RED_ZONE - CHECK_REQUEST_SIZE
        self._host.write(place, pack(suspicion))
        self._host.set_registers(thread, {"rsp": place, "rip": self._entry})


@dataclass(eq=False)
class DebuggerEngine:
    """What an engine that sends its suspects to the judge works with."""

    _host: Host
    _control: Control
    _inline: InlineEngine
    _runtime_check: RuntimeCheck
    _patched: bool  # stubs check their own accesses
