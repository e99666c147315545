"""Decodes a running process's instructions, and tells which module each address is in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

from adidbg import arch
from adidbg.abi.patch import Interceptor, Trait
from adidbg.abi.state import ModuleStatus
from adidbg.arch.x86_64.single import Decoded, decode_one, last_before
from adidbg.elf.elffile import ElfFile
from adidbg.engines.pool_hooks import runtime_function
from adidbg.errors import BadElf, MissingMemory
from adidbg.heap.records import LoadedModule
from adidbg.heap.state import HeapState
from adidbg.patch.strings import string_bodies
from adidbg.patch.text import Text
from adidbg.target import MIN_PAGE, Target

_RUN_UP = 96  # bytes within which a decoding from a wrong start resynchronizes
_VDSO = "linux-vdso.so.1"
_RUNTIME_ENTRIES = (
    *("adi_request", "before_wrapped_call", "after_wrapped_call"),
    *("signal_arrived", "signal_returning", "checked_gettimeofday", "checked_time"),
)


@dataclass(frozen=True)
class StringBody:
    """The code of a string function, which reads whole vectors on purpose."""

    end: int
    interceptor: Interceptor | None  # None if the runtime has no check for it


@cache
def _bodies(path: str, _mtime: int) -> Mapping[range, Interceptor | None]:
    try:
        return string_bodies(Text(ElfFile.load(path)))
    except BadElf:
        return {}


def _initializer(heap: HeapState, module: LoadedModule) -> int | None:
    try:
        address = ElfFile.load(heap.file_of(module)).initializer()
    except (BadElf, OSError):
        return None
    return address and module.info.bias + address


class Code:
    """Valid until a module is loaded or unloaded."""

    def __init__(self, target: Target, heap: HeapState) -> None:
        self._target = target
        self._heap = heap
        self._decoded: dict[int, Decoded] = {}
        self.runtime = range(heap.header.runtime_base, heap.header.runtime_end)
        self.bodies: dict[int, StringBody] = {}
        self._files: list[range] = []
        self._exempt: list[range] = []
        self._permanent: list[range] = []
        self.libc = range(0)
        self.vdso = range(0)
        loaded = [module for module in heap.modules.values() if module.info.loaded]
        self._loaded = {module.info.index: module for module in loaded}
        for module in loaded:
            info = module.info
            parts = [
                range(info.start, info.end),
                range(info.stubs, info.stubs + info.stubs_size),
            ]
            self._files += parts
            if info.status == ModuleStatus.EXEMPT:
                self._exempt.append(parts[0])
            if module.path == _VDSO:
                self.vdso = parts[0]
            if info.traits & Trait.LIBC:
                self.libc = parts[0]
                for span, interceptor in _bodies(heap.file_of(module), info.file_mtime_ns).items():
                    body = StringBody(info.bias + span.stop, interceptor)
                    self.bodies[info.bias + span.start] = body
            # The runtime comes first, and then the program.
            if info.traits & Trait.LIBC or module in loaded[:2]:
                self._permanent += parts

    @cached_property
    def runtime_entries(self) -> set[int]:
        """The runtime's functions that are reached through no slot: for pools, signals, clocks."""
        return {runtime_function(self._heap, name) for name in _RUNTIME_ENTRIES}

    @cached_property
    def signal_entry(self) -> int:
        """Where the kernel starts each handler, with its context as the third argument."""
        return runtime_function(self._heap, "signal_entry")

    @cached_property
    def signal_returning(self) -> int:
        """Called with that context once the handler has returned."""
        return runtime_function(self._heap, "signal_returning")

    def initializers_since(self, earlier: "Code") -> set[int]:
        new = self._loaded.keys() - earlier._loaded.keys()
        return {
            address for index in new if (address := _initializer(self._heap, self._loaded[index]))
        }

    def is_exempt(self, pc: int) -> bool:
        """The runtime, the dynamic loader and the vDSO, which inline checks leave out too."""
        return any(pc in each for each in self._exempt)

    def in_file(self, pc: int) -> bool:
        return any(pc in each for each in self._files)

    def is_permanent(self, pc: int) -> bool:
        """Whether this code can be neither unloaded nor rewritten."""
        return any(pc in each for each in self._permanent)

    def in_body(self, pc: int) -> bool:
        return any(start <= pc < body.end for start, body in self.bodies.items())

    def at(self, pc: int) -> Decoded | None:
        """None where there is no memory, and so a fault is coming."""
        if found := self._decoded.get(pc):
            return found
        for size in (
            arch.LONGEST_INSTRUCTION,
            min(arch.LONGEST_INSTRUCTION, MIN_PAGE - pc % MIN_PAGE),
        ):
            try:
                found = decode_one(self._target.read(pc, size), pc)
            except MissingMemory:
                continue
            if self.in_file(pc):  # generated code may change at any time
                self._decoded[pc] = found
            return found
        return None

    def before(self, pc: int) -> Decoded | None:
        """The instruction that ends at `pc`."""
        for size in (_RUN_UP, min(_RUN_UP, (pc - 1) % MIN_PAGE + 1)):
            try:
                return last_before(self._target.read(pc - size, size), pc)
            except MissingMemory:
                continue
        return None
