"""Gives each type its shape, and finds the types that a unit only declares or a vtable implies."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.types import Type
from adidbg.elf.variables import Variables
from adidbg.heap.evidence import RawStack
from adidbg.heap.objects.library import aligned, library_shape
from adidbg.heap.objects.memory import Memory
from adidbg.heap.objects.shapes import (
    LIBRARY,
    Array,
    Part,
    Path,
    Pointer,
    Reach,
    Record,
    Shape,
    Union,
    WithVirtualBases,
)
from adidbg.heap.objects.type_names import tidied
from adidbg.heap.records import LoadedModule
from adidbg.heap.stacks import StackResolver, by_address
from adidbg.heap.vtables import ClassNames
from adidbg.model import Frame

# The class of a block from `make_shared`, and how many bytes come before its object.
_SHARED = re.compile(r"std::(?:\w+::)?(_Sp_counted_ptr_inplace|__shared_ptr_emplace)<")
_SHARED_HEADERS = {"_Sp_counted_ptr_inplace": 16, "__shared_ptr_emplace": 24}
STANDARD = ("std::", "__gnu_cxx::")
_VIRTUAL_FUNCTIONS = 24  # so many of a class's are asked which class they belong to
_CALLERS = 8
_MOST_ALIGNED = 16


def is_system(module: LoadedModule) -> bool:
    return Frame(None, None, None, module.path, 0).is_system


def plain_name(scoped: str) -> str:
    """Without its scopes, but with its own template arguments."""
    depth = 0
    for at in range(len(scoped) - 1, 0, -1):
        depth += (scoped[at] in ">)") - (scoped[at] in "<(")
        if not depth and scoped[at - 1 : at + 1] == "::":
            return scoped[at + 1 :]
    return scoped


def shared_header(class_name: str | None) -> int | None:
    """None unless it is the class of a block from `make_shared`."""
    match = _SHARED.match(class_name or "")
    return _SHARED_HEADERS[match[1]] if match else None


def _step(record: Type, member: str | None, prefix: str) -> Path:
    if not member:
        return ()
    if member.startswith(("_M_", "__")) and record.scoped_name.startswith(STANDARD):
        return (LIBRARY,)
    return (f".{member.removeprefix(prefix)}",)


def _member_names(parts: Sequence[Part]) -> set[Path]:
    """With those of bases and anonymous structs."""
    names = {part.path for part in parts} - {(), (LIBRARY,)}
    for _, path, shape in parts:
        if not path and isinstance(shape, Record):
            names |= _member_names(shape.parts)
    return {path for path in names if path[0].startswith(".") and not path[0].startswith("._vptr")}


def _qualified(part: Part, taken: set[Path], base: str) -> Part:
    """Puts a base's name before those of its members that have a namesake in the class."""
    shape = part.shape
    if part.path in taken:
        return part._replace(path=(f".{base}::{part.path[0][1:]}",))
    if part.path or not isinstance(shape, Record) or not taken & _member_names(shape.parts):
        return part
    parts = [_qualified(each, taken, base) for each in shape.parts]
    return part._replace(shape=Record(shape.type, parts, shape.size))


