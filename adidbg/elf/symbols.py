"""Function names from symbol tables, for code that DWARF does not describe."""

import re
import struct
from collections.abc import Iterator

from adidbg.elf.sections import Sections, c_string
from adidbg.elf.spans import Spans

_SYMBOL = struct.Struct("<IBxHQQ")
_STT_FUNC, _STT_GNU_IFUNC = 2, 10
# What compilers and linkers append to a function's name for its parts, copies and versions.
_SUFFIX = re.compile(
    r"(\.(cold|part|isra|constprop|lto_priv|localalias|llvm|__uniq|\d+))*(@.*)?$", re.DOTALL
)


class Symbols:
    def __init__(self, module: Sections, debug: Sections) -> None:
        full = debug if ".symtab" in debug else module
        if ".symtab" not in full:
            full = _mini_debug_info(module)
        # .gnu_debugdata leaves out whatever .dynsym has.
        self._functions = Spans(
            [
                *_functions(full[".symtab"], full[".strtab"]),
                *_functions(module[".dynsym"], module[".dynstr"]),
            ]
        )

    @property
    def starts(self) -> list[int]:
        return self._functions.starts

    def name(self, address: int) -> str | None:
        """The most public of the names that cover the address, still mangled."""
        names = [
            _SUFFIX.sub("", c_string(strings, offset), count=1)
            for strings, offset in self._functions.covering(address)
        ]
        return min(filter(None, names), key=_obscurity, default=None)


def _obscurity(name: str) -> tuple[bool, int, int, str]:
    return name.startswith("__GI_"), len(name) - len(name.lstrip("_")), len(name), name


def _functions(table: bytes, strings: bytes) -> Iterator[tuple[int, int, tuple[bytes, int]]]:
    whole = table[: len(table) - len(table) % _SYMBOL.size]
    for name, info, section, start, size in _SYMBOL.iter_unpack(whole):
        if section and info & 0xF in (_STT_FUNC, _STT_GNU_IFUNC):
            yield start, start + size, (strings, name)


def _mini_debug_info(module: Sections) -> Sections:
    if ".gnu_debugdata" not in module:
        return module
    try:
        import lzma
    except ImportError:  # an optional part of CPython
        return module
    try:
        return Sections(module.path, lzma.decompress(module[".gnu_debugdata"]))
    except lzma.LZMAError:
        return module
