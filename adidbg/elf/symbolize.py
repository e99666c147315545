"""Names the function, file and line of an address in a module, inlined calls included."""

import os
from collections.abc import Sequence
from contextlib import suppress

from adidbg.elf.debuginfod import fetch_source
from adidbg.elf.demangle import demangle
from adidbg.elf.dwarf.codes import At
from adidbg.elf.dwarf.index import UnitSource
from adidbg.elf.dwarf.units import Entry
from adidbg.elf.module import DebugModule
from adidbg.elf.sections import DAMAGE
from adidbg.lean import NamedTuple


class SourceFrame(NamedTuple):
    """`inlined` says that this function was inlined into the next frame's.

    `file` is absolute, unless the build hid its directory and the file is not found from the
    module's either: distributions' debug packages say just `malloc/malloc.c`.
    """

    function: str | None
    file: str | None
    line: int | None
    inlined: bool
    symbol: str | None = None  # mangled; not of an inlined call
    implicit: bool = False  # as `Functions.is_implicit` says


class Symbolizer:
    """Remembers what it has read, so keep one for a whole report."""

    def __init__(self, debug_dirs: Sequence[str] = ()) -> None:
        self._debug_dirs = tuple(debug_dirs)
        self._modules: dict[str, SourceModule] = {}
        self._frames: dict[tuple[str, int], list[SourceFrame]] = {}

    def frames(self, path: str, address: int) -> list[SourceFrame]:
        """The frames of the instruction at a link-time address: innermost first, at least one.

        For a return address, pass the byte before it. What a missing or damaged file cannot tell
        is None.
        """
        if (path, address) not in self._frames:
            self._frames[path, address] = self.module(path).frames(address)
        return list(self._frames[path, address])

    def module(self, path: str) -> "SourceModule":
        if path not in self._modules:
            self._modules[path] = SourceModule(path, self._debug_dirs)
        return self._modules[path]


class SourceModule(DebugModule):
    def calls_at(self, address: int) -> list[Entry]:
        """The function around the address, then each call inlined into the one before."""
        source = self._units.source_at(address)
        return self._functions.calls_at(source.entries, address) if source else []

    def symbol(self, address: int) -> str | None:
        return self._symbols.name(address)

    def extent(self, address: int) -> range:
        """Of the function around the address, by the symbol table; empty if there is none."""
        return self._symbols.extent(address)

    def fetch_source(self, file: str) -> str | None:
        return fetch_source(self._sections.build_id, file)

    def frames(self, address: int) -> list[SourceFrame]:
        source: UnitSource | None = None
        calls: list[Entry] = []
        with suppress(*DAMAGE):
            source = self._units.source_at(address)
            calls = self.calls_at(address)
        file, line = source.position(address) if source else (None, None)
        frames: list[SourceFrame] = []
        while source and len(calls) > 1:
            call = calls.pop()
            frame = self._frame(self._inlined_name(call), file, line, inlined=True)
            implicit = self._is_implicit(call) or (not frames and self._is_deleting(call, line))
            frames.append(frame._replace(implicit=implicit))
            number = call.number(At.CALL_FILE)
            file = None if number is None else source.files.get(number)
            line = call.number(At.CALL_LINE)
        name = self._outer_name(calls[0] if calls else None, address)
        symbol = self._mangled_name(calls[0] if calls else None, address)
        implicit = (symbol or "").endswith("D0Ev") or any(map(self._is_implicit, calls[:1]))
        frame = self._frame(name, file, line, inlined=False)
        return [*frames, frame._replace(symbol=symbol, implicit=implicit)]

    def _is_implicit(self, function: Entry) -> bool:
        with suppress(*DAMAGE):
            return self._functions.is_implicit(function)
        return False

    def _is_deleting(self, call: Entry, line: int | None) -> bool:
        with suppress(*DAMAGE):
            return self._functions.is_deleting(call, line)
        return False

    def _mangled_name(self, function: Entry | None, address: int) -> str | None:
        with suppress(*DAMAGE):
            name = self._symbols.name(address)
            name = name or (self._functions.mangled_name(function) if function else None)
            return name if name and demangle(name) else None
        return None

    def _inlined_name(self, call: Entry) -> str | None:
        with suppress(*DAMAGE):
            return self._functions.linkage_name(call) or self._functions.scoped_name(call)
        return None

    def _outer_name(self, function: Entry | None, address: int) -> str | None:
        declared = symbol = None
        with suppress(*DAMAGE):
            if function:
                if name := self._functions.linkage_name(function):
                    return name
                declared = self._functions.scoped_name(function)
        with suppress(*DAMAGE):
            symbol = self._symbols.name(address)
        if not symbol:
            return declared
        # libc declares `__strdup` and `_IO_puts`, but their callers know them by an alias.
        if not declared or (declared.startswith("_") and not symbol.startswith("_")):
            return demangle(symbol) or symbol
        return demangle(symbol) or declared

    def _frame(
        self, function: str | None, file: str | None, line: int | None, *, inlined: bool
    ) -> SourceFrame:
        # Line 0 is code that the compiler could not attribute to one line.
        known_line = line if line and line > 0 else None
        return SourceFrame(function, self._normalise(file) if file else None, known_line, inlined)

    def _normalise(self, file: str) -> str:
        if not os.path.isabs(file):
            beside = os.path.join(os.path.dirname(os.path.realpath(self._sections.path)), file)
            file = beside if os.path.exists(beside) else file
        plain = os.path.normpath(file)
        # `..` after a symbolic link, as in clang's /bin/../lib/gcc/../../include.
        if not os.path.exists(plain) and os.path.exists(file):
            return os.path.realpath(file)
        return plain
