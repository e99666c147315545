"""Finds the variables that registers and the words outside the heap belong to, and names them."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

from adidbg import arch
from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.locations import FrameContext, LocationPiece
from adidbg.elf.dwarf.types import Type
from adidbg.elf.variables import Local
from adidbg.heap.address import RawFrame
from adidbg.heap.evidence import RawStack
from adidbg.heap.objects.catalog import Catalog
from adidbg.heap.objects.memory import UNKNOWN
from adidbg.heap.objects.names import Names
from adidbg.heap.objects.nodes import Root, Start
from adidbg.heap.roots import ThreadStack
from adidbg.model import Frame, Holder, Place

_ABI_TAG = re.compile(r"\[abi:\w+\]")
_LARGEST_SPLIT = 512


class Named(NamedTuple):
    place: Place
    variable: Start | None = None
    address: int = 0  # of the word in the variable, which need not be in memory


class _Local(NamedTuple):
    variable: Start
    pieces: list[LocationPiece]
    frame: Frame


class _Scope(NamedTuple):
    """One machine frame."""

    function: Frame
    locals: list[_Local] | None


class VariableNames:
    def __init__(self, catalog: Catalog, runtime: int = 0) -> None:
        """The program is the first module, not counting the one that starts at `runtime`."""
        self._catalog, self._memory, self._resolver = catalog, catalog.memory, catalog.resolver
        self.names = Names(catalog.memory)
        self.module_at, self._runtime = catalog.module_at, runtime
        program = next((m for m in catalog.modules.values() if m.info.start != runtime), None)
        self._program = self._resolver.variables(program) if program else None
        self._scopes: dict[tuple[int, int], _Scope] = {}
        self._roots: dict[tuple[int, Type | None], Root] = {}
        self._thread_local_type = cache(self._program.thread_local_type) if self._program else None

    @property
    def has_thread_locals(self) -> bool:
        return bool(self._program and self._program.thread_local_size)

    def in_memory(self, address: int) -> Named:
        module = self.module_at(address)
        if module is None:
            return self._thread_local(address, None) or Named(Place(Holder.MAPPING, address))
        found = self.global_at(address)
        # With 64 KiB between the loader's segments, the first thread's storage may be put there.
        if found is None and (local := self._thread_local(address, None)):
            return local
        return self._named(Place(Holder.GLOBAL, address, module=module.path), found, address)

    def global_at(self, address: int, *, typed: bool = True) -> Start | None:
        module = self.module_at(address)
        variables = self._resolver.variables(module) if module else None
        if module is None or variables is None:
            return None
        found = variables.global_at(address - module.info.bias, typed=typed)
        if found is None:
            return None
        return self._start(found.name, found.address + module.info.bias, found.type, address)

    def thread_local_at(self, address: int) -> Start | None:
        variables = self._program
        if not (variables and variables.thread_local_size and self._thread_local_type):
            return None
        offset = arch.linux.thread_local_offset(
            self._memory.read, address, variables.thread_local_size
        )
        if offset is None or (found := variables.symbol(offset, thread_local=True)) is None:
            return None
        name = _ABI_TAG.sub("", found[0])
        return self._start(
            name, address - offset + found[1], self._thread_local_type(name), address
        )

    def locals(self, thread: ThreadStack, level: int) -> list[Start]:
        return [each.variable for each in self._scope(thread, level).locals or ()]

    def level_of(self, thread: ThreadStack, address: int) -> int | None:
        """The frame whose part of the stack has the address; None beyond the last one known."""
        above = bisect_right(thread.frames, address, key=lambda frame: frame.registers[arch.SP])
        return max(above - 1, 0) if above < len(thread.frames) or above <= 1 else None

    def on_stack(self, thread: ThreadStack, address: int) -> Named:
        level = self.level_of(thread, address)
        if level is None:
            # Above its frames, glibc keeps a thread's argument for as long as the thread lives.
            unnamed = Place(Holder.STACK, address, thread=thread.number, leftover=True)
            return self._thread_local(address, thread.number) or Named(unnamed)
        # Arguments that did not fit in registers lie in the caller's part.
        for owner in (level, level - 1) if level else (level,):
            for local in reversed(self._scope(thread, owner).locals or ()):
                for piece in local.pieces:
                    size = piece.size or local.variable.extent[1]
                    if not piece.register and piece.address <= address < piece.address + size:
                        return self._local(thread, local, piece, address)
        return Named(self._unnamed(Holder.STACK, thread, level)._replace(address=address))

    def in_register(self, thread: ThreadStack, level: int, register: str) -> Iterator[Named]:
        """Once for each variable that lives in it. With none, only the innermost frame's count:
        another's is on the stack, or is the same register still."""
        found = [
            self._local(thread, local, piece, None)
            for local in self._scope(thread, level).locals or ()
            for piece in local.pieces
            if piece.register == register
        ]
        yield from found
        if not found and not level:
            yield Named(self._unnamed(Holder.REGISTER, thread, 0)._replace(register=register))

    def _root(self, name: str, address: int, kind: Type | None) -> Root:
        if (address, kind) not in self._roots:
            shape = self._catalog.shape(kind) if kind else None
            sized = shape if shape and shape.size else None
            self._roots[address, kind] = Root(_ABI_TAG.sub("", name), address, sized)
        return self._roots[address, kind]

    def _start(self, name: str, address: int, kind: Type | None, word: int) -> Start:
        """Without a type, only the one word is known to be the variable's."""
        root = self._root(name, address, kind)
        covered = root.shape and word < address + root.shape.size
        return Start(
            root, (address, root.shape.size) if root.shape and covered else (word, WORD_SIZE)
        )

    def _named(self, place: Place, variable: Start | None, address: int) -> Named:
        if variable is None:
            return Named(place)
        name, role, guess = self.names.of(variable.root, address)
        return Named(place._replace(name=name, role=role, guess=guess), variable, address)

    def _thread_local(self, address: int, thread: int | None) -> Named | None:
        variable = self.thread_local_at(address)
        place = Place(Holder.THREAD_LOCAL, address, thread=thread)
        return self._named(place, variable, address) if variable else None

    def _unnamed(self, holder: Holder, thread: ThreadStack, level: int) -> Place:
        frame, known = self._scope(thread, level)
        leftover = known is not None or frame.is_system or self._is_ours(thread.frames[level].pc)
        return Place(holder, None, thread=thread.number, frame=frame, leftover=leftover)

    def _is_ours(self, pc: int) -> bool:
        """In the runtime or a stub, as at a catchpoint or an error in `free`."""
        module = self.module_at(pc)
        if module:
            return module.info.start == self._runtime
        infos = (each.info for each in self._catalog.modules.values() if each.info.loaded)
        return any(0 <= pc - info.stubs < info.stubs_size for info in infos)

    def _local(
        self, thread: ThreadStack, local: _Local, piece: LocationPiece, address: int | None
    ) -> Named:
        offset = piece.offset + (0 if address is None else address - piece.address)
        place = Place(Holder.LOCAL, address, None, piece.register, thread.number, local.frame)
        return self._named(place, local.variable, local.variable.root.address + offset)

    def _scope(self, thread: ThreadStack, level: int) -> _Scope:
        key = thread.number, level
        if key not in self._scopes:
            frame, callers = thread.frames[level], thread.frames[level + 1 : level + 2]
            module = self.module_at(frame.pc)
            raw = RawFrame(module.info.index if module else 0, frame.pc, exact=level == 0)
            stack = self._resolver.resolve(RawStack(thread.number, (raw,)), self._catalog.modules)
            calls = stack.frames[::-1]  # so that a local's depth is an index
            found = None
            if module and (variables := self._resolver.variables(module)):
                pc = frame.pc - module.info.bias - (level > 0)
                cfa = callers[0].registers[arch.SP] if callers else None
                found = variables.locals(FrameContext(pc, frame.registers, cfa))
            known = [
                self._variable(each, calls[min(each.depth, len(calls) - 1)], frame.registers)
                for each in found or ()
            ]
            self._scopes[key] = _Scope(calls[0], None if found is None else known)
        return self._scopes[key]

    def _variable(self, local: Local, frame: Frame, registers: Mapping[str, int]) -> _Local:
        shape = self._catalog.shape(local.type) if local.type else None
        size = (shape.size if shape else 0) or WORD_SIZE
        first = local.pieces[0]
        in_memory = not first.register and first.size is None
        if in_memory:
            address = first.address
        else:
            size = min(size, _LARGEST_SPLIT)
            values = {each.offset: self._bytes(each, registers) for each in local.pieces}
            address = self._memory.invent(values)
        # Before its declaration has run, it holds whatever was on the stack.
        early = in_memory and local.line > (frame.line or local.line)
        root = Root(local.name, address, shape if shape and shape.size else None, guess=early)
        target = local.type.target if local.type and local.type.is_pointer else None
        of_lambda = target and target.is_record and not target.name[:1].isidentifier()
        second = bool(frame.is_system or local.name.startswith("__") or of_lambda)
        return _Local(Start(root, (address, size), second), local.pieces, frame)

    def _bytes(self, piece: LocationPiece, registers: Mapping[str, int]) -> bytes:
        size = min(piece.size or WORD_SIZE, _LARGEST_SPLIT)
        if piece.register is None:
            return self._memory.read(piece.address, size)
        return registers.get(piece.register, UNKNOWN).to_bytes(WORD_SIZE, "little")[:size]
