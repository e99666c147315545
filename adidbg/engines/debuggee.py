"""Small operations on a debugged process, which all engines share."""

from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from typing import TypeVar

from adidbg import arch
from adidbg.abi.memory_map import SERVICES_AT
from adidbg.abi.patch import Interceptor
from adidbg.abi.services import Services
from adidbg.errors import NotOnArm, damaged
from adidbg.heap.state import HeapState
from adidbg.host import Host, Remover
from adidbg.target import read_struct

Key = TypeVar("Key")


class Installed(dict[Key, Remover]):
    """Internal breakpoints or watchpoints, each with the function that removes it."""

    def add(self, keys: Iterable[Key], install: Callable[[Key], Remover]) -> None:
        for key in keys:
            if key not in self:
                self[key] = install(key)

    def remove(self, keys: Iterable[Key]) -> None:
        for key in self.keys() & keys:
            self.pop(key)()

    def remove_all(self) -> None:
        self.remove(self.keys())

    def keep_exactly(self, keys: Collection[Key], install: Callable[[Key], Remover]) -> None:
        self.remove(self.keys() - keys)
        self.add(keys, install)


def require_x86(what: str, fix: str) -> None:
    if arch.MACHINE != arch.X86_64:
        raise NotOnArm(what, fix)


def heap_of(host: Host) -> HeapState:
    """For a process that is known to have the runtime."""
    if heap := HeapState.open(host):
        return heap
    raise damaged("the heap")


def services_address(host: Host) -> int:
    return heap_of(host).layout.state.start + SERVICES_AT


def services_of(host: Host) -> Services:
    return read_struct(host, Services, services_address(host))


def dispatch_slots(host: Host) -> range:
    """The address of each Interceptor's word of the dispatch table."""
    first = heap_of(host).layout.record.dispatch
    return range(first, first + arch.WORD_SIZE * len(Interceptor), arch.WORD_SIZE)


def pc_of(host: Host, thread: int) -> int:
    with closing(host.frames(thread)) as frames:
        return next(frames).pc


def set_pc(host: Host, thread: int, pc: int) -> None:
    host.set_registers(thread, {arch.PC: pc})


def allow_jump_to(host: Host, address: int) -> Remover:
    """gdb aborts if a stepping thread is moved out of its line, unless onto a breakpoint."""
    return host.add_breakpoint(address, lambda thread: None)


def write_word(host: Host, address: int, value: int) -> None:
    host.write(address, (value & arch.WORD_MASK).to_bytes(arch.WORD_SIZE, "little"))
