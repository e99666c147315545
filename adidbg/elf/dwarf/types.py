"""Reads DWARF types, to name the field that lies at an offset and what it points to."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import prod
from typing import NamedTuple

from adidbg.elf.dwarf.codes import At, DieTag, Form
from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, uleb
from adidbg.elf.dwarf.units import Entry, Unit
from adidbg.elf.sections import DAMAGE

RECORDS = frozenset({DieTag.CLASS, DieTag.STRUCTURE, DieTag.UNION})
_ALIASES = frozenset(
    {DieTag.TYPEDEF, DieTag.CONST, DieTag.VOLATILE, DieTag.RESTRICT, DieTag.ATOMIC}
)
_POINTERS = frozenset({DieTag.POINTER, DieTag.REFERENCE, DieTag.RVALUE_REFERENCE})
_PARTS = frozenset({DieTag.MEMBER, DieTag.INHERITANCE, DieTag.SUBRANGE})
_BLOCK_FORMS = (Form.BLOCK1, Form.EXPRLOC)
# Bounds aliases and nesting, which damage can make circular.
_MAX_DEPTH = 32


class Field(NamedTuple):
    path: str  # what follows the object's name in an expression, such as ".items[2].next"
    pointee: Type | None = None
    is_pointer: bool = False


class Types:
    """Gives each entry one `Type`, so that what is worked out about it is kept."""

    def __init__(self) -> None:
        self._known: dict[tuple[Unit, int], Type] = {}

    def of(self, owner: Entry) -> Type | None:
        """The type of a variable, member or pointer, without typedefs and qualifiers."""
        alias = None
        entry = owner.reference(At.TYPE)
        for _ in range(_MAX_DEPTH):
            if entry is None or entry.shape.tag not in _ALIASES:
                return self.at(entry, alias) if entry else None
            alias = entry.string(At.NAME) or alias
            entry = entry.reference(At.TYPE)
        return None

    def at(self, entry: Entry, alias: str | None = None) -> Type:
        key = entry.unit, entry.offset
        if key not in self._known:
            self._known[key] = Type(self, entry, entry.string(At.NAME) or alias)
        return self._known[key]


class Type:
    def __init__(self, types: Types, entry: Entry, name: str | None) -> None:
        self.name = name
        self.is_record = entry.shape.tag in RECORDS
        self.is_opaque = At.DECLARATION in entry.values
        self._types = types
        self._entry = entry
        self._fields: dict[int, Field | None] = {}

    @cached_property
    def size(self) -> int:
        """0 if it is not known."""
        with suppress(*DAMAGE, RecursionError):
            if self._entry.shape.tag == DieTag.ARRAY and (element := self._types.of(self._entry)):
                return element.size * prod(self._counts)
            if self._entry.shape.tag in _POINTERS:
                return ADDRESS_SIZE
        return self._entry.number(At.BYTE_SIZE) or 0

    def field(self, offset: int) -> Field | None:
        """The word-sized field that starts there, if there is one."""
        if offset not in self._fields:
            self._fields[offset] = None  # a type that contains itself is damaged
            with suppress(*DAMAGE, RecursionError):
                self._fields[offset] = self._find(offset)
        return self._fields[offset]

    def _find(self, offset: int) -> Field | None:
        tag = self._entry.shape.tag
        if tag in RECORDS:
            found = list(self._members_at(offset))
            return max(found, key=lambda field: field.is_pointer, default=None)
        if tag == DieTag.ARRAY:
            return self._element_at(offset)
        if offset or self.size != ADDRESS_SIZE:
            return None
        return Field("", self._types.of(self._entry), True) if tag in _POINTERS else Field("")

    def _element_at(self, offset: int) -> Field | None:
        element = self._types.of(self._entry)
        if not element or not element.size or 0 < self.size <= offset:
            return None
        index, within = divmod(offset, element.size)
        path = ""
        for count in reversed(self._counts[1:]):
            index, column = divmod(index, count)
            path = f"[{column}]{path}"
        inner = element.field(within)
        return inner and inner._replace(path=f"[{index}]{path}{inner.path}")

    def _members_at(self, offset: int) -> Iterator[Field]:
        """Several in a union."""
        for start, name, member in self._members:
            if start <= offset and (inner := member.field(offset - start)):
                yield inner._replace(path=f".{name}{inner.path}") if name else inner

    @cached_property
    def _parts(self) -> list[Entry]:
        unit = self._entry.unit
        return [unit.entry(offset) for offset, _, _ in unit.walk(self._entry, _PARTS)]

    @cached_property
    def _counts(self) -> list[int]:
        """An array's dimensions; 0 for one that is open or is computed at run time."""
        counts = []
        for part in self._parts:
            form, value = part.values.get(At.COUNT) or part.values.get(At.UPPER_BOUND) or (0, 0)
            fixed = form in (Form.DATA1, Form.DATA2, Form.DATA4, Form.DATA8, Form.UDATA, Form.SDATA)
            counts.append(value + (At.COUNT not in part.values) if fixed else 0)
        return counts

    @cached_property
    def _members(self) -> list[tuple[int, str | None, Type]]:
        members = []
        for part in self._parts:
            if part.values.keys() & {At.DECLARATION, At.BIT_SIZE, At.VIRTUALITY}:
                continue  # static, a bit field, or a base whose place only the vtable knows
            form, start = part.values.get(At.DATA_MEMBER_LOCATION, (0, 0))
            if form in _BLOCK_FORMS:  # DW_OP_plus_uconst, in DWARF 2
                start = uleb(part.unit.data, start + 1)[0]
            if member := self._types.of(part):
                members.append((start, part.string(At.NAME), member))
        return members
