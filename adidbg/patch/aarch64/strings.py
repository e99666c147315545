"""Finds glibc's string functions, and intercepts them.

Most are not IFUNCs here, and libc calls the bodies of the others directly too. So every body is
hooked at its entry, and what one body asks of another goes past the hook.
"""

from collections.abc import Iterator
from typing import Final

from adidbg.abi.patch import Interceptor
from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.encode import BTI_C, NOP
from adidbg.patch.aarch64.addresses import uses_of_addresses
from adidbg.patch.aarch64.code import Code
from adidbg.patch.aarch64.detours import Detours
from adidbg.patch.aarch64.instructions import Instructions
from adidbg.patch.interceptors import STRING_FUNCTIONS, is_string_wanted, public_symbols
from adidbg.patch.variant import Checks

_LONGEST_FORWARDER: Final = 4  # instructions


class StringFunctions:
    """Positions are indices, as in Instructions."""

    def __init__(self, instructions: Instructions, code: Code) -> None:
        self._instructions = instructions
        self._code = code
        self.entries: dict[int, Interceptor] = {}
        self._choices: dict[int, list[int]] = {}  # by the address of a resolver
        for symbol in public_symbols(instructions.image):
            interceptor = STRING_FUNCTIONS.get(symbol.name.removeprefix("__"))
            entry = instructions.index(symbol.address)
            if interceptor is None or symbol.local or not code.function_at(entry):
                continue
            bodies = [entry]
            if symbol.indirect:
                bodies = self._choices[symbol.address] = sorted(set(self._chosen_by(entry)))
            for body in bodies:  # where memcpy has a body of memmove's, overlaps must pass
                self.entries[body] = max(interceptor, self.entries.get(body, interceptor))
        self.functions = self._with_private_parts()

    def intercept(self, detours: Detours, checks: Checks) -> None:
        for entry, interceptor in sorted(self.entries.items()):
            if is_string_wanted(interceptor, checks):
                detours.intercept(entry, interceptor)
        resolvers = self._instructions.image.resolved_slots()
        for function in self.functions:
            for at in function:
                self._bypass_hooks(at, detours, resolvers)

    def _chosen_by(self, resolver: int) -> Iterator[int]:
        """The functions whose addresses it computes."""
        instructions = self._instructions
        for use in uses_of_addresses(instructions, self._code.function_at(resolver) or range(0)):
            function = self._code.function_at(instructions.index(use.address))
            if function and instructions.address(function.start) == use.address:
                yield function.start

    def _with_private_parts(self) -> list[range]:
        """The bodies, and the code that they jump into other than at a function's entry."""
        found = set(filter(None, map(self._code.function_at, self.entries)))
        pending = list(found)
        for function in pending:
            for target in filter(None, map(self._instructions.branch_target, function)):
                part = self._code.function_at(target)
                if part and part.start != target and part not in found:
                    found.add(part)
                    pending.append(part)
        return sorted(found, key=lambda function: function.start)

    def _bypass_hooks(self, at: int, detours: Detours, resolvers: dict[int, int]) -> None:
        word, target = self._instructions.words[at], self._instructions.branch_target(at)
        falls_in = at + 1 in self.entries and not (decode.ends_flow(word) or decode.is_call(word))
        if (target is not None and detours.is_hook(target)) or (
            falls_in and detours.is_hook(at + 1)
        ):
            detours.bypass(at)
        elif target is not None and not decode.is_conditional(word):
            slot = self._instructions.plt_slot(target)
            if slot is not None and (bodies := self._choices.get(resolvers.get(slot, 0))):
                detours.bypass_plt(at, slot, bodies)
            elif (callee := self._code.function_at(target)) and self._forwards(callee, detours):
                detours.bypass_through(at, range(target, callee.stop))

    def _forwards(self, function: range, detours: Detours) -> bool:
        """Whether it only adjusts the arguments of a hooked function, as wmemcpy does."""
        *first, last = self._instructions.words[function.start : function.stop]
        return (
            len(function) <= _LONGEST_FORWARDER
            and all(word in (BTI_C, NOP) or decode.is_shift(word) for word in first)
            and decode.is_jump(last)
            and detours.is_hook(self._instructions.branch_target(function[-1]) or 0)
        )
