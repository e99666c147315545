"""Reads DWARF types: their sizes, members and template arguments. What is damaged is left out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from math import prod
from typing import NamedTuple

from adidbg.elf.dwarf.codes import At, DieTag, DwOp, Encoding, Form
from adidbg.elf.dwarf.encoding import ADDRESS_SIZE, uleb
from adidbg.elf.dwarf.units import Entry, Unit
from adidbg.elf.sections import DAMAGE

RECORDS = frozenset({DieTag.CLASS, DieTag.STRUCTURE, DieTag.UNION})
_ALIASES = frozenset(
    {DieTag.TYPEDEF, DieTag.CONST, DieTag.VOLATILE, DieTag.RESTRICT, DieTag.ATOMIC}
)
_REFERENCES = frozenset({DieTag.REFERENCE, DieTag.RVALUE_REFERENCE})
_POINTERS = _REFERENCES | {DieTag.POINTER}
_FIELDS = frozenset({DieTag.MEMBER, DieTag.INHERITANCE})
_PARTS = _FIELDS | {DieTag.SUBRANGE, DieTag.ENUMERATOR, DieTag.TEMPLATE_TYPE, DieTag.SUBPROGRAM}
_BLOCK_FORMS = (Form.BLOCK1, Form.EXPRLOC)
_CONSTANTS = (Form.DATA1, Form.DATA2, Form.DATA4, Form.DATA8, Form.UDATA, Form.SDATA)
_UNREADABLE = (*DAMAGE, RecursionError)
# Bounds aliases, which damage can make circular.
_MAX_DEPTH = 32


class Member(NamedTuple):
    offset: int
    name: str | None  # None for a base class, and for an anonymous struct or union
    type: Type
    is_base: bool = False


class Types:
    """Gives each entry one `Type`, so that what is worked out about it is kept."""

    def __init__(self, scoped_name: Callable[[Entry], str | None]) -> None:
        self.scoped_name = scoped_name
        self._known: dict[tuple[Unit, int], Type] = {}

    def of(self, owner: Entry) -> Type | None:
        """The type of a variable, member or pointer, without typedefs and qualifiers."""
        alias = None
        with suppress(*DAMAGE):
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
        tag = entry.shape.tag
        self.is_record = tag in RECORDS
        self.is_union = tag == DieTag.UNION
        self.is_array = tag == DieTag.ARRAY
        self.is_pointer = tag in _POINTERS
        self.is_reference = tag in _REFERENCES
        self.is_function = tag == DieTag.SUBROUTINE
        self.is_enumeration = tag == DieTag.ENUMERATION
        self.is_opaque = At.DECLARATION in entry.values
        self.name = "" if self.is_pointer or self.is_array else name or ""
        self._types = types
        self._entry = entry

    @cached_property
    def scoped_name(self) -> str:
        """With its namespaces and classes, which takes a walk over its whole unit."""
        with suppress(*DAMAGE):
            if self.is_record or self.is_enumeration:
                return self._types.scoped_name(self._entry) or self.name
        return self.name

    @cached_property
    def target(self) -> Type | None:
        """What a pointer points to, an array's element, or an enumeration's integer."""
        return self._types.of(self._entry)

    @cached_property
    def size(self) -> int:
        """0 if it is not known."""
        with suppress(RecursionError):
            if self.is_array and self.target:
                return self.target.size * prod(self.counts)
        return ADDRESS_SIZE if self.is_pointer else max(self._entry.number(At.BYTE_SIZE) or 0, 0)

    @property
    def stated_alignment(self) -> int:
        """0 unless the source asks for one."""
        stated = (each.number(At.ALIGNMENT) or 0 for each in (self._entry, *self._of(*_FIELDS)))
        return max(stated)

    @property
    def encoding(self) -> int | None:
        """One of `Encoding`, for a number."""
        if self.is_enumeration and At.ENCODING not in self._entry.values:
            return self.target._entry.number(At.ENCODING) if self.target else Encoding.SIGNED
        return self._entry.number(At.ENCODING)

    @cached_property
    def counts(self) -> list[int]:
        """An array's dimensions; 0 for one that is open or is computed at run time."""
        counts = []
        for part in self._of(DieTag.SUBRANGE):
            form, value = part.values.get(At.COUNT) or part.values.get(At.UPPER_BOUND) or (0, 0)
            counts.append(max(value + (At.COUNT not in part.values), 0) * (form in _CONSTANTS))
        return counts

    @cached_property
    def members(self) -> list[Member]:
        members = []
        with suppress(*DAMAGE):
            for part in self._of(*_FIELDS):
                if part.values.keys() & {At.DECLARATION, At.BIT_SIZE, At.VIRTUALITY}:
                    continue  # static, a bit field, or a base whose place only the vtable knows
                form, start = part.values.get(At.DATA_MEMBER_LOCATION, (0, 0))
                if form in _BLOCK_FORMS:  # DW_OP_plus_uconst, in DWARF 2
                    start = uleb(part.unit.data, start + 1)[0]
                if start >= 0 and (member := self._types.of(part)):
                    is_base = part.shape.tag == DieTag.INHERITANCE
                    members.append(Member(start, part.string(At.NAME), member, is_base))
        return members

    @property
    def has_bit_fields(self) -> bool:
        """They are not among its `members`."""
        return any(At.BIT_SIZE in each.values for each in self._of(*_FIELDS))

    @cached_property
    def virtual_bases(self) -> list[tuple[int, Type]]:
        """Each with how far below the vtable's address its offset in the object is kept."""
        bases = []
        with suppress(*DAMAGE):
            for part in self._of(DieTag.INHERITANCE):
                form, at = part.values.get(At.DATA_MEMBER_LOCATION, (0, 0))
                if part.number(At.VIRTUALITY) and form in _BLOCK_FORMS:
                    # The expression starts with DW_OP_dup, DW_OP_deref and that distance.
                    operation = part.unit.data[at + 2]
                    literal = DwOp.LIT0 <= operation < DwOp.REG0
                    below = operation - DwOp.LIT0 if literal else part.unit.data[at + 3]
                    if base := self._types.of(part):
                        bases.append((below, base))
        return bases

    @cached_property
    def arguments(self) -> list[Type | None]:
        """Of a template: those that are types, outside any pack."""
        return [self._types.of(part) for part in self._of(DieTag.TEMPLATE_TYPE)]

    @cached_property
    def enumerators(self) -> dict[int, str | None]:
        """By their values, taken as unsigned."""
        with suppress(*DAMAGE):
            mask = (1 << 8 * min(self.size, ADDRESS_SIZE)) - 1
            parts = self._of(DieTag.ENUMERATOR)
            return {(p.number(At.CONST_VALUE) or 0) & mask: p.string(At.NAME) for p in parts}
        return {}

    @cached_property
    def has_destructor(self) -> bool:
        """Whether it, or any part of it, declares one."""
        with suppress(*_UNREADABLE):
            functions = self._of(DieTag.SUBPROGRAM)
            names = (f.string(At.NAME) or "" for f in functions if not f.number(At.DEFAULTED))
            parts = [self.target] if self.is_array else [each.type for each in self.members]
            return (
                self.is_opaque
                or any(name.startswith("~") for name in names)
                or any(part and part.has_destructor for part in parts)
            )
        return False

    def _of(self, *tags: int) -> list[Entry]:
        """Its children with those tags."""
        with suppress(*DAMAGE):
            return [self._entry.unit.entry(at) for tag, at in self._children if tag in tags]
        return []

    @cached_property
    def _children(self) -> list[tuple[int, int]]:
        entry = self._entry
        found = entry.unit.walk(entry, _PARTS)
        return [(shape.tag, offset) for offset, shape, parent in found if parent == entry.offset]
