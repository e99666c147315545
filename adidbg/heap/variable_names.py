"""Names the registers and the words outside the heap, by the variables that they belong to."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from adidbg import arch
from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.locations import FrameContext
from adidbg.elf.dwarf.types import Type
from adidbg.elf.variables import Local
from adidbg.heap.address import RawFrame
from adidbg.heap.evidence import RawStack
from adidbg.heap.records import LoadedModule
from adidbg.heap.roots import ThreadStack, thread_local_offset
from adidbg.heap.stacks import StackResolver, by_address
from adidbg.model import Frame, Holder, Place
from adidbg.target import Target


class Named(NamedTuple):
    place: Place
    pointee: Type | None = None


class _Scope(NamedTuple):
    """One machine frame."""

    calls: tuple[Frame, ...]  # outermost first, so that a local's depth is an index
    locals: list[Local] | None


def _name(variable: str, kind: Type | None, offset: int) -> tuple[str, Type | None]:
    if field := kind.field(offset) if kind else None:
        return variable + field.path, field.pointee
    return f"{variable}+{offset}" if offset else variable, None


class VariableNames:
    def __init__(
        self,
        target: Target,
        modules: Mapping[int, LoadedModule],
        resolver: StackResolver,
        runtime: int = 0,
    ) -> None:
        """The program is the first module, not counting the one that starts at `runtime`."""
        self._resolver = resolver
        self._target = target
        self._by_index = modules
        self._modules = by_address(modules)
        self._program = next((m for m in self._by_index.values() if m.info.start != runtime), None)
        self._scopes: dict[tuple[int, int], _Scope] = {}

    def module_at(self, address: int) -> LoadedModule | None:
        return next(self._modules.covering(address), None)

    def is_system(self, address: int) -> bool:
        module = self.module_at(address)
        return module is not None and Frame(None, None, None, module.path, 0).is_system

    def in_memory(self, address: int) -> Named:
        module = self.module_at(address)
        if module is None:
            return Named(self._thread_local(address, None) or Place(Holder.MAPPING, address))
        variables = self._resolver.variables(module)
        linked = address - module.info.bias
        found = variables.global_at(linked) if variables else None
        name, pointee = (
            _name(found.name, found.type, linked - found.address) if found else (None, None)
        )
        return Named(Place(Holder.GLOBAL, address, name, module=module.path), pointee)

    def level_of(self, thread: ThreadStack, address: int) -> int | None:
        """The frame whose part of the stack has the address; None beyond the last one known."""
        above = bisect_right(thread.frames, address, key=lambda frame: frame.registers[arch.SP])
        return max(above - 1, 0) if above < len(thread.frames) or above <= 1 else None

    def on_stack(self, thread: ThreadStack, address: int) -> Named:
        level = self.level_of(thread, address)
        if level is None:
            # Above its frames, glibc keeps a thread's argument for as long as the thread lives.
            unnamed = Place(Holder.STACK, address, thread=thread.number, leftover=True)
            return Named(self._thread_local(address, thread.number) or unnamed)
        # Arguments that did not fit in registers lie in the caller's part.
        for owner in (level, level - 1) if level else (level,):
            for local in reversed(self._scope(thread, owner).locals or ()):
                piece = local.piece
                size = piece.size or (local.type.size if local.type else 0) or WORD_SIZE
                if not piece.register and piece.address <= address < piece.address + size:
                    return self._local(thread, owner, local, address)
        return Named(self._unnamed(Holder.STACK, thread, level)._replace(address=address))

    def in_register(self, thread: ThreadStack, level: int, register: str) -> Iterator[Named]:
        """Once for each variable that lives in it. With none, only the innermost frame's count:
        another's is on the stack, or is the same register still."""
        found = [e for e in self._scope(thread, level).locals or () if e.piece.register == register]
        yield from (self._local(thread, level, local, None) for local in found)
        if not found and not level:
            yield Named(self._unnamed(Holder.REGISTER, thread, 0)._replace(register=register))

    def _thread_local(self, address: int, thread: int | None) -> Place | None:
        program = self._program
        variables = self._resolver.variables(program) if program else None
        if variables is None or not variables.thread_local_size:
            return None
        offset = thread_local_offset(self._target, address, variables.thread_local_size)
        if offset is None or (found := variables.symbol(offset, thread_local=True)) is None:
            return None
        name, _ = _name(found[0], None, offset - found[1])
        return Place(Holder.THREAD_LOCAL, address, name, thread=thread)

    def _unnamed(self, holder: Holder, thread: ThreadStack, level: int) -> Place:
        scope = self._scope(thread, level)
        frame = scope.calls[0]
        leftover = scope.locals is not None or frame.is_system
        return Place(holder, None, thread=thread.number, frame=frame, leftover=leftover)

    def _local(self, thread: ThreadStack, level: int, local: Local, address: int | None) -> Named:
        piece, calls = local.piece, self._scope(thread, level).calls
        offset = piece.offset + (0 if address is None else address - piece.address)
        name, pointee = _name(local.name, local.type, offset)
        frame = calls[min(local.depth, len(calls) - 1)]
        return Named(
            Place(Holder.LOCAL, address, name, piece.register, thread.number, frame), pointee
        )

    def _scope(self, thread: ThreadStack, level: int) -> _Scope:
        key = thread.number, level
        if key not in self._scopes:
            frame, callers = thread.frames[level], thread.frames[level + 1 : level + 2]
            module = self.module_at(frame.pc)
            raw = RawFrame(module.info.index if module else 0, frame.pc, exact=level == 0)
            stack = self._resolver.resolve(RawStack(thread.number, (raw,)), self._by_index)
            found = None
            if module and (variables := self._resolver.variables(module)):
                pc = frame.pc - module.info.bias - (level > 0)
                cfa = callers[0].registers[arch.SP] if callers else None
                found = variables.locals(FrameContext(pc, frame.registers, cfa))
            self._scopes[key] = _Scope(stack.frames[::-1], found)
        return self._scopes[key]
