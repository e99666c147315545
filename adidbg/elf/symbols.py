"""Names from symbol tables, for data and for code that DWARF does not describe.

libstdc++'s table takes 0.03 s here and 0.66 s with pyelftools.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

from adidbg.elf.headers import STT_FUNC, STT_GNU_IFUNC, STT_OBJECT, STT_TLS, SYMBOL, whole
from adidbg.elf.intervals import Intervals
from adidbg.elf.sections import Sections, c_string

# What compilers and linkers append to a function's name for its parts, copies and versions.
_SUFFIX = re.compile(
    r"(\.(cold|part|isra|constprop|lto_priv|localalias|llvm|__uniq|\d+))*(@.*)?$", re.DOTALL
)

_Symbol = tuple[bytes, int, int]  # a string table, the name's offset in it, and the address


class Symbols:
    def __init__(self, module: Sections, debug: Sections) -> None:
        full = debug if ".symtab" in debug else module
        if ".symtab" not in full:
            full = _mini_debug_info(module)
        # .gnu_debugdata leaves out whatever .dynsym has.
        self._tables = (full[".symtab"], full[".strtab"]), (module[".dynsym"], module[".dynstr"])

    @cached_property
    def _functions(self) -> Intervals[_Symbol]:
        return Intervals(self._of_kinds(STT_FUNC, STT_GNU_IFUNC))

    @cached_property
    def _objects(self) -> Intervals[_Symbol]:
        return Intervals(self._of_kinds(STT_OBJECT))

    @cached_property
    def _thread_locals(self) -> Intervals[_Symbol]:
        return Intervals(self._of_kinds(STT_TLS))

    @cached_property
    def thread_local_size(self) -> int:
        return max((end for _, end, _ in self._of_kinds(STT_TLS)), default=0)

    def _of_kinds(self, *kinds: int) -> Iterator[tuple[int, int, _Symbol]]:
        for table, strings in self._tables:
            for name, info, section, start, size in SYMBOL.iter_unpack(whole(table, SYMBOL.size)):
                if section and info & 0xF in kinds:
                    yield start, start + size, (strings, name, start)

    @property
    def starts(self) -> list[int]:
        return self._functions.starts

    def functions_in(self, areas: Sequence[range]) -> Iterator[tuple[str, range]]:
        """The whole name and the extent, perhaps empty, of each. `areas` are in order."""
        bounds = [bound for area in areas for bound in (area.start, area.stop)]
        for table, strings in self._tables:
            starts = memoryview(whole(table, SYMBOL.size)).cast("Q")[1::3]
            for number, after in enumerate(map(partial(bisect_right, bounds), starts)):
                if after % 2 == 0:
                    continue
                at, info, section, start, size = SYMBOL.unpack_from(table, number * SYMBOL.size)
                is_function = section and info & 0xF in (STT_FUNC, STT_GNU_IFUNC)
                if is_function and start + size <= bounds[after]:
                    yield os.fsdecode(strings[at : strings.find(0, at)]), range(start, start + size)

    def extent(self, address: int) -> range:
        """Of the first function that has the address; empty if none does."""
        functions = self._of_kinds(STT_FUNC, STT_GNU_IFUNC)
        return next(
            (range(low, high) for low, high, _ in functions if low <= address < high), range(0)
        )

    def name(self, address: int) -> str | None:
        """Still mangled. Of several aliases, the one that callers are most likely to know."""
        found = _most_public(self._functions, address)
        return found[0] if found else None

    def objects(self) -> Iterator[tuple[str, int, int]]:
        """The name, address and size of each piece of data."""
        for start, end, (strings, offset, _) in self._of_kinds(STT_OBJECT):
            yield _SUFFIX.sub("", c_string(strings, offset), count=1), start, end - start

    def object_at(self, address: int, *, thread_local: bool = False) -> tuple[str, int] | None:
        """As `name`, for data, and with its start. A thread-local has an offset for an address."""
        return _most_public(self._thread_locals if thread_local else self._objects, address)


def _most_public(symbols: Intervals[_Symbol], address: int) -> tuple[str, int] | None:
    found = [
        (name, start)
        for strings, offset, start in symbols.covering(address)
        if (name := _SUFFIX.sub("", c_string(strings, offset), count=1))
    ]
    return min(found, key=lambda each: _obscurity(each[0]), default=None)


def _obscurity(name: str) -> tuple[bool, int, int, str]:
    return name.startswith("__GI_"), len(name) - len(name.lstrip("_")), len(name), name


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
