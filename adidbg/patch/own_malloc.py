"""Decides whether a malloc that adidbg does not know can be replaced without anyone noticing.

It can if it is self-contained: it only gets memory from the system, and no other code shares its
variables. That rules out wrappers, counters that the program reads, calls beyond the standard
ones, and copies that the compiler has inlined.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile

from adidbg.abi.patch import Interceptor
from adidbg.arch.x86_64.decode import Listing
from adidbg.arch.x86_64.flow import CALL, INDIRECT_CALL, INDIRECT_JUMP, INVALID, NEXT
from adidbg.elf.elffile import ElfFile
from adidbg.patch.text import Text

# Library calls that have no effect which the program could miss.
_HARMLESS = re.compile(
    r"_*(libc_)?(m(un|re)?map(64)?|s?brk|madvise|mprotect|mem(cpy|move|set)(_chk)?|errno_location"
    r"|pthread_(mutex|spin)_\w+|sched_yield|sysconf|getpagesize|time|tls_get_addr"
    r"|aarch64_(cas|swp|ldadd|ldclr|ldeor|ldset)\w+)"
)
_FATAL = ("abort", "exit", "_exit", "__assert_fail", "__stack_chk_fail")
# These share the allocator's variables, and take no block.
_COMPANIONS = ("mallinfo", "mallinfo2", "mallopt", "malloc_trim", "malloc_stats", "malloc_info")
_STRAIGHT = (NEXT, CALL)
_PLT_JUMP_END = 11  # after endbr64 and a bnd prefix
_FRAME_SETUP_SIZE = 8
_SURELY_NOT_INLINED = 64  # bytes of code
_FRAME_SETUP = re.compile(rb"(\xf3\x0f\x1e\xfa)?\x55\x48\x89\xe5")  # push rbp; mov rbp, rsp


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


class X86CallGraph(CallGraph):
    def __init__(self, text: Text, names: Mapping[str, int]) -> None:
        super().__init__(text.image, names)
        self._text = text

    def extent_at(self, address: int) -> range | None:
        index = self._text.function_at(address)
        return None if index is None else self._text.extent(index)

    def all_code(self) -> Iterator[range]:
        text = self._text
        found = (*map(text.extent, range(len(text.starts))), *text.code_gaps())
        return (code for code in found if not text.is_plt(code.start))

    def is_unoptimised(self, function: int) -> bool:
        return bool(_FRAME_SETUP.match(self._text.read_some(function, _FRAME_SETUP_SIZE)))

    def import_at(self, target: int) -> str | None:
        if not self._text.is_plt(target):
            return None
        slots = self._text.listing(target, target + _PLT_JUMP_END).targets
        return self.import_in(slots[min(slots)])

    def uses_of(self, code: range, *, while_alive: bool = False) -> Uses:
        text, uses = self._text, Uses()
        listing = text.listing(code.start, code.stop)
        fatal = self._fatal_paths(listing) if while_alive else set()
        for index, op in enumerate(listing.ops):
            if index in fatal:
                continue
            target = listing.targets.get(index, 0 if text.image.pic else op.constant)
            uses.accesses |= bool(op.accesses)
            if target in self.imports:
                uses.imports.add(self.imports[target])
            elif op.flow in (INDIRECT_CALL, INVALID):
                uses.opaque = True
            elif op.flow == INDIRECT_JUMP and (op.rip_field or not op.accesses):
                uses.opaque = True  # perhaps only a switch
            elif self.is_variable(target):
                uses.variables.add(target)
            elif op.relative and not op.rip_field and target not in code:
                self.add_callee(uses, target)
        return uses

    def _fatal_paths(self, listing: Listing) -> set[int]:
        """The instructions that lead straight to the process's end, as after running out."""
        found: set[int] = set()
        for index, target in listing.targets.items():
            if listing.ops[index].flow == CALL and self.is_fatal(target):
                before = range(index, -1, -1)
                found.update(takewhile(lambda at: listing.ops[at].flow in _STRAIGHT, before))
        return found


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
