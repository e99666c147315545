"""A module's patch as loaded in a process: its regions, and each stub's original addresses.

Addresses here are the process's, where the patch file has link-time ones.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, count, pairwise
from operator import sub

from adidbg import arch
from adidbg.abi import patch
from adidbg.abi.layout import codec, size_of
from adidbg.abi.patch import (
    LAZY_STUB_SIZE,
    RED_ZONE,
    Edit,
    PatchHeader,
    PatchRegion,
    RegionFlag,
    Row,
    Site,
    SiteKind,
    Trait,
)
from adidbg.abi.state import Module
from adidbg.arch.x86_64.debugging import operand_address
from adidbg.errors import damaged
from adidbg.patch.file import PatchFile, split_increments
from adidbg.patch.paged_file import PagedPatchFile
from adidbg.target import MIN_PAGE, RemoteTarget, Target, read_struct, read_word

_MAX_PATCH = 1 << 32
_SHORT_REACH = 136  # from a region to its island, with room to spare
_MISLEADING = (
    RegionFlag.FOREIGN_ISLAND | RegionFlag.CALL | RegionFlag.IRREGULAR | RegionFlag.ACROSS_LINES
)


@dataclass(frozen=True)
class CodeEdit:
    address: int
    old: bytes
    new: bytes


@dataclass(frozen=True)
class Position:
    """The program's own state, at an instruction of a stub."""

    region: "PatchedRegion | None"  # None in a function's copy, or if `original` is 0
    original: int  # the instruction that the program is about to execute
    sp_offset: int  # how far the program's sp is above the real one
    saved: Mapping[int, int]  # by register number, where its value is relative to the real sp
    is_movable: bool = True  # a thread may be taken from here to `original`

    @property
    def is_tail_call(self) -> bool:
        """Whether the stub stands for a function's entry, with the return address on top."""
        region = self.region
        return region is None or (region.is_intercepted and self.original == region.start)


NOWHERE = Position(None, 0, 0, {})


def patched_module(target: Target, info: Module) -> "PatchedModule":
    if arch.MACHINE == arch.AARCH64:
        from adidbg.patch.loaded_aarch64 import ArmModule

        return ArmModule(target, info)
    return PatchedModule(target, info)


