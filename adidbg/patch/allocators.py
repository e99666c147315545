"""Recognises the entries of a malloc or a new that is not a shared standard library's.

A family is intercepted whole or not at all, since a block of ours must never reach its code.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from adidbg.abi.patch import Interceptor
from adidbg.elf.elffile import ElfFile
from adidbg.patch.own_malloc import CallGraph, is_self_contained

MALLOC_FAMILY = {
    interceptor.name.lower(): interceptor
    for interceptor in Interceptor
    if interceptor < Interceptor.NEW
}
# glibc's only call free.
SIZED_FREES = {
    "free_sized": Interceptor.FREE_WITH_SIZE,
    "free_aligned_sized": Interceptor.FREE_WITH_ALIGNMENT,
}
OPERATOR_PREFIXES = (b"_Znw", b"_Zna", b"_Zdl", b"_Zda")

_NEW = re.compile(r"_Zn([wa])m(St11align_val_t)?(RKSt9nothrow_t)?")
_DELETE = re.compile(r"_Zd([la])Pv(m)?(St11align_val_t)?(RKSt9nothrow_t)?")
_OWN = {
    Interceptor[name[4:]]: Interceptor[name]
    for name in Interceptor.__members__
    if name[:4] == "OWN_"
}
_STANDARD = MALLOC_FAMILY | {
    "cfree": Interceptor.FREE,
    "free_sized": Interceptor.OWN_FREE_WITH_SIZE,
    "free_aligned_sized": Interceptor.OWN_FREE_WITH_ALIGNMENT,
    "malloc_size": Interceptor.MALLOC_USABLE_SIZE,
}
_JEMALLOC = _STANDARD | {
    "mallocx": Interceptor.MALLOCX,
    "rallocx": Interceptor.RALLOCX,
    "xallocx": Interceptor.XALLOCX,
    "sallocx": Interceptor.SALLOCX,
    "dallocx": Interceptor.FREE_SIZED,
    "sdallocx": Interceptor.FREE_SIZED,
    "nallocx": Interceptor.NALLOCX,
    "get_defrag_hint": Interceptor.DEFRAG_HINT,  # in Redis's copy
}
_TCMALLOC = _STANDARD | {
    "malloc_skip_new_handler": Interceptor.MALLOC,
    "nallocx": Interceptor.NALLOCX,
}
_TC_OPERATOR = re.compile(r"tc_(new(?!\w*_sized)|delete)(array)?(_sized)?(_aligned)?(_nothrow)?")
_TC_SIZE_METHOD = "_ZN22TCMallocImplementation16GetAllocatedSizeEPKv"
_JEMALLOC_OPERATORS_HELPER = "_ZL9handleOOMmb"
_STATIC_GLIBC = b"__libc_setup_tls"


class Allocator(NamedTuple):
    entries: list[tuple[Interceptor, int]]  # with addresses; several may share one
    # The compiler saw it together with its callers, which may count on the registers it spares.
    keeps_registers: bool = False


class ModuleCode(Protocol):
    """What only a module's instructions can tell."""

    image: ElfFile

    def only_forwards(self, address: int, operators: set[int]) -> bool:
        """Whether the function is just a jump to another operator, or to `free`."""

    def call_graph(self, names: Mapping[str, int]) -> CallGraph: ...


def operator_interceptor(name: str) -> Interceptor | None:
    if match := _NEW.fullmatch(name):
        array = match[1] == "a"
        if match[2]:
            return Interceptor.NEW_ARRAY_ALIGNED if array else Interceptor.NEW_ALIGNED
        return Interceptor.NEW_ARRAY if array else Interceptor.NEW
    if match := _DELETE.fullmatch(name):
        array, sized, aligned = match[1] == "a", bool(match[2]), bool(match[3])
        return Interceptor["DELETE" + "_ARRAY" * array + "_SIZED" * sized + "_ALIGNED" * aligned]
    return None


def is_static_glibc(image: ElfFile) -> bool:
    return not image.soname and any(image.static_symbols((_STATIC_GLIBC,)))


