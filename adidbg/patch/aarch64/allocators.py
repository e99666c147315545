"""Answers what adidbg/patch/allocators.py asks about the code of a module's own allocator."""

from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import Final

from adidbg.arch.aarch64 import decode, encode
from adidbg.arch.aarch64.access import access_of
from adidbg.arch.aarch64.encode import BTI_C, SP
from adidbg.patch.aarch64.addresses import uses_of_addresses
from adidbg.patch.aarch64.code import Code
from adidbg.patch.aarch64.instructions import Instructions
from adidbg.patch.own_malloc import CallGraph, Uses

_STACK_GUARD: Final = "__stack_chk_guard"  # every function with a canary reads it
_FRAME_SETUP: Final = 4  # instructions


class AllocatorCode:
    def __init__(self, instructions: Instructions, code: Code) -> None:
        self._instructions = instructions
        self._code = code
        self.image = instructions.image

    def only_forwards(self, address: int, operators: set[int]) -> bool:
        instructions = self._instructions
        body = instructions.indices(address, address + 2 * decode.SIZE)
        at = next((at for at in body if instructions.words[at] != BTI_C), None)
        if at is None or not decode.is_jump(instructions.words[at]):
            return False
        target = instructions.branch_target(at) or 0
        if instructions.address(target) in operators:
            return True
        return self.image.import_at(instructions.plt_slot(target) or 0) == "free"

    def call_graph(self, names: Mapping[str, int]) -> CallGraph:
        return _CallGraph(self._instructions, self._code, names)


class _CallGraph(CallGraph):
    def __init__(self, instructions: Instructions, code: Code, names: Mapping[str, int]) -> None:
        super().__init__(instructions.image, names)
        self._instructions = instructions
        self._code = code
        self._got = instructions.image.loaded_section(".got") or range(0)
        self._pointers = instructions.image.relative_pointers()

    def extent_at(self, address: int) -> range | None:
        function = self._code.function_at(self._instructions.index(address))
        return function and self._instructions.addresses(function)

    def all_code(self) -> Iterator[range]:
        return map(self._instructions.addresses, (*self._code.functions, *self._code.outside()))

    def is_unoptimised(self, function: int) -> bool:
        """Such code begins by putting its first argument on the stack."""
        start = self._instructions.index(function)
        return any(
            word & ~(0xFFF << 10) == encode.store(0, SP, 0)
            for word in self._instructions.words[start : start + _FRAME_SETUP]
        )

    def import_at(self, target: int) -> str | None:
        slot = self._instructions.plt_slot(self._instructions.index(target))
        return None if slot is None else self.import_in(slot)

    def uses_of(self, code: range, *, while_alive: bool = False) -> Uses:
        instructions, uses = self._instructions, Uses()
        function = instructions.indices(code.start, code.stop)
        fatal = self._fatal_paths(function) if while_alive else set()
        for at in set(function) - fatal:
            word, target = instructions.words[at], instructions.branch_target(at)
            uses.accesses |= (access := access_of(word)) is not None and access.base != SP
            if target is not None and target not in function:
                self.add_callee(uses, instructions.address(target))
            elif decode.is_register_branch(word) and not decode.is_return(word):
                uses.opaque = True  # perhaps only a switch
            uses.opaque |= not self._code.proven[at]
        for at, address, is_access in uses_of_addresses(instructions, function):
            if at not in fatal:
                self._add_data(uses, address, is_access)
        return uses

    def _add_data(self, uses: Uses, address: int, is_access: bool) -> None:
        if address in self.imports:
            uses.imports |= {self.imports[address]} - {_STACK_GUARD}
            return
        if is_access and address in self._got:
            stored = int.from_bytes(self._instructions.image.read_some(address, 8), "little")
            address = self._pointers.get(address, stored)
        if self.is_variable(address) and address != self.names.get(_STACK_GUARD):
            uses.variables.add(address)

    def _fatal_paths(self, function: range) -> set[int]:
        """The instructions that lead straight to the process's end, as after running out."""
        instructions, words = self._instructions, self._instructions.words

        def is_straight(at: int) -> bool:
            return decode.is_direct_call(words[at]) or not decode.is_branch(words[at])

        found: set[int] = set()
        for at in function:
            target = instructions.branch_target(at) if decode.is_direct_call(words[at]) else None
            if target is not None and self.is_fatal(instructions.address(target)):
                found.update(takewhile(is_straight, range(at, function.start - 1, -1)))
        return found
