"""Decides whether a malloc that adidbg does not know can be replaced without anyone noticing.

It can if it is self-contained: it only gets memory from the system, and no other code shares its
variables. That rules out wrappers, counters that the program reads, calls beyond the standard
ones, and copies that the compiler has inlined.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence

from adidbg.abi.patch import Interceptor
from adidbg.elf.elffile import ElfFile

# Library calls that have no effect which the program could miss.
_HARMLESS = re.compile(
    r"_*(libc_)?(m(un|re)?map(64)?|s?brk|madvise|mprotect|mem(cpy|move|set)(_chk)?|errno_location"
    r"|pthread_(mutex|spin)_\w+|sched_yield|sysconf|getpagesize|time|tls_get_addr"
    r"|aarch64_(cas|swp|ldadd|ldclr|ldeor|ldset)\w+)"
)
_FATAL = ("abort", "exit", "_exit", "__assert_fail", "__stack_chk_fail")
# These share the allocator's variables, and take no block.
_COMPANIONS = ("mallinfo", "mallinfo2", "mallopt", "malloc_trim", "malloc_stats", "malloc_info")
_SURELY_NOT_INLINED = 64  # bytes of code


class Uses:
    """What some code refers to."""

    def __init__(self) -> None:
        self.variables: set[int] = set()
        self.callees: set[int] = set()
        self.imports: set[str] = set()
        self.opaque = False  # it calls through a pointer, or cannot be followed
        self.accesses = False


class CallGraph(ABC):
    """A subclass reads one architecture's instructions. Code is given by its addresses."""

    def __init__(self, image: ElfFile, names: Mapping[str, int]) -> None:
        self.imports = image.imports()
        self.names = names
        self._harmless = {at for name, at in names.items() if _HARMLESS.fullmatch(name)}
        self._fatal = {names[name] for name in _FATAL if name in names}
        self._data = [range(s.address, s.memory_end) for s in image.segments if s.writable]

    @abstractmethod
    def extent_at(self, address: int) -> range | None:
        """Of the function that has the address."""

    @abstractmethod
    def all_code(self) -> Iterator[range]:
        """The functions, and the code outside them other than the PLT."""

    @abstractmethod
    def is_unoptimised(self, function: int) -> bool: ...

    @abstractmethod
    def import_at(self, target: int) -> str | None:
        """None unless it is an entry of the PLT."""

    @abstractmethod
    def uses_of(self, code: range, *, while_alive: bool = False) -> Uses: ...

    def import_in(self, slot: int) -> str:
        """A static program's slots have no names, and lead to its string functions."""
        return self.imports.get(slot, "memcpy")

    def is_variable(self, address: int) -> bool:
        return any(address in span for span in self._data)

    def is_fatal(self, callee: int) -> bool:
        return callee in self._fatal or self.import_at(callee) in _FATAL

    def add_callee(self, uses: Uses, target: int) -> None:
        name = self.import_at(target)
        if name is None:
            uses.callees |= {target} - self._harmless
        elif name in self.names:
            uses.callees.add(self.names[name])
        else:
            uses.imports.add(name)

    def closure(self, roots: Iterable[int]) -> tuple[set[range], Uses]:
        """The functions that these addresses lead to, and what they use."""
        found: set[range] = set()
        total, pending = Uses(), list(roots)
        while pending:
            function = self.extent_at(pending.pop())
            total.opaque |= function is None
            if function is None or function in found:
                continue
            found.add(function)
            uses = self.uses_of(function, while_alive=True)
            total.variables |= uses.variables
            total.imports |= uses.imports
            total.opaque |= uses.opaque
            total.accesses |= uses.accesses
            pending += uses.callees
        return found, total


def is_self_contained(module: CallGraph, entries: Sequence[tuple[Interceptor, int]]) -> bool:
    names = module.names
    addresses = {address for _, address in entries}
    inside, uses = module.closure(addresses)
    if uses.opaque or not all(map(_HARMLESS.fullmatch, uses.imports)):
        return False
    companions, _ = module.closure(names[name] for name in _COMPANIONS if name in names)
    called: set[int] = set()
    for code in module.all_code():
        if code in inside or code in companions:
            continue
        outside = module.uses_of(code)
        if outside.variables & uses.variables:
            return False
        called |= outside.callees
    for callee in called - addresses:
        # A way in that is not the family's, and so may be given a block.
        if module.extent_at(callee) in inside:
            return False
    free = names["free"]
    return free in called or not called & addresses or not _may_be_inlined(module, free)


def _may_be_inlined(module: CallGraph, function: int) -> bool:
    """Whether a copy of it could use a block's header without naming any variable."""
    inside, uses = module.closure([function])
    small = sum(map(len, inside)) < _SURELY_NOT_INLINED
    return small and not module.is_unoptimised(function) and uses.accesses and not uses.variables
