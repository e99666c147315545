"""`adi pool`: marks a custom allocator's blocks from breakpoints on its two functions.

A thread that enters one is sent to the runtime's WRAPPER, which calls the function itself and does
what `adi.h` would have before or after. So nothing is left pending if the function never returns.
"""

from collections.abc import Iterator
from contextlib import closing
from functools import cache, partial
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.layout import pack, size_of
from adidbg.abi.pools import STACK_ARGUMENTS, WRAPPER, WrappedCall
from adidbg.elf.demangle import demangle
from adidbg.elf.elffile import ElfFile
from adidbg.engines.debuggee import Installed
from adidbg.errors import AdidbgError, MissingMemory
from adidbg.heap.records import LoadedModule
from adidbg.heap.state import HeapState
from adidbg.host import Host
from adidbg.target import read_word

_RUNTIME_MODULE = 1
# A size this large that is also a readable address is taken for a pointer given by mistake.
_LOWEST_ADDRESS = 1 << 22


class PoolAllocator(NamedTuple):
    """Arguments count from 1."""

    allocate: str
    free: str
    size_argument: int = 1
    pointer_argument: int = 1
    size: int = 0  # of every block, if no argument gives it


# For every process of this debugger, those of later runs too.
ALLOCATORS: list[PoolAllocator] = []


@cache
def _functions(path: str, _version: int, name: str) -> frozenset[int]:
    try:
        image = ElfFile.load(path)
        symbols = [*image.exports, *image.static_symbols((name.encode(), b"_Z"))]
    except (AdidbgError, OSError):
        return frozenset()
    last = name.rpartition("::")[2]
    return frozenset(
        symbol.address
        for symbol in symbols
        if last in symbol.name
        and "." not in symbol.name  # a compiler's copy may take other arguments
        and any(symbol.address in section for section in image.code_sections)
        and name in (symbol.name, (demangle(symbol.name) or "").partition("(")[0])
    )


def find_function(heap: HeapState, module: LoadedModule, name: str) -> set[int]:
    """By its symbol, or by its qualified C++ name, which may have overloads."""
    found = _functions(heap.file_of(module), module.info.file_mtime_ns, name)
    return {module.info.bias + address for address in found}


def runtime_function(heap: HeapState, name: str) -> int:
    for address in find_function(heap, heap.modules[_RUNTIME_MODULE], name):
        return address
    raise AdidbgError("the runtime in this process is not the one installed", "run it again")


class PoolHooks:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._breakpoints = Installed[tuple[PoolAllocator, str, int]]()
        self._runtime = range(0)
        self._wrapper = 0

    def close(self) -> None:
        self._breakpoints.remove_all()

    def addresses(self) -> list[int]:
        return [address for _, _, address in self._breakpoints]

    def missing(self, allocator: PoolAllocator) -> list[str]:
        """Its functions that no loaded module has."""
        found = {name for each, name, _ in self._breakpoints if each == allocator}
        return [name for name in (allocator.allocate, allocator.free) if name not in found]

    def arm(self, heap: HeapState) -> None:
        """Updates the breakpoints for ALLOCATORS and the loaded modules."""
        if not ALLOCATORS and not self._breakpoints:
            return
        self._runtime = range(heap.header.runtime_base, heap.header.runtime_end)
        self._wrapper = runtime_function(heap, WRAPPER)
        self._breakpoints.keep_exactly(
            set(_entries(heap)),
            lambda key: self._host.add_breakpoint(key[2], partial(self._on_entry, *key)),
        )

    def _on_entry(self, allocator: PoolAllocator, name: str, function: int, thread: int) -> None:
        with closing(self._host.frames(thread)) as frames:
            frame = next(frames)
            sp = frame.register(arch.SP)
            size = allocator.size or frame.register(arch.ARGUMENTS[allocator.size_argument - 1])
            returns_to = arch.return_address(frame.register, partial(read_word, self._host))
        if returns_to in self._runtime:
            return
        pointer = 0
        if name == allocator.free:
            size = 0
            pointer = arch.REGISTERS.index(arch.ARGUMENTS[allocator.pointer_argument - 1])
        elif not allocator.size and size >= _LOWEST_ADDRESS and self._read(size, 1):
            raise AdidbgError(
                f"argument {allocator.size_argument} of {name} is an address, so nothing is marked",
                "give `adi pool` the right --size-arg, counting from 1, or --size",
            )
        on_stack = self._read(sp + arch.WORD_SIZE, STACK_ARGUMENTS)
        sp -= size_of(WrappedCall)
        self._host.write(sp, pack(WrappedCall(on_stack, function, size, pointer)))
        self._host.set_registers(thread, {arch.SP: sp, arch.PC: self._wrapper})

    def _read(self, address: int, size: int) -> bytes:
        try:
            return self._host.read(address, size)
        except MissingMemory:
            return b""


def _entries(heap: HeapState) -> Iterator[tuple[PoolAllocator, str, int]]:
    modules = [m for index, m in heap.modules.items() if m.info.loaded and index > _RUNTIME_MODULE]
    for allocator in ALLOCATORS:
        places = {
            name: {address for module in modules for address in find_function(heap, module, name)}
            for name in (allocator.allocate, allocator.free)
        }
        # A tagged pointer must never reach a free that has no breakpoint.
        if not places[allocator.free]:
            continue
        yield from ((allocator, name, at) for name, found in places.items() for at in found)