def allocator_of(code: ModuleCode) -> Allocator:
    """Without entries if the module has none that is safe to intercept."""
    image = code.image
    # Looking at every symbol's name is slow, and few modules define any of these.
    clues = (b"malloc\0", b"__libc_malloc\0", b"tc_malloc\0", b"je_mallctl\0", b"_rjem_mallctl\0")
    if not (any(image.exports_named(clues)) or any(image.static_symbols(clues))):
        return Allocator(_static_libstdcxx(code))
    private = list(image.static_symbols((b"",)))
    # Where a name is there twice, the global one counts.
    symbols = sorted((*private, *image.exports), key=lambda symbol: not symbol.local)
    names = {symbol.name: symbol.address for symbol in symbols if not symbol.indirect}
    if "tc_malloc" in names and "tc_free" in names:
        return Allocator(_tcmalloc(names))
    if entries := _jemalloc(names, image, stripped=not private):
        return Allocator(entries)
    static = is_static_glibc(image)
    if static and "__libc_malloc" in names and "_int_malloc" in names:
        return Allocator(_static_glibc(names))
    if static or any(image.exports_named((b"malloc\0",))):
        entries = _named(names, "", _STANDARD)
        if "free" in names and is_self_contained(code.call_graph(names), entries):
            return Allocator(entries, keeps_registers=True)
    return Allocator([])


def _named(
    names: Mapping[str, int], prefix: str, family: Mapping[str, Interceptor]
) -> list[tuple[Interceptor, int]]:
    return [(family[name], names[prefix + name]) for name in family if prefix + name in names]


def _static_glibc(names: Mapping[str, int]) -> list[tuple[Interceptor, int]]:
    """By glibc's own names, since the program may have put wrappers under the public ones."""
    entries = _named(names, "__libc_", MALLOC_FAMILY) + _named(names, "__", MALLOC_FAMILY)
    return entries + _named(names, "", {"aligned_alloc": Interceptor.ALIGNED_ALLOC})


def _static_libstdcxx(code: ModuleCode) -> list[tuple[Interceptor, int]]:
    """The operators of libstdc++.a, unless the program replaces any of them."""
    members = {symbol.name for symbol in code.image.static_symbols((b"new_op",))}
    if "new_op.o" not in members:
        return []
    symbols = code.image.static_symbols(OPERATOR_PREFIXES)
    found = [(interceptor, s) for s in symbols if (interceptor := operator_interceptor(s.name))]
    entries = [(interceptor, symbol.address) for interceptor, symbol in found]
    starts = {address for _, address in entries}
    genuine = (
        _member_of(symbol.name) in members or code.only_forwards(symbol.address, starts)
        for _, symbol in found
    )
    return entries if all(genuine) else []


def _member_of(operator: str) -> str | None:
    """Its file in libstdc++.a. The linker names those that have a local symbol."""
    if match := _NEW.fullmatch(operator):
        return f"new_op{'v' * (match[1] == 'a')}{'a' * bool(match[2])}{'nt' * bool(match[3])}.o"
    return None


def _tcmalloc(names: Mapping[str, int]) -> list[tuple[Interceptor, int]]:
    """Its standard names and operators are aliases of these."""
    entries = _named(names, "tc_", _TCMALLOC)
    for name, address in names.items():
        if match := _TC_OPERATOR.fullmatch(name):
            form = f"{match[1]}{'_array' * bool(match[2])}{match[3] or ''}{match[4] or ''}"
            entries.append((Interceptor[f"OWN_{form.upper()}"], address))
    return entries + _named(names, "", {_TC_SIZE_METHOD: Interceptor.SIZE_METHOD})


def _jemalloc(
    names: Mapping[str, int], image: ElfFile, stripped: bool
) -> list[tuple[Interceptor, int]]:
    marks = ("malloc", "free", "mallctl", "mallctlbymib", "mallocx")
    prefix = next((p for p in ("", "je_", "_rjem_") if all(p + m in names for m in marks)), None)
    if prefix is None:
        return []
    entries = _named(names, prefix, _JEMALLOC)
    operators = [(_OWN[r], at) for name, at in names.items() if (r := operator_interceptor(name))]
    if "jemalloc" in image.soname or _JEMALLOC_OPERATORS_HELPER in names:
        return entries + operators
    # Without symbols, nothing tells whether the operators are jemalloc's or the program's.
    return [] if operators and stripped else entries
