"""Picks entries out of a table of RELA relocations.

A large library has 400,000, so they are found by searching a column, and only those are unpacked.
"""

import re
import struct
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import compress, count

RELA = struct.Struct("<QIIq")
_KIND_AT = 8
_TELLING_BYTE = 2  # of an address: neighbouring slots share it, and few others do
_WORDS = RELA.size // 8

Relocation = tuple[int, int, int, int]  # its slot, kind, symbol and addend


def _any_of(values: bytes) -> bytes:
    return b"[%s]" % re.escape(values)


class Relocations:
    def __init__(self, table: bytes) -> None:
        self._table = table
        self._kinds = table[_KIND_AT :: RELA.size]  # the lowest byte tells dynamic ones apart

    def of_kinds(self, *kinds: int) -> Iterator[Relocation]:
        return RELA.iter_unpack(self._entries(*kinds))

    def addends(self, kind: int) -> memoryview:
        return memoryview(self._entries(kind)).cast("q")[_WORDS - 1 :: _WORDS]

    def at_slots(self, slots: Collection[int]) -> Iterator[Relocation]:
        if not slots:
            return
        wanted = bytes({slot >> 8 * _TELLING_BYTE & 0xFF for slot in slots})
        column = memoryview(self._table).cast("Q")[::_WORDS]
        for series in re.finditer(_any_of(wanted) + b"+", self._telling_bytes):
            first, end = series.span()
            for number in compress(count(first), map(slots.__contains__, column[first:end])):
                yield RELA.unpack_from(self._table, RELA.size * number)

    @cached_property
    def _telling_bytes(self) -> bytes:
        return self._table[_TELLING_BYTE :: RELA.size]

    def _entries(self, *kinds: int) -> bytes:
        series = re.finditer(_any_of(bytes(kind & 0xFF for kind in kinds)) + b"+", self._kinds)
        table = memoryview(self._table)
        return b"".join([table[RELA.size * s.start() : RELA.size * s.end()] for s in series])
