"""Reads a patch out of a process piece by piece, for a slow connection to a remote one.

The C library's has megabytes, and gdb reads a pipe at some 200 KB a second.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

from adidbg.abi.layout import T, size_of, unpack, unpack_all
from adidbg.abi.patch import COLD_SITE, Edit, PatchHeader, PatchRegion, Row, Site
from adidbg.patch.file import PatchFile

_RECORDS_A_READ = 16

Reader = Callable[[int, int], bytes]  # is given an offset in the file, and a size


class _Table(Sequence[T]):
    def __init__(self, read: Reader, layout: type[T], start: int, count: int) -> None:
        size = size_of(layout)

        @cache
        def page(first: int) -> list[T]:
            records = min(_RECORDS_A_READ, count - first)
            return list(unpack_all(layout, read(start + first * size, records * size)))

        self._page = page
        self._indices = range(count)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in self._indices[index]]
        within = self._indices[index] % _RECORDS_A_READ
        return self._page(self._indices[index] - within)[within]


class PagedPatchFile(PatchFile):
    def __init__(self, read: Reader, header: PatchHeader) -> None:
        self.header = header
        self._read = cache(read)

    @cached_property
    def data(self) -> bytes:  # type: ignore[override]
        return self._read(0, self.header.file_size)

    @cached_property
    def edits(self) -> Sequence[Edit]:  # type: ignore[override]
        return _Table(self._read, Edit, self.header.edits, self.header.edit_count)

    @cached_property
    def rows(self) -> Sequence[Row]:  # type: ignore[override]
        return _Table(self._read, Row, self.header.rows, self.header.row_count)

    @cached_property
    def regions(self) -> Sequence[PatchRegion]:  # type: ignore[override]
        return _Table(self._read, PatchRegion, self.header.regions, self.header.region_count)

    def edit_table(self) -> bytes:
        return self._read(self.header.edits, self.header.edit_count * size_of(Edit))

    def site_at(self, cold_entry: int) -> Site:
        return unpack(Site, self._read(self.header.stubs + cold_entry + COLD_SITE, size_of(Site)))