class Catalog:
    def __init__(
        self, memory: Memory, modules: Mapping[int, LoadedModule], resolver: StackResolver
    ) -> None:
        self.memory, self.modules, self.resolver = memory, modules, resolver
        self._by_address = by_address(modules)
        self.classes = ClassNames(memory.target, self._by_address, resolver)
        self._shapes: dict[Type, Shape] = {}
        self._alignments: dict[Type, int] = {}
        self._definitions: dict[Type, Type] = {}
        self._classes: dict[int, Type | None] = {}
        self._owner = cache(self._find_owner)

    def module_at(self, address: int) -> LoadedModule | None:
        return next(self._by_address.covering(address), None)

    def shape(self, kind: Type) -> Shape:
        if kind not in self._shapes:
            self._shapes[kind] = Shape(kind)  # a type that contains itself is damaged
            self._shapes[kind] = self._build(kind)
        return self._shapes[kind]

    def defined(self, kind: Type, allocated: RawStack | None = None) -> Type:
        """Whoever allocated an object knew its type, so that code is asked first."""
        if not (kind.is_opaque and kind.is_record):
            return kind
        if allocated and (found := self._named(kind.scoped_name, allocated)):
            return found
        if kind not in self._definitions:
            self._definitions[kind] = self._named(kind.scoped_name, None) or kind
        return self._definitions[kind]

    def alignment(self, kind: Type) -> int:
        if kind not in self._alignments:
            self._alignments[kind] = 1
            whole = kind if kind.name.startswith("basic_string<") else self.defined(kind)
            if whole.is_opaque or whole.virtual_bases:
                natural = WORD_SIZE
            elif whole.is_record:
                natural = max((self.alignment(each.type) for each in whole.members), default=1)
            elif whole.is_array and whole.target:
                natural = self.alignment(whole.target)
            else:
                natural = WORD_SIZE if not whole.name else _MOST_ALIGNED
            # A packed struct is no more aligned than its size.
            natural = min(natural, whole.size & -whole.size or natural)
            self._alignments[kind] = max(natural, whole.stated_alignment)
        return self._alignments[kind]

    def class_of(self, function: int) -> Type | None:
        found = self._owner(function)
        return found and found[0]

    def class_with(self, vtable: int) -> Type | None:
        """The class of the objects that start with this word."""
        if vtable not in self._classes:
            name = self.classes.named_by(vtable)
            module = self.module_at(vtable)
            if name is None or module is None or is_system(module):
                return None
            self._classes[vtable] = self._by_functions(vtable, name) or self._named(name, None)
        return self._classes[vtable]

    def object_in(self, start: int) -> tuple[int, Shape] | None:
        """By the vtable at a block's start: the offset and shape of the user's object there."""
        vtable = self.memory.word(start)
        kind = self.class_with(vtable)
        header = shared_header(self.classes.named_by(vtable)) if kind else None
        if kind and header:
            held = next(iter(kind.arguments), None)
            return (aligned(header, self.alignment(held)), self.shape(held)) if held else None
        return (0, self.shape(kind)) if kind else None

    def _callers(self, stack: RawStack) -> Iterator[tuple[Variables, int]]:
        for frame in stack.frames[:_CALLERS]:
            module = self.modules.get(frame.module)
            if module and not is_system(module) and (variables := self.resolver.variables(module)):
                yield variables, frame.pc - module.info.bias - 1

    def _named(self, scoped: str, allocated: RawStack | None) -> Type | None:
        name = plain_name(scoped)
        if allocated:
            found = (each.definition(name, scoped, pc) for each, pc in self._callers(allocated))
        else:
            own = (m for m in self.modules.values() if m.info.loaded and not is_system(m))
            files = filter(None, map(self.resolver.variables, own))
            found = (each.definition(name, scoped) for each in files)
        return next(filter(None, found), None)

    def _find_owner(self, function: int) -> tuple[Type, str | None] | None:
        module = self.module_at(function)
        variables = self.resolver.variables(module) if module and not is_system(module) else None
        return variables.class_of(function - module.info.bias) if module and variables else None

    def _by_functions(self, vtable: int, name: str) -> Type | None:
        """This needs no name to match, which those of lambdas and templates seldom do.

        A function may be a base's, or be merged with an identical one of another class.
        """
        template = plain_name(name).partition("<")[0]
        votes: Counter[Type] = Counter()
        for place in range(vtable, vtable + _VIRTUAL_FUNCTIONS * WORD_SIZE, WORD_SIZE):
            function = self.memory.word(place)
            if self.module_at(function) is None:
                break
            kind, linkage = self._owner(function) or (None, None)
            if kind and linkage and linkage.startswith(f"{name}::"):
                return kind
            if kind and not linkage and kind.name.partition("<")[0] == template:
                votes[kind] += 1
        return max(votes, key=votes.__getitem__, default=None)

    def _build(self, kind: Type) -> Shape:
        if kind.is_pointer:
            target = kind.target
            if target and target.is_function:
                return Shape(kind)
            reach = Reach.REFERENCE if kind.is_reference else Reach.PLAIN
            return Pointer(kind, lambda: self.shape(target) if target else None, reach)
        if kind.is_array and kind.target:
            shape = self.shape(kind.target)
            for count in reversed(kind.counts):
                shape = Array(shape, count)
            return shape
        if not kind.is_record:
            return Shape(kind)
        if known := library_shape(self, kind):
            return known
        if kind.is_opaque:
            return self.shape(self.defined(kind))
        return self._record(kind)

    def _record(self, kind: Type) -> Shape:
        # gcc names a lambda's captures after the variables, with two underscores before.
        prefix = "__" * (not kind.name or kind.name.startswith("<lambda"))
        parts = [
            Part(m.offset, _step(kind, m.name, prefix), self.shape(m.type)) for m in kind.members
        ]
        if kind.is_union:
            return Union(kind, parts)
        for number, base in enumerate(kind.members):
            if base.is_base:
                others = _member_names([*parts[:number], *parts[number + 1 :]])
                parts[number] = _qualified(parts[number], others, tidied(base.type.name))
        bases = [(below, self.shape(base)) for below, base in kind.virtual_bases]
        return WithVirtualBases(Record(kind, parts), bases) if bases else Record(kind, parts)
