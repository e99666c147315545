"""A process's instructions as its files have them, since its memory has the patches' jumps."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.patch import Interceptor, Trait
from adidbg.abi.state import Module, ModuleStatus
from adidbg.arch.x86_64.emulator.entries import choices_of_resolver, interception_at
from adidbg.arch.x86_64.emulator.instruction import Instruction
from adidbg.arch.x86_64.emulator.lanes import Stop
from adidbg.elf.elffile import ElfFile
from adidbg.errors import AdidbgError
from adidbg.outcome import is_own
from adidbg.patch.interceptors import STRING_FUNCTIONS, public_symbols
from adidbg.target import Target, read_string


class Intercepted(NamedTuple):
    """A function that is not emulated instruction by instruction."""

    interceptor: Interceptor | None
    name: str  # of a string function, several of which share an interceptor


class CodeFile:
    """Is shared by the processes that have loaded it."""

    def __init__(self, image: ElfFile, path: str) -> None:
        self.path = path
        self.is_own = is_own(path)
        self._image = image
        self._instructions: dict[int, Instruction] = {}

    def instruction(self, address: int) -> Instruction:
        found = self._instructions.get(address)
        if found is None:
            segment = self._image.segment_at(address)
            if segment is None or not segment.executable:
                raise Stop("no code")
            code = self._image.read_some(address, arch.LONGEST_INSTRUCTION)
            found = self._instructions[address] = Instruction(code)
        return found

    @cached_property
    def string_bodies(self) -> dict[int, str]:
        """Of the C library. They read unwritten bytes on purpose, and branch on them."""
        names = dict.fromkeys(self._image.resolvers(), "")
        for symbol in public_symbols(self._image):
            name = symbol.name.removeprefix("__").removesuffix("_chk")
            if symbol.indirect and (name in STRING_FUNCTIONS or symbol.address not in names):
                names[symbol.address] = name
        return {
            body: name
            for resolver, name in names.items()
            for body in choices_of_resolver(resolver, self.instruction)
        }


class CodeFiles:
    def __init__(self) -> None:
        self._files: dict[tuple[str, int, int], CodeFile | None] = {}

    def find(self, path: str, module: Module) -> CodeFile | None:
        """None if the file has gone or changed."""
        key = path, module.file_size, module.file_mtime_ns
        if key not in self._files:
            self._files[key] = None
            with suppress(OSError, AdidbgError):
                status = os.stat(path)
                if (status.st_size, status.st_mtime_ns) == key[1:]:
                    self._files[key] = CodeFile(ElfFile.load(path), path)
        return self._files[key]


class ProcessCode:
    """Holds for as long as the same modules are loaded. `target` is set for each question."""

    def __init__(self, target: Target, modules: list[Module], files: CodeFiles) -> None:
        self.target = target
        self._modules = sorted(modules, key=lambda module: module.start)
        self._starts = [module.start for module in self._modules]
        self._files = files
        self._opened: dict[int, CodeFile | None] = {}
        self._instructions: dict[int, Instruction] = {}
        self._entries: dict[int, Intercepted | None] = {}

    def instruction(self, pc: int) -> Instruction:
        found = self._instructions.get(pc)
        if found is None:
            module, file = self.place(pc)
            found = self._instructions[pc] = file.instruction(pc - module.bias)
        return found

    def instructions_from(self, pc: int) -> Iterator[Instruction]:
        while True:
            yield (instruction := self.instruction(pc))
            pc += instruction.length

    def is_loader(self, pc: int) -> bool:
        module = self._module_at(pc)
        return module is not None and module.status == ModuleStatus.EXEMPT

    def intercepted(self, pc: int) -> Intercepted | None:
        """What a call or a jump to this address comes to, if it is such a function."""
        if pc not in self._entries:
            interceptor, body = interception_at(self.target, pc) or (None, pc)
            module, name = self._module_at(body), None
            if module and module.traits & Trait.LIBC:
                name = self.place(body)[1].string_bodies.get(body - module.bias)
            if name is not None:
                interceptor = STRING_FUNCTIONS.get(name)
            is_plain = interceptor is None and name is None
            self._entries[pc] = None if is_plain else Intercepted(interceptor, name or "")
        return self._entries[pc]

    def place(self, pc: int) -> tuple[Module, CodeFile]:
        module = self._module_at(pc)
        # The first module is the runtime.
        if module is None or module.index == 1 or module.traits & Trait.REWRITTEN:
            raise Stop("unknown code")
        if module.index not in self._opened:
            path = os.fsdecode(read_string(self.target, module.path))
            self._opened[module.index] = self._files.find(path, module)
        if file := self._opened[module.index]:
            return module, file
        raise Stop("no file")

    def _module_at(self, pc: int) -> Module | None:
        at = bisect_right(self._starts, pc) - 1
        return self._modules[at] if at >= 0 and pc < self._modules[at].end else None
