"""Recognises the types of libstdc++ and libc++, by their names and their members' names.

libstdc++'s members start with `_M_`, and libc++'s with `__`. A type that lacks the members
expected of it is left to be read as any other struct.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.types import Member, Type
from adidbg.heap.objects import containers, wrappers
from adidbg.heap.objects.containers import Chain, Entry, Nodes, Ring, Tree, TreeLinks
from adidbg.heap.objects.memory import Memory
from adidbg.heap.objects.shapes import Part, Pointer, Reach, Record, Shape
from adidbg.model import Role

T = TypeVar("T")

_MOST_MEMBERS = 400
_TUPLE_LEAF = re.compile(r"(?:_Head_base|__tuple_leaf)<(\d+)")
_GNU_TREE = TreeLinks(root=8, parent=8, left=16, right=24)
_LLVM_TREE = TreeLinks(root=0, parent=16, left=0, right=8)
# The bytes before a node's element, which is then aligned.
_GNU_TREE_NODE, _LLVM_TREE_NODE, _LIST_NODE = 32, 25, 16
_GNU_FUNCTION_BUFFER = 16


class TypeFinder(Protocol):
    def shape(self, kind: Type) -> Shape: ...

    def defined(self, kind: Type) -> Type:
        """Its definition, if it is only declared and one is found."""

    def alignment(self, kind: Type) -> int: ...

    def class_of(self, function: int) -> Type | None: ...

    def class_with(self, vtable: int) -> Type | None: ...


class _Unfamiliar(Exception):
    pass


def aligned(offset: int, alignment: int) -> int:
    return offset + -offset % alignment


class _Reading:
    """One type, and what can be found in it."""

    def __init__(self, finder: TypeFinder, kind: Type) -> None:
        self.finder, self.type = finder, kind
        self.template = kind.name.partition("<")[0]

    def members(self, through: Callable[[Member], bool] = lambda _: True) -> Iterator[Member]:
        """Those of its bases and members too, shallowest first, with offsets from its start."""
        queue = deque([Member(0, None, self.type)])
        for _ in range(_MOST_MEMBERS):
            if not queue:
                return
            outer = queue.popleft()
            for inner in self.finder.defined(outer.type).members:
                yield (found := inner._replace(offset=outer.offset + inner.offset))
                if inner.type.is_record and through(inner):
                    queue.append(found)

    def maybe(self, *names: str) -> Member | None:
        """The first of these names that it has. What the user has put in it is not searched."""
        found: dict[str | None, Member] = {}
        for member in self.members(lambda each: not each.name or each.name.startswith("_")):
            if member.name == names[0]:
                return member
            found.setdefault(member.name, member)
        return next((found[name] for name in names if name in found), None)

    def member(self, *names: str) -> Member:
        return _needed(self.maybe(*names))

    def inside(self, *names: str) -> "tuple[int, _Reading]":
        member = self.member(*names)
        return member.offset, _Reading(self.finder, member.type)

    @property
    def is_gnu(self) -> bool:
        names = (each.name for each in self.members() if each.name)
        return next(names, "").startswith("_M_")

    def argument(self, index: int) -> Type:
        return _needed(next(iter(self.type.arguments[index:]), None))

    def element(self, kind: Type | None) -> Shape:
        shape = self.finder.shape(_needed(kind))
        return _needed(shape if shape.size else None)

    def pointer(self, raw: Type, reach: Reach) -> Pointer:
        _needed(raw.is_pointer or None)
        target = raw.target
        if re.match(r"\w+<[^,]*\[\] ?[,>]", self.type.name):
            reach = Reach.ARRAY_OWNER if reach is Reach.OWNER else reach
        return Pointer(self.type, lambda: self.finder.shape(target) if target else None, reach)

    def nodes(
        self, header: int, head: int, count: Member | None, table: Member | None = None
    ) -> Nodes:
        """`header` is the size of a node's links."""
        first = self.argument(0)
        element, alignment = self.element(first), self.finder.alignment(first)
        if self.template.endswith("map"):
            second = self.argument(1)
            value_at = aligned(element.size, self.finder.alignment(second))
            element = Entry(element, self.element(second), value_at)
            alignment = max(alignment, self.finder.alignment(second))
        return Nodes(
            element=element,
            element_at=aligned(header, alignment),
            head=head,
            count_at=count.offset if count else None,
            repeats="multi" in self.template,
            table=table.offset if table else None,
        )


def _needed(value: T | None) -> T:
    if value is None:
        raise _Unfamiliar
    return value


