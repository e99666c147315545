"""An AArch64 module's patch as loaded in a process. A region is one instruction."""

from bisect import bisect_left
from collections.abc import Callable

from adidbg.abi.aarch64 import ROUTINES_SIZE, STUB_INSTRUCTION
from adidbg.abi.patch import NO_ORIGINAL, NO_REGISTER, Edit, PatchRegion, RegionFlag, Site, SiteKind
from adidbg.arch.aarch64.access import Extent, MemoryAccess, access_of, is_zero_block
from adidbg.arch.aarch64.debugging import WORD_MASK
from adidbg.arch.aarch64.encode import BRANCH_FIELD, ZERO
from adidbg.arch.aarch64.patterns import signed, word_at
from adidbg.arch.aarch64.registers import REGISTERS
from adidbg.arch.aarch64.stubs import in_site_stub
from adidbg.patch.loaded import NOWHERE, PatchedModule, PatchedRegion, Position

_SIZE = 4


def _word(code: bytes) -> int:
    return int.from_bytes(code[:_SIZE], "little")


class ArmModule(PatchedModule):
    can_mislead = False

    def has_stub(self, pc: int) -> bool:
        """A large module's lie on both sides of it, and anything may be between the two parts."""
        if pc not in self.stubs or self.code.start not in self.stubs:
            return pc in self.stubs
        header = self.file.header
        return not header.cold <= pc - self.info.stubs < header.cold_at

    def position(self, pc: int, *, is_return: bool = False) -> Position:
        if stub := in_site_stub(self._target.read, pc):
            region = self._region(stub.site, stub.start, 0)
            original = stub.site + _SIZE * stub.is_done
            # The kernel restarts an interrupted call only if the pc is where it left it.
            return Position(region, original, stub.sp_offset, stub.saved, not stub.is_system_call)
        if self.routines_at(pc) is not None:
            return NOWHERE
        row = self.file.row_at(pc - self.info.stubs)
        if row is None or row.original == NO_ORIGINAL:
            return NOWHERE
        original = self.origin + row.original
        near = (self.region_at(original), self.region_at(original - _SIZE))
        zeroing = (r for r in near if r and not r.is_intercepted and not r.sites())
        saved = {number: 8 * at for at, number in enumerate(row.saved) if number != NO_REGISTER}
        return Position(next(zeroing, None), original, 8 * row.shift, saved)

    def routines_at(self, pc: int) -> int | None:
        """Where the check routines start, if `pc` is in them."""
        offset = pc - self.info.stubs
        part = self.file.header.cold_at if pc >= self.code.stop > self.info.stubs else 0
        return self.info.stubs + part if 0 <= offset - part < ROUTINES_SIZE else None

    def region_at(self, address: int) -> PatchedRegion | None:
        start = address & -_SIZE
        return next(iter(self.regions_in(range(start, start + _SIZE))), None)

    def regions_in(self, addresses: range) -> list[PatchedRegion]:
        return list(map(self._region_of_edit, self._edits_in(addresses)))

    def islands_in(self, addresses: range) -> list[PatchedRegion]:
        return []

    def is_system_call(self, address: int) -> bool:
        return False  # the stub has the instruction

    def sites_in(self, addresses: range) -> dict[int, Site]:
        """By their stub's address."""
        sites = {}
        for region in self.regions_in(addresses):
            stub = region.stub_for(region.start)
            if in_site_stub(self._target.read, stub):
                access = self._access(stub)
                kind = SiteKind.SYSCALL if access is None else SiteKind(access.writes)
                sites[stub] = Site(
                    region.start - self.origin, 0, access.size if access else 0, kind,
                    NO_REGISTER, NO_REGISTER, 0, 0, 0, 0, b"",
                )  # fmt: skip
        return sites

    def operand_address(self, site: Site, register: Callable[[str], int]) -> int | None:
        region = self.region_at(self.origin + site.original)
        access = self._access(region.stub_for(region.start)) if region else None
        if access is None or access.extent is not Extent.FIXED:
            return None
        index = 0 if access.indexed_by == ZERO else register(REGISTERS[access.indexed_by])
        width = 8 << (access.extension & 3)
        index = signed(index, 0, width) if access.extension & 4 else index % (1 << width)
        address = register(REGISTERS[access.base]) + access.offset + (index << access.shift)
        return address & WORD_MASK

    @staticmethod
    def moved(code: bytes, distance: int) -> bytes:
        word = _word(code)
        return (word & ~BRANCH_FIELD | word + distance // _SIZE & BRANCH_FIELD).to_bytes(
            4, "little"
        )

    def _access(self, stub: int) -> MemoryAccess | None:
        return access_of(word_at(self._target.read, stub + STUB_INSTRUCTION))

    def _edits_in(self, addresses: range) -> list[Edit]:
        edits = self.file.edits
        first, last = (
            bisect_left(edits, bound - self.origin, key=lambda edit: edit.address)
            for bound in (addresses.start, addresses.stop)
        )
        return edits[first:last]

    def _region_of_edit(self, edit: Edit) -> PatchedRegion:
        address = self.origin + edit.address
        stub = address + _SIZE * signed(_word(self.new_bytes(edit)), 0, 26)
        returns = is_zero_block(_word(edit.old)) or in_site_stub(self._target.read, stub)
        return self._region(address, stub, 0 if returns else RegionFlag.INTERCEPTED)

    def _region(self, address: int, stub: int, flags: int) -> PatchedRegion:
        region = PatchRegion(address - self.origin, _SIZE, flags, stub - self.info.stubs, 0)
        return PatchedRegion(self, region)
