"""Finds the functions that the runtime intercepts, and what a module's symbols say of its heap."""

from adidbg.abi.patch import Interceptor, Trait
from adidbg.elf.elffile import ElfFile, Symbol
from adidbg.patch.allocators import (
    MALLOC_FAMILY,
    OPERATOR_PREFIXES,
    SIZED_FREES,
    Allocator,
    is_static_glibc,
    operator_interceptor,
)
from adidbg.patch.variant import Checks

LIBC = "libc.so.6"
_CXX_LIBRARIES = ("libstdc++.so", "libc++.so", "libc++abi.so")
_BAD_ALLOC_TYPE_NAME = b"\0St9bad_alloc\0"

STRING_FUNCTIONS = {
    r.name.lower(): r for r in Interceptor if Interceptor.MEMCPY <= r <= Interceptor.WCSNCAT
} | {
    "memmove": Interceptor.MEMMOVE,
    "mempcpy": Interceptor.MEMCPY,
    "bcmp": Interceptor.MEMCMP,
    "memcmpeq": Interceptor.MEMCMP,
    "index": Interceptor.STRCHR,
    "strchrnul": Interceptor.STRCHR,
    "rindex": Interceptor.STRRCHR,
    "strcasecmp_l": Interceptor.STRCASECMP,
    "strncasecmp_l": Interceptor.STRNCASECMP,
    "stpcpy": Interceptor.STRCPY,
    "stpncpy": Interceptor.STRNCPY,
    "strpbrk": Interceptor.STRCSPN,
    "wcpcpy": Interceptor.WCSCPY,
    "wcpncpy": Interceptor.WCSNCPY,
}
STRING_INTERCEPTORS = frozenset(STRING_FUNCTIONS.values())
_LIBDL = "libdl.so.2"  # has dlopen and dlsym before glibc 2.34
_BEFORE_UNCHECKED_CODE = {  # by name, and whether the symbol is an IFUNC
    ("clock_gettime", False): Interceptor.CLOCK_GETTIME,
    ("gettimeofday", True): Interceptor.GETTIMEOFDAY,
    ("time", True): Interceptor.TIME,
    ("clock_getres", False): Interceptor.CLOCK_GETRES,
    ("getcpu", False): Interceptor.GETCPU,
    ("dlopen", False): Interceptor.DLOPEN,
    ("dlmopen", False): Interceptor.DLMOPEN,
    ("dlsym", False): Interceptor.DLSYM,
    ("dlvsym", False): Interceptor.DLVSYM,
}
_WRITERS = ("CPY", "MOVE", "SET", "CAT")


def is_libc(image: ElfFile) -> bool:
    return image.soname == LIBC or is_static_glibc(image)


def allocator_entries(image: ElfFile, allocator: Allocator) -> dict[int, Interceptor]:
    """By address. Of two interceptors that share one, the lower-numbered serves both."""
    found = allocator.entries
    if image.soname == LIBC:
        names = MALLOC_FAMILY | SIZED_FREES | {"mallinfo2": Interceptor.MALLINFO2}
        found = [(names[s.name], s.address) for s in image.exports if s.name in names]
    elif image.soname.startswith(_CXX_LIBRARIES):
        found = _operators(image)
    if found and is_libc(image):
        finders = (s for s in public_symbols(image) if s.name == "_dl_find_object")
        found = [*found, *((Interceptor.FIND_OBJECT, symbol.address) for symbol in finders)]
    return {address: interceptor for interceptor, address in sorted(found, reverse=True)}


def entries_to_check(image: ElfFile) -> dict[int, Interceptor]:
    """Where libc hands a buffer to the vDSO or the dynamic loader."""
    symbols = image.exports if image.soname in (LIBC, _LIBDL) else ()
    return {
        symbol.address: interceptor
        for symbol in symbols
        if (interceptor := _BEFORE_UNCHECKED_CODE.get((symbol.name, symbol.indirect)))
    }


def traits_of(image: ElfFile, allocator: Allocator, intercepted: set[int] | None) -> Trait:
    """`intercepted` has the entries that were replaced, and is None if that was not tried."""
    wanted = allocator_entries(image, allocator)
    needed = {
        address
        for address, interceptor in wanted.items()
        if interceptor.is_allocator and interceptor not in SIZED_FREES.values()
    }
    whole = bool(needed) and needed <= (intercepted or set())
    if image.soname == LIBC:
        return Trait.LIBC if whole else Trait(0)
    traits = Trait.NAMES_LSAN if image.has_dynamic_name(b"__lsan_") else Trait(0)
    if is_static_glibc(image):
        traits |= Trait.LIBC if whole else Trait.OWN_MALLOC
    elif not whole and any(image.exports_named((b"malloc\0",))):
        traits |= Trait.OWN_MALLOC
    # Pairs can be compared only if every operator tells the runtime which one it is.
    if image.soname.startswith(_CXX_LIBRARIES):
        folded = any(wanted[address] != interceptor for interceptor, address in _operators(image))
        own = intercepted is not None and (folded or not whole)
    elif whole and {Interceptor.NEW, Interceptor.OWN_NEW} & set(wanted.values()):
        own = any(wanted[address] != interceptor for interceptor, address in allocator.entries)
    else:
        symbols = (
            *image.exports_named(OPERATOR_PREFIXES),
            *image.static_symbols(OPERATOR_PREFIXES),
        )
        own = any(operator_interceptor(symbol.name) for symbol in symbols)
        own = own or image.has_constant(_BAD_ALLOC_TYPE_NAME)
    return traits | Trait.OWN_OPERATORS if own else traits


def _operators(image: ElfFile) -> list[tuple[Interceptor, int]]:
    return [
        (interceptor, s.address)
        for s in image.exports_named(OPERATOR_PREFIXES)
        if (interceptor := operator_interceptor(s.name))
    ]


def public_symbols(image: ElfFile) -> list[Symbol]:
    return image.exports if image.soname == LIBC else list(image.static_symbols((b"",)))


def is_string_wanted(interceptor: Interceptor, checks: Checks) -> bool:
    return checks is not Checks.WRITES or interceptor.name.endswith(_WRITERS)
