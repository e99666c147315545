"""`Host` for a core, so that commands need no debugger to read one."""

import signal
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice

from adidbg import arch
from adidbg.arch.aarch64.patterns import call_target, import_slot
from adidbg.cores.core import Core
from adidbg.cores.expressions import Expressions
from adidbg.cores.repair import new_core_file, repair
from adidbg.cores.stub_registers import ProcessStacks
from adidbg.cores.unwinder import FrameState
from adidbg.elf.elffile import ElfFile
from adidbg.elf.sections import DAMAGE
from adidbg.errors import AdidbgError
from adidbg.heap.address import RawFrame
from adidbg.heap.evidence import RawStack
from adidbg.heap.records import NO_INFO, LoadedModule
from adidbg.heap.stacks import StackResolver
from adidbg.host import HostFrame
from adidbg.memory_tags import Age, Fault, MemoryTags, TagSource
from adidbg.model import Stack
from adidbg.target import MemoryRegion

_STACK_DEPTH = 24
_TRACED_DEPTH = 6
_RELEASES = ("free", "cfree", "realloc", "_ZdlPv", "_ZdlPvm", "_ZdaPv", "_ZdaPvm")


def no_process() -> AdidbgError:
    return AdidbgError("a core cannot be run or changed", "use `adidbg gdb` on the program")


class CoreHost(TagSource):
    """Threads are numbered from 1, in the core's order, which puts the one that died first."""

    def __init__(self, core: Core, debug_dirs: Sequence[str] = ()) -> None:
        self.core = core
        self.resolver = StackResolver(debug_dirs, core.locate)
        self.expressions = Expressions(core, debug_dirs, self._bias)

    @cached_property
    def stacks(self) -> ProcessStacks:
        return ProcessStacks(self.core, self.core.files, self.core.find)

    def read(self, address: int, size: int) -> bytes:
        return self.core.read(address, size)

    def regions(self) -> Sequence[MemoryRegion]:
        return self.core.regions()

    def memory_tags(self) -> MemoryTags | None:
        return self.core.tags

    def fault(self) -> Fault | None:
        fatal = self.core.signal
        if not (fatal and fatal.number == signal.SIGSEGV and fatal.code > 0 and fatal.address):
            return None
        if self.core.machine != arch.AARCH64:
            return Fault(fatal.address, ())
        from adidbg.arch.aarch64.provenance import Activation, trace_fault  # only Arm's cores

        unwinder, stack = self.stacks.unwinder, []
        for state in islice(unwinder.states(self.core.threads[0].registers), _TRACED_DEPTH):
            pc = state.pc - (0 if state.exact else arch.LONGEST_INSTRUCTION)
            stack.append(Activation(pc, state.registers, unwinder.function_at(pc)))
        fault = trace_fault(self.read, stack, fatal.address)
        if self.is_releasing() and list(fault.bases) in ([], [fatal.address]):
            return Fault(fatal.address, [fatal.address], Age.OLD)  # programs free what malloc gave
        return fault

    def evaluate(self, expression: str) -> int:
        wanted = "$" in expression and self.core.threads
        return self.expressions.evaluate(
            expression, self._program_state(1).registers if wanted else {}
        )

    def place_of(self, expression: str, *, static: bool = False) -> int:
        raise no_process()

    def threads(self) -> Sequence[int]:
        return range(1, len(self.core.threads) + 1)

    def frames(self, thread: int) -> Generator[HostFrame, None, None]:
        for state in self.stacks.unwinder.states(self._program_state(thread).registers):
            function = self.stacks.unwinder.function_at(state.pc - (not state.exact))
            yield HostFrame(state.pc, function, state.registers.__getitem__)

    def backtrace(self, thread: int) -> Stack:
        """Without adidbg's own frames."""
        unwinder = self.stacks.unwinder
        states = unwinder.states(self.core.threads[thread - 1].registers)
        frames: list[RawFrame] = []
        modules = {}
        shown = (
            s for s in states if not (self.stacks.is_ours(s.pc) or unwinder.is_signal_return(s))
        )
        for state in islice(shown, _STACK_DEPTH):
            index = len(frames) + 1
            if mapping := self.core.file_at(state.pc):
                start = self.core.modules.get(mapping.path, mapping.start)
                info = NO_INFO._replace(bias=self._bias(start), start=start)
                modules[index] = LoadedModule(info, mapping.path, "")
            frames.append(RawFrame(index, state.pc, state.exact))
        return self.resolver.resolve(RawStack(0, tuple(frames)), modules)

    def is_releasing(self) -> bool:
        """Whether the first thread is in `free` or a relative, and in nothing that it calls."""
        return self._innermost_call() in _RELEASES

    def _innermost_call(self) -> str | None:
        """The function that the first thread is in, by its library or else by the call to it."""
        if function := next((f.symbol or f.function for f in self.backtrace(1).frames), None):
            return function
        unwinder = self.stacks.unwinder
        for state in islice(unwinder.states(self.core.threads[0].registers), 1, 2):
            with suppress(AdidbgError, *DAMAGE):
                path, bias = unwinder.bias_at(state.pc)
                if target := call_target(self.read, state.pc - arch.LONGEST_INSTRUCTION):
                    slot = import_slot(self.read, target) or 0
                    return ElfFile.load(self.core.find(path) or path).import_at(slot - bias)
        return None

    def is_stuck_in_stub(self, thread: int) -> bool:
        """Whether it is in a stub whose patch, which unwinding needs, is not on this machine."""
        return self.stacks.unwinder.in_stub(self._program_state(thread).pc) and not any(
            islice(self.frames(thread), 1, None)
        )

    def dump(self, path: str) -> None:
        inputs = filter(None, map(self.core.find, self.core.modules))
        with new_core_file(path, inputs) as out:
            repair(self.core, out)

    def user_breakpoints(self) -> Collection[int]:
        return ()

    def write(self, address: int, data: bytes) -> None:
        raise no_process()

    def set_registers(self, thread: int, values: Mapping[str, int]) -> None:
        raise no_process()

    def add_breakpoint(self, address: int, on_hit: Callable[[int], None]) -> Callable[[], None]:
        raise no_process()

    def _program_state(self, thread: int) -> FrameState:
        return self.stacks.program_state(self.core.threads[thread - 1].registers)

    def _bias(self, start: int) -> int:
        with suppress(AdidbgError, *DAMAGE):
            return self.stacks.unwinder.bias_at(start)[1]
        return start


class FromCoreFile(TagSource):
    """Has a debugger's host take a core's memory from the file, not from the debugger."""

    @cached_property
    def file(self) -> CoreHost:
        raise NotImplementedError

    def read(self, address: int, size: int) -> bytes:
        return self.file.read(address, size)

    def regions(self) -> Sequence[MemoryRegion]:
        return self.file.regions()

    def memory_tags(self) -> MemoryTags | None:
        return self.file.memory_tags()

    def fault(self) -> Fault | None:
        return self.file.fault()

    def dump(self, path: str) -> None:
        self.file.dump(path)
