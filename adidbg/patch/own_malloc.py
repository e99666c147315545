"""Decides whether a malloc that adidbg does not know can be replaced without anyone noticing.

It can if it is self-contained: it only gets memory from the system, and no other code shares its
variables. That rules out wrappers, counters that the program reads, calls beyond the standard
ones, and copies that the compiler has inlined.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile

from adidbg.abi.patch import Interceptor
from adidbg.arch.x86_64.decode import Listing
from adidbg.arch.x86_64.flow import CALL, INDIRECT_CALL, INDIRECT_JUMP, INVALID, NEXT
from adidbg.patch.text import Text

# Library calls that have no effect which the program could miss.
_HARMLESS = re.compile(
    r"_*(libc_)?(m(un|re)?map(64)?|s?brk|madvise|mprotect|mem(cpy|move|set)(_chk)?|errno_location"
    r"|pthread_(mutex|spin)_\w+|sched_yield|sysconf|getpagesize|time|tls_get_addr)"
)
_FATAL = ("abort", "exit", "_exit", "__assert_fail", "__stack_chk_fail")
# These share the allocator's variables, and take no block.
_COMPANIONS = ("mallinfo", "mallinfo2", "mallopt", "malloc_trim", "malloc_stats", "malloc_info")
_STRAIGHT = (NEXT, CALL)
_PLT_JUMP_END = 11  # after endbr64 and a bnd prefix
_FRAME_SETUP_SIZE = 8
_SURELY_NOT_INLINED = 64  # bytes of code
_FRAME_SETUP = re.compile(rb"(\xf3\x0f\x1e\xfa)?\x55\x48\x89\xe5")  # push rbp; mov rbp, rsp


class _Uses:
    """What some code refers to."""

    def __init__(self) -> None:
        self.variables: set[int] = set()
        self.callees: set[int] = set()
        self.imports: set[str] = set()
        self.opaque = False  # it calls through a pointer, or cannot be followed
        self.accesses = False


class _CallGraph:
    def __init__(self, text: Text, names: Mapping[str, int]) -> None:
        self._text = text
        self._imports = text.image.imports()
        self._names = names
        self._harmless = {at for name, at in names.items() if _HARMLESS.fullmatch(name)}
        self._fatal = {names[name] for name in _FATAL if name in names}
        self._data = [range(s.address, s.memory_end) for s in text.image.segments if s.writable]

    def uses_of(self, code: range, *, while_alive: bool = False) -> _Uses:
        text, uses = self._text, _Uses()
        listing = text.listing(code.start, code.stop)
        fatal = self._fatal_paths(listing) if while_alive else set()
        for index, op in enumerate(listing.ops):
            if index in fatal:
                continue
            target = listing.targets.get(index, 0 if text.image.pic else op.constant)
            uses.accesses |= bool(op.accesses)
            if target in self._imports:
                uses.imports.add(self._imports[target])
            elif op.flow in (INDIRECT_CALL, INVALID):
                uses.opaque = True
            elif op.flow == INDIRECT_JUMP and (op.rip_field or not op.accesses):
                uses.opaque = True  # perhaps only a switch
            elif any(target in span for span in self._data):
                uses.variables.add(target)
            elif op.relative and not op.rip_field and target not in code:
                self._add_callee(uses, target)
        return uses

    def closure(self, roots: Iterable[int]) -> tuple[set[int], _Uses]:
        """The functions that these addresses lead to, by index, and what they use."""
        found: set[int] = set()
        total, pending = _Uses(), list(roots)
        while pending:
            index = self._text.function_at(pending.pop())
            total.opaque |= index is None
            if index is None or index in found:
                continue
            found.add(index)
            uses = self.uses_of(self._text.extent(index), while_alive=True)
            total.variables |= uses.variables
            total.imports |= uses.imports
            total.opaque |= uses.opaque
            total.accesses |= uses.accesses
            pending += uses.callees
        return found, total

    def _fatal_paths(self, listing: Listing) -> set[int]:
        """The instructions that lead straight to the process's end, as after running out."""
        found: set[int] = set()
        for index, target in listing.targets.items():
            if listing.ops[index].flow == CALL and (
                target in self._fatal or self._import_at(target) in _FATAL
            ):
                before = range(index, -1, -1)
                found.update(takewhile(lambda at: listing.ops[at].flow in _STRAIGHT, before))
        return found

    def _import_at(self, target: int) -> str | None:
        if not self._text.is_plt(target):
            return None
        slots = self._text.listing(target, target + _PLT_JUMP_END).targets
        # A static program's slots have no names, and lead to its string functions.
        return self._imports.get(slots[min(slots)], "memcpy")

    def _add_callee(self, uses: _Uses, target: int) -> None:
        name = self._import_at(target)
        if name is None:
            uses.callees |= {target} - self._harmless
        elif name in self._names:
            uses.callees.add(self._names[name])
        else:
            uses.imports.add(name)


def is_self_contained(
    text: Text, entries: Sequence[tuple[Interceptor, int]], names: Mapping[str, int]
) -> bool:
    module = _CallGraph(text, names)
    addresses = {address for _, address in entries}
    inside, uses = module.closure(addresses)
    if uses.opaque or not all(map(_HARMLESS.fullmatch, uses.imports)):
        return False
    companions, _ = module.closure(names[name] for name in _COMPANIONS if name in names)
    others = (i for i in range(len(text.starts)) if i not in inside and i not in companions)
    called: set[int] = set()
    for code in (*map(text.extent, others), *text.code_gaps()):
        if text.is_plt(code.start):
            continue
        outside = module.uses_of(code)
        if outside.variables & uses.variables:
            return False
        called |= outside.callees
    for callee in called - addresses:
        # A way in that is not the family's, and so may be given a block.
        if text.function_at(callee) in inside:
            return False
    free = names["free"]
    return free in called or not called & addresses or not _may_be_inlined(text, module, free)


def _may_be_inlined(text: Text, module: _CallGraph, function: int) -> bool:
    """Whether a copy of it could use a block's header without naming any variable."""
    inside, uses = module.closure([function])
    small = sum(len(text.extent(index)) for index in inside) < _SURELY_NOT_INLINED
    optimised = not _FRAME_SETUP.match(text.image.read_some(function, _FRAME_SETUP_SIZE))
    return small and optimised and uses.accesses and not uses.variables