def _vector(of: _Reading) -> Shape:
    begin, end = of.member("_M_start", "__begin_"), of.member("_M_finish", "__end_")
    element = of.element(begin.type.target if begin.type.is_pointer else None)
    return containers.Vector(of.type, element, begin.offset, end.offset)


def _deque(of: _Reading) -> Shape:
    if of.is_gnu:
        ends = of.member("_M_start").offset, of.member("_M_finish").offset
        return containers.GnuDeque(of.type, of.element(of.member("_M_cur").type.target), ends)
    at, table = of.inside("__map_")
    begin, end = table.member("__begin_"), table.member("__end_")
    element = of.element(_needed(begin.type.target).target)
    counts = of.member("__start_").offset, of.member("__size_").offset
    return containers.LlvmDeque(of.type, element, (at + begin.offset, at + end.offset, *counts))


def _list(of: _Reading) -> Shape:
    head = of.member("_M_node", "__end_").offset
    nodes = of.nodes(_LIST_NODE, head, of.maybe("_M_size", "__size_alloc_", "__size_"))
    return Ring(of.type, nodes, forward=0 if of.is_gnu else WORD_SIZE)


def _forward_list(of: _Reading) -> Shape:
    return Chain(of.type, of.nodes(WORD_SIZE, of.member("_M_head", "__before_begin_").offset, None))


def _tree(of: _Reading) -> Shape:
    head = of.member("_M_header", "__pair1_", "__end_node_").offset
    count = of.member("_M_node_count", "__pair3_", "__size_")
    header, links = (_GNU_TREE_NODE, _GNU_TREE) if of.is_gnu else (_LLVM_TREE_NODE, _LLVM_TREE)
    return Tree(of.type, of.nodes(header, head, count), links)


def _hash_table(of: _Reading) -> Shape:
    head = of.member("_M_before_begin", "__p1_", "__first_node_").offset
    count = of.member("_M_element_count", "__p2_", "__size_")
    header = WORD_SIZE if of.is_gnu else 2 * WORD_SIZE  # libc++ has the hash before the element
    return Chain(of.type, of.nodes(header, head, count, of.member("_M_buckets", "__bucket_list_")))


def _string(of: _Reading) -> Shape:
    scope = of.type.scoped_name.partition("basic_string<")[0]
    is_gnu = scope == "std::__cxx11::"
    # Another allocator makes it larger, and libstdc++'s old string is one pointer.
    _needed(
        re.fullmatch(r"std::__\w+::", scope) and re.search(r"::allocator<\w+> ?>$", of.type.name)
    )
    return wrappers.String(of.type, is_gnu=is_gnu)


def _wrapping(*names: str, path: tuple[str, ...] = ()) -> Callable[[_Reading], Shape]:
    """For a type that the user thinks of as its one member."""

    def read(of: _Reading) -> Shape:
        offset, _, kind, _ = of.member(*names)
        return Record(of.type, [Part(offset, path, of.finder.shape(kind))])

    return read


def _adaptor(of: _Reading) -> Shape:
    _needed(of.type.scoped_name.startswith("std::") or None)
    return _wrapping("c")(of)


def _tuple_elements(of: _Reading) -> dict[int, Member]:
    def is_leaf(member: Member) -> re.Match[str] | None:
        return _TUPLE_LEAF.match(member.type.name) if member.is_base else None

    found = {}
    for leaf in of.members(lambda each: not is_leaf(each)):
        if match := is_leaf(leaf):
            for value in of.finder.defined(leaf.type).members:
                found[int(match[1])] = value._replace(offset=leaf.offset + value.offset)
    return found


def _tuple(of: _Reading) -> Shape:
    elements = sorted(_needed(_tuple_elements(of) or None).items())
    parts = [Part(m.offset, (f"get<{n}>",), of.finder.shape(m.type)) for n, m in elements]
    return Record(of.type, parts)


def _unique_ptr(of: _Reading) -> Shape:
    if of.is_gnu:
        raw = _needed(_tuple_elements(of).get(0))
    elif not (raw := of.member("__ptr_")).type.is_pointer:
        pair = _Reading(of.finder, raw.type)
        raw = pair.member("__value_")
    return Record(
        of.type, [Part(raw.offset, (), of.pointer(raw.type, Reach.OWNER))], gap=Role.INTERNAL
    )


def _shared_ptr(of: _Reading) -> Shape:
    raw = of.member("_M_ptr", "__ptr_")
    of.member("_M_pi", "__cntrl_")
    control = wrappers.ControlBlock(of.type)
    if of.template == "weak_ptr":
        expired = 0 if of.is_gnu else 0xFFFF_FFFF
        return wrappers.WeakPointer(of.pointer(raw.type, Reach.WEAK), control, expired)
    pointer = of.pointer(raw.type, Reach.OWNER)
    return Record(of.type, [Part(0, (), pointer), Part(WORD_SIZE, (), control)])


