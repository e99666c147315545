"""Evaluates expressions in a core: numbers, globals and registers, with `&`, `*`, `+` and `-`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from adidbg import arch
from adidbg.cores.core import Core
from adidbg.elf.debugfile import debug_sections
from adidbg.elf.demangle import demangle
from adidbg.elf.sections import DAMAGE, Sections
from adidbg.elf.symbols import Symbols
from adidbg.elf.variables import Variables
from adidbg.errors import AdidbgError
from adidbg.target import read_word

_TOKEN = re.compile(r"\$?[\w:]+|\S")
_NUMBER = re.compile(r"0[xX][0-9a-fA-F]{1,16}|[0-9]{1,20}")
_MAX_TOKENS = 100


class _GlobalSymbol(NamedTuple):
    address: int  # as linked
    size: int


class Expressions:
    """`bias` gives how far the module that starts at an address is from where it was linked."""

    def __init__(self, core: Core, debug_dirs: Sequence[str], bias: Callable[[int], int]) -> None:
        self._core = core
        self._debug_dirs = debug_dirs
        self._bias = bias
        self._globals = cache(self._read_globals)

    def names(self) -> list[str]:
        """The program's own globals."""
        return sorted(self._globals(self._core.executable)) if self._core.executable else []

    def evaluate(self, expression: str, registers: Mapping[str, int]) -> int:
        tokens = _TOKEN.findall(expression)[::-1]

        def refuse(problem: str) -> AdidbgError:
            return AdidbgError(
                f"cannot use `{expression}`: {problem}",
                "give an address, a global's name or #N; `adidbg gdb --core` takes any expression",
            )

        def term() -> int:
            token = tokens.pop() if tokens else ""
            if _NUMBER.fullmatch(token):
                return int(token, 16 if token[:2].lower() == "0x" else 10)
            if token == "*":
                return read_word(self._core, term())
            if token == "(":
                value = total()
                if not tokens or tokens.pop() != ")":
                    raise refuse("a `)` is missing")
                return value
            register = {"pc": arch.PC, "sp": arch.SP, "lr": arch.LINK_REGISTER or "lr"}.get(
                token[1:], token[1:]
            )
            if token.startswith("$") and register in registers:
                return registers[register]
            name = tokens.pop() if token == "&" and tokens else token
            for address, is_word in self._find(name):
                return read_word(self._core, address) if is_word and token != "&" else address
            raise refuse(f"there is no global `{name}`" if name else "it ends too soon")

        def total() -> int:
            value = term()
            while tokens and tokens[-1] in ("+", "-"):
                value += term() if tokens.pop() == "+" else -term()
            return value % (1 << 64)

        if len(tokens) > _MAX_TOKENS:
            raise refuse("it is too long")
        value = total()
        if tokens:
            raise refuse(f"`{tokens[-1]}` needs a debugger")
        return value

    def _find(self, name: str) -> Iterator[tuple[int, bool]]:
        """Where a global is, and whether it is a pointer or some other word."""
        for path, start in self._core.modules.items():
            if found := self._globals(path).get(name):
                yield self._bias(start) + found.address, self._is_word(path, found)

    def _is_word(self, path: str, found: _GlobalSymbol) -> bool:
        if found.size != arch.WORD_SIZE:
            return False
        known = Variables(self._core.find(path) or "", self._debug_dirs).global_at(found.address)
        kind = known.type if known else None
        return not (kind and (kind.is_record or kind.is_array))

    def _read_globals(self, path: str) -> dict[str, _GlobalSymbol]:
        sections = Sections(self._core.find(path) or "")
        found = {}
        with suppress(*DAMAGE):
            symbols = Symbols(sections, debug_sections(sections, self._debug_dirs))
            for name, address, size in symbols.objects():
                # Demangling a library's thousands of vtables and guards would find no variable.
                is_variable = name.startswith(("_ZN", "_ZL"))
                found[(is_variable and demangle(name)) or name] = _GlobalSymbol(address, size)
        return found