class PatchedModule:
    """As x86-64 has it."""

    can_mislead = True  # some of its regions may mislead a debugger's step

    def __init__(self, target: Target, info: Module) -> None:
        self._target = target
        self.info = info
        # Where the addresses in the patch count from.
        self.origin = info.bias + ((info.start - info.bias) & -patch.PATCH_ADDRESSES)
        self.code = range(info.start, info.end)
        self.stubs = range(info.stubs, info.stubs + info.stubs_size)
        self._is_lazy = bool(info.traits & Trait.LAZY)
        self._increments: list[PatchFile] = []
        self._increments_size = 0

    @cached_property
    def file(self) -> PatchFile:
        header = read_struct(self._target, PatchHeader, self.info.patch)
        if header.magic != patch.PATCH_MAGIC or header.file_size > _MAX_PATCH:
            raise damaged("a module's patch")
        target, start = self._target, self.info.patch
        if isinstance(target, RemoteTarget):
            return PagedPatchFile(lambda offset, size: target.read(start + offset, size), header)
        return PatchFile(target.read(start, header.file_size))

    @cached_property
    def _drift(self) -> int:
        """How far the stubs are from where they were linked for."""
        return self.info.stubs - self.info.bias - self.file.header.stubs_address

    def sites_in(self, addresses: range) -> dict[int, Site]:
        """By their cold entry's address. With trampolines, those are in the order of the code."""
        file, origin = self.file, self.origin
        entries = range(file.header.cold, file.header.stubs_size, patch.COLD_SIZE)
        first, last = (
            bisect_left(entries, bound - origin, key=lambda entry: file.site_at(entry).original)
            for bound in (addresses.start, addresses.stop)
        )
        return {self.info.stubs + entry: file.site_at(entry) for entry in entries[first:last]}

    def edited_code(self) -> list[tuple[int, bytes]] | None:
        """Each stretch of pages with edits, as it is to be. None if the code is not the file's."""
        origin, table = self.origin, memoryview(self.file.edit_table())
        addresses = table.cast("I")[:: size_of(Edit) // 4].tolist()
        apart = map(MIN_PAGE.__lt__, map(sub, addresses[1:], addresses))
        bounds = [0, *compress(count(1), apart), len(addresses)] if addresses else []
        drift, stretches = self._drift % (1 << 32), []
        for low, high in pairwise(bounds):
            edits = list(codec(Edit).iter_unpack(table[low * size_of(Edit) : high * size_of(Edit)]))
            first = edits[0][0]
            code = bytearray(self._target.read(origin + first, edits[-1][0] + edits[-1][1] - first))
            for address, length, to_stubs, new, old in edits:
                at = address - first
                if code[at : at + length] != old[:length]:
                    return None
                code[at : at + length] = (
                    self.moved(new[:length], drift) if drift and to_stubs else new[:length]
                )
            stretches.append((origin + first, bytes(code)))
        return stretches

    def has_stub(self, pc: int) -> bool:
        return pc in self.stubs

    def is_system_call(self, address: int) -> bool:
        size = len(arch.SYSCALL)
        return address + size <= self.code.stop and self._target.read(address, size) == arch.SYSCALL

    @staticmethod
    def moved(code: bytes, distance: int) -> bytes:
        """For code that ends with a branch to the stubs."""
        rel32 = (int.from_bytes(code[-4:], "little") + distance) % (1 << 32)
        return code[:-4] + rel32.to_bytes(4, "little")

    def operand_address(self, site: Site, register: Callable[[str], int]) -> int | None:
        """For a thread at the site's instruction. None if the access has no one place and size."""
        return operand_address(site, register)

    def routines_at(self, pc: int) -> int | None:
        """Where the code starts that stubs call for their checks, if `pc` is in it."""
        return None

    def new_bytes(self, edit: Edit) -> bytes:
        new = edit.new[: edit.length]
        return self.moved(new, self._drift) if edit.to_stubs else new

    def region_at(self, address: int) -> "PatchedRegion | None":
        region = self.file.region_at(address - self.origin)
        return PatchedRegion(self, region) if region else None

    def regions_in(self, addresses: range) -> list["PatchedRegion"]:
        regions, origin = self.file.regions, self.origin
        first, last = (
            bisect_left(regions, bound - origin, key=lambda region: region.address)
            for bound in (addresses.start, addresses.stop)
        )
        return [PatchedRegion(self, region) for region in regions[first:last]]

    def islands_in(self, addresses: range) -> list["PatchedRegion"]:
        """The regions whose island overlaps these addresses."""
        places = range(addresses.start - arch.JUMP_SIZE + 1, addresses.stop)
        near = self.regions_in(range(places.start - _SHORT_REACH, places.stop + _SHORT_REACH))
        chosen = (each for each in near if each.island is not None and each.island in places)
        return sorted(chosen, key=lambda each: each.island or 0)

    def position(self, pc: int, *, is_return: bool = False) -> Position:
        """`pc` must be among the stubs. `is_return` says that it is a return address."""
        offset, header, origin = pc - self.info.stubs, self.file.header, self.origin
        if self._is_lazy and offset < header.stubs_size:
            # The end of one lazy stub is the start of the next.
            entry = self.file.edits[
                min((offset - is_return) // LAZY_STUB_SIZE, header.edit_count - 1)
            ]
            below = RED_ZONE if offset % LAZY_STUB_SIZE == patch.COLD_CALL else 0
            return Position(None, origin + entry.address, below, {})
        part = self._increment_with(offset) if self._is_lazy else self.file
        if part is None:
            return NOWHERE
        if offset < header.cold:
            row = part.row_at(offset)
            if row is None or row.original == patch.NO_ORIGINAL:
                return NOWHERE
            original = (
                origin + row.original + (offset - row.stub if row.shift & patch.ROW_LINEAR else 0)
            )
            region = self._region_of(original, offset)
            return _position(region, original, row.shift & ~patch.ROW_LINEAR, row.saved, 0)
        within = (offset - header.cold) % patch.COLD_SIZE
        if not self._is_lazy and offset >= header.stubs_size:
            return NOWHERE
        site = (part.increment_site if self._is_lazy else part.site_at)(offset - within)
        original = origin + site.original
        below = RED_ZONE if patch.COLD_CALL <= within < patch.COLD_RETURN else 0
        return _position(self._region_of(original, offset), original, site.shift, site.saved, below)

    def unwind_changes(self, stubs: range) -> Iterator[int]:
        """The addresses among these at which the way to unwind may change."""
        base, header = self.info.stubs, self.file.header
        # One row can hold the end of a stub and the start of the next.
        tables: list[Sequence[Row | PatchRegion]] = [self.file.rows, self.file.regions]
        if self._is_lazy:
            tables += (increment.rows for increment in self._read_increments())
            for pc in range(stubs.start, min(stubs.stop, base + header.stubs_size)):
                if (pc - base) % LAZY_STUB_SIZE in (0, patch.COLD_CALL):
                    yield pc
        for table in tables:
            first, last = (
                bisect_left(table, bound - base, key=lambda each: each.stub)
                for bound in (stubs.start, stubs.stop)
            )
            yield from (base + each.stub for each in table[first:last])
        turns = (0, patch.COLD_CALL, patch.COLD_RETURN)
        for pc in range(max(stubs.start, base + header.cold), stubs.stop):
            if (pc - base - header.cold) % patch.COLD_SIZE in turns:
                yield pc

    def _read_increments(self) -> list[PatchFile]:
        """All that the file has now, which may be more than the process has applied."""
        header = self.file.header
        end = read_word(self._target, self.info.patch + header.file_size)
        start = header.file_size + arch.WORD_SIZE + self._increments_size
        if start < end <= header.file_room:
            more = split_increments(self._target.read(self.info.patch + start, end - start))
            if more is None:
                raise damaged("a module's patch")
            self._increments += map(PatchFile, more)
            self._increments_size += end - start
        return self._increments

    def _increment_with(self, stub_offset: int) -> PatchFile | None:
        is_cold = stub_offset >= self.file.header.cold

        def stubs_of(increment: PatchFile) -> range:
            header = increment.header
            if is_cold:
                return range(header.cold_at, header.cold_at + header.stubs_size - header.cold)
            return range(header.hot_at, header.hot_at + header.cold)

        increments = self._read_increments()
        index = bisect_right(increments, stub_offset, key=lambda each: stubs_of(each).start) - 1
        if index < 0 or stub_offset not in stubs_of(increments[index]):
            return None
        return increments[index] if self._was_applied(increments[index]) else None

    def _was_applied(self, increment: PatchFile) -> bool:
        """A core names the file in the cache, which may since have been made in another order."""
        header = increment.header
        code = bytearray(self._target.read(self.info.stubs + header.hot_at, header.cold))
        linked = increment.stubs[: header.cold]
        for field in increment.fixups:
            at = field - header.hot_at
            code[at : at + 4] = linked[at : at + 4]
        return code == linked

    def _region_of(self, original: int, stub_offset: int) -> "PatchedRegion | None":
        """A stub's last rows have its region's end as their original, where another may start."""
        here, before = self.region_at(original), self.region_at(original - 1)
        return here if here and (not before or here.region.stub <= stub_offset) else before


def _position(
    region: "PatchedRegion | None", original: int, shift: int, saved: bytes, below: int
) -> Position:
    first = below if shift else below - RED_ZONE
    places = {n: first + 8 * i for i, n in enumerate(saved) if n != patch.NO_REGISTER}
    return Position(region, original, below + 8 * shift, places)


@dataclass(frozen=True)
class PatchedRegion:
    module: PatchedModule
    region: PatchRegion

    @property
    def start(self) -> int:
        return self.module.origin + self.region.address

    @property
    def end(self) -> int:
        return self.start + self.region.length

    @property
    def return_address(self) -> int:
        """The first place at which a thread is sure to arrive from the stub.

        The runtime makes some system calls itself, and then goes on after the instruction.
        """
        return self.end + len(arch.SYSCALL) * self.module.is_system_call(self.end)

    @property
    def island(self) -> int | None:
        return self.module.origin + self.region.island if self.region.island else None

    @property
    def is_intercepted(self) -> bool:
        return bool(self.region.flags & RegionFlag.INTERCEPTED)

    @property
    def misleads_stepping(self) -> bool:
        """Whether a debugger would not take the way through the stub for a plain call."""
        return bool(self.region.flags & _MISLEADING)

    @property
    def spans_lines(self) -> bool:
        return bool(self.region.flags & RegionFlag.ACROSS_LINES)

    @property
    def ends_in_call(self) -> bool:
        return bool(self.region.flags & RegionFlag.CALL)

    @property
    def is_irregular(self) -> bool:
        """Whether its stub misleads, however it is reached."""
        return bool(self.region.flags & (RegionFlag.CALL | RegionFlag.IRREGULAR))

    @property
    def can_unpatch(self) -> bool:
        """Without its jump, malloc would hand out the C library's own blocks."""
        return not any(region.is_intercepted for region in (self, *self.islands()))

    def islands(self) -> list["PatchedRegion"]:
        """The regions whose islands are in this one's overwritten bytes."""
        return self.module.islands_in(range(self.start, self.end))

    def island_owner(self) -> "PatchedRegion | None":
        return None if self.island is None else self.module.region_at(self.island)

    def edits(self) -> list[CodeEdit]:
        """By address: the region's own jump, then the islands in it."""
        edits, origin = self.module.file.edits, self.module.origin
        first, last = (
            bisect_left(edits, bound - origin, key=lambda edit: edit.address)
            for bound in (self.start, self.end)
        )
        return [
            CodeEdit(origin + edit.address, edit.old[: edit.length], self.module.new_bytes(edit))
            for edit in edits[first:last]
        ]

    def sites(self) -> Mapping[int, Sequence[Site]]:
        """By their instruction's address. The stub may also check a call just after the region."""
        sites = defaultdict(list)
        for site in self._sites_by_entry().values():
            if site.kind not in (SiteKind.LOAD, SiteKind.STORED):  # which go with another
                sites[self.module.origin + site.original].append(site)
        return dict(sites)

    def cold_entries(self) -> list[int]:
        """Where its checks go when an access may be bad: the last entry of each instruction."""
        return list(
            {site.original: entry for entry, site in self._sites_by_entry().items()}.values()
        )

    def _sites_by_entry(self) -> dict[int, Site]:
        stop = self.end + (self.module.region_at(self.end) is None)
        return self.module.sites_in(range(self.start, stop))

    def stub_for(self, pc: int) -> int:
        """Where the stub takes over from the region's start, or from one of its accesses."""
        offset = self.region.stub
        if pc != self.start:
            rows = self.module.file.rows
            original = pc - self.module.origin
            offset = rows[bisect_left(rows, original, key=lambda row: row.original)].stub
        return self.module.info.stubs + offset