def _optional(of: _Reading) -> Shape:
    engaged, value = of.member("_M_engaged", "__engaged_"), of.member("_M_value", "__val_")
    part = Part(value.offset, (".value()",), of.finder.shape(value.type))
    return wrappers.Choice(of.type, engaged.offset, 1, [None, part])


def _variant(of: _Reading) -> Shape:
    """Its alternatives are a list of unions, each with one of them and the rest."""
    index = of.member("_M_index", "__index")
    at, rest = of.inside("_M_u", "__data")
    parts: list[Part] = []
    while len(parts) < _MOST_MEMBERS and (head := rest.maybe("_M_first", "__head")):
        holder = _Reading(of.finder, head.type)
        kind = holder.argument(0) if head.name == "_M_first" else holder.member("__value").type
        parts.append(Part(at, (f"get<{len(parts)}>",), of.finder.shape(kind)))
        rest = rest.inside("_M_rest", "__tail")[1]
    return wrappers.Choice(of.type, index.offset, index.type.size, parts)


def _gnu_function(of: _Reading) -> Shape:
    """The target's type is an argument of the class whose function calls it."""
    invoker, finder = of.member("_M_invoker").offset, of.finder
    manager = of.member("_M_manager").offset

    def find(memory: Memory, address: int) -> tuple[int, Shape] | None:
        handler = memory.word(address + manager) and finder.class_of(memory.word(address + invoker))
        kind = next(iter(handler.arguments[1:]), None) if handler else None
        if kind is None:
            return None
        shape, first = finder.shape(kind), memory.word(address)
        starts_with_pointer = any(not at for at, _ in shape.pointers)
        # Only a small target that can be copied as bytes is kept in place.
        is_elsewhere = shape.size > _GNU_FUNCTION_BUFFER or (
            memory.find(first) == (first, shape.size)
            and (kind.has_destructor or not starts_with_pointer)
        )
        return first if is_elsewhere else address, shape

    return wrappers.Function(of.type, 0, find)


def _llvm_function(of: _Reading) -> Shape:
    """It points to an object with a vtable, whose one member has the target."""
    at, value = of.inside("__f_")
    pointer_at, finder = at + value.member("__f_").offset, of.finder

    def find(memory: Memory, address: int) -> tuple[int, Shape] | None:
        held = memory.word(address + pointer_at)
        holder = finder.class_with(memory.word(held)) if memory.holds(held, WORD_SIZE) else None
        kind = next(iter(holder.arguments), None) if holder else None
        if holder is None or kind is None or not holder.members[1:]:
            return None
        return held + holder.members[-1].offset, finder.shape(kind)

    return wrappers.Function(of.type, pointer_at, find)


def _function(of: _Reading) -> Shape:
    return _gnu_function(of) if of.is_gnu else _llvm_function(of)


_READERS: dict[str, Callable[[_Reading], Shape]] = {
    "vector": _vector,
    "deque": _deque,
    "list": _list,
    "forward_list": _forward_list,
    **dict.fromkeys(("map", "multimap", "set", "multiset"), _tree),
    **{f"unordered_{each}": _hash_table for each in ("map", "multimap", "set", "multiset")},
    **dict.fromkeys(("stack", "queue", "priority_queue"), _adaptor),
    "array": _wrapping("_M_elems", "__elems_"),
    "basic_string": _string,
    "tuple": _tuple,
    "optional": _optional,
    "variant": _variant,
    "function": _function,
    "unique_ptr": _unique_ptr,
    "shared_ptr": _shared_ptr,
    "weak_ptr": _shared_ptr,
    "__normal_iterator": _wrapping("_M_current"),
    "__wrap_iter": _wrapping("__i", "__i_"),
    "atomic": _wrapping("_M_p", "_M_i", "__a_value"),
    "reference_wrapper": _wrapping("_M_data", "__f_"),
}


def library_shape(finder: TypeFinder, kind: Type) -> Shape | None:
    """None unless it is one of the standard library's types that are known here."""
    template, is_template, _ = kind.name.partition("<")
    if is_template and template in _READERS:
        try:
            # A string is read by its name alone.
            known = kind if template == "basic_string" else finder.defined(kind)
            return _READERS[template](_Reading(finder, known))
        except _Unfamiliar:
            return None
    return None
