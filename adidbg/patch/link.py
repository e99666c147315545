"""Links the pieces that the patcher generated into a patch."""

import struct
from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Container, Sequence
from typing import Final

from adidbg.abi.layout import codec, offset_of, pack, size_of
from adidbg.abi.patch import (
    COLD_SITE,
    COLD_SIZE,
    NO_ORIGINAL,
    Edit,
    Interceptor,
    PatchRegion,
    RegionFlag,
    Row,
    Shortcut,
    Site,
    SiteKind,
    Undo,
)
from adidbg.arch.x86_64 import checks, encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, REL32, SHORT_JUMP_SIZE, add_to_word32, write_rel32
from adidbg.arch.x86_64.registers import R9
from adidbg.elf.elffile import ElfFile
from adidbg.patch.interceptors import STRING_INTERCEPTORS
from adidbg.patch.piece import InterceptedEntry, Piece, PlacedPiece, load_contents, load_references
from adidbg.patch.scan import FIRST_SYMBOL, SYMBOL_SPACING
from adidbg.patch.strings import ResolverChoice
from adidbg.patch.stubs import NONE_SAVED
from adidbg.patch.write import FILE_ALIGNMENT, Tables, origin_of

_THUNK_SIZE: Final = 32
# A program that is not position-independent has too little room below it, and its heap above.
_FIXED_STUBS_END: Final = 0x7000_0000
_MOST_UNSORTED: Final = 4096
_WINDOW: Final = 4096
_pack_edit: Final = codec(Edit).pack
_pack_region: Final = codec(PatchRegion).pack
_pack_row: Final = codec(Row).pack
_pack_shortcut: Final = codec(Shortcut).pack
_pack_undo: Final = codec(Undo).pack
_SITE_KIND: Final = COLD_SITE + offset_of(Site, "kind")
_AFTER_SITE_ADDRESS: Final = bytes(size_of(Site) - 4)


def stubs_address(image: ElfFile, size: int) -> int:
    """Where stubs of this size are linked for."""
    below_module = image.pic or image.end > _FIXED_STUBS_END // 2
    end = image.start if below_module else _FIXED_STUBS_END
    return (end - end % FILE_ALIGNMENT - size) // FILE_ALIGNMENT * FILE_ALIGNMENT


class Linker:
    """The stubs are, in order: each piece's hot code, the thunks of interceptors, cold entries."""

    def __init__(
        self,
        image: ElfFile,
        selections: Sequence[ResolverChoice] = (),
        keep_registers: bool = False,
        hot_at: int = 0,
    ) -> None:
        """`hot_at` is the stub offset of its first byte. Other offsets here count from there."""
        self.sites = 0
        self.checked = 0
        self.tables = Tables()
        self._image = image
        self._origin = origin_of(image)
        self._selections = selections
        self._keep_registers = keep_registers
        self._hot_at = hot_at
        self._address = 0  # of the first byte
        self._cold_at = 0
        self._hot = self.tables.hot
        self._cold = self.tables.cold
        self._window = b""  # of the module's code
        self._window_at = 0
        self._fixups: list[int] = []
        self._pending: deque[tuple[PlacedPiece, int, int]] = deque()  # with its two bases
        self._intercepted: list[tuple[InterceptedEntry, int, int]] = []  # with its start and base
        self._copies: dict[int, int] = {}
        self._deferred: Container[int] | None = None
        self._unsorted_edits: dict[int, bytes] = {}
        self._unsorted_regions: dict[int, bytes] = {}

    def add(self, placed: PlacedPiece) -> None:
        """In order of address."""
        piece, start, tables = load_contents(placed.data), placed.start, self.tables
        self._hot += encode.INT3 * (-(self._hot_at + len(self._hot)) % piece.alignment)
        base, cold = len(self._hot), len(self._cold)
        self._hot += piece.hot
        stored = start - self._origin
        site = bytes(COLD_SITE) + stored.to_bytes(4, "little") + _AFTER_SITE_ADDRESS
        self._cold += _add_to_each(piece.cold, site)
        tables.rows += _add_to_each(piece.rows, _pack_row(self._hot_at + base, stored, 0, b""))
        for address, offset in piece.copies.items():
            self._copies[start + address] = base + offset
        for entry in piece.intercepted:
            self._intercepted.append((entry, start, base))
        for function, address, sites, for_trampoline in piece.undos:
            tables.undos += _pack_undo(
                stored + function, stored + address, sites, for_trampoline, 0
            )
        self.sites += piece.sites
        self.checked += piece.checked
        self._pending.append((placed, base, cold))

    def intercepted(self) -> set[int]:
        """The starts of those functions."""
        return {start + entry[1] for entry, start, _ in self._intercepted}

    def hooked(self, kind: SiteKind) -> int:
        """How many system calls or client requests are: each has one cold entry."""
        return self._cold[_SITE_KIND::COLD_SIZE].count(kind)

    def link(self, with_regions: bool) -> int:
        """Returns the stubs' address. Raises `struct.error` if a rel32 cannot reach."""
        self._hot += encode.INT3 * (-len(self._hot) % _THUNK_SIZE)
        thunks = (len(self._selections) + len(self._intercepted)) * _THUNK_SIZE
        self._cold_at = len(self._hot) + thunks
        self._address = stubs_address(self._image, self._cold_at + len(self._cold))
        self._link(with_regions)
        return self._address

    def link_increment(self, address: int, cold_at: int, callees: Container[int]) -> None:
        """For stubs at `address`. The runtime is left to send calls of `callees` to copies."""
        self._address = address + self._hot_at
        self._cold_at = cold_at - self._hot_at
        self._deferred = callees
        self._link(with_regions=False)

    def _link(self, with_regions: bool) -> None:
        if self._selections or self._intercepted:
            self.tables.rows += pack(Row(self._hot_at + len(self._hot), NO_ORIGINAL, 0, NONE_SAVED))
        self._link_interceptors(with_regions)
        for selection in self._selections:
            thunk, field = self._add_thunk(selection.interceptor)
            self._point_at_original(field, selection.body)
            self._edit_to_stub(selection.field, b"", thunk)
        while self._pending:
            placed, base, cold = self._pending.popleft()
            if len(self._unsorted_edits) > _MOST_UNSORTED:
                self._settle(placed.start)
            piece = load_references(placed.data)
            self._link_code(piece, placed, base, cold)
            self._link_edits(piece, placed, base)
        self._settle(self._image.end)
        checks.link_slow_path(self._cold, COLD_SIZE, self._hot_at + self._cold_at)

    def _settle(self, end: int) -> None:
        """Moves what lies below an address into the tables, where it takes less room."""
        tables = self.tables
        tables.edits += _take_below(self._unsorted_edits, end)
        tables.regions += _take_below(self._unsorted_regions, end)
        tables.fixups += array("I", self._fixups).tobytes()
        self._fixups = []

    def _link_interceptors(self, with_regions: bool) -> None:
        for (interceptor, function, address, length, jump, moved), start, base in self._intercepted:
            thunk, field = self._add_thunk(Interceptor(interceptor))
            write_rel32(self._hot, field, base + moved - field - 4)
            self._edit_to_stub(start + jump, encode.JMP, thunk)
            self._copies[start + function] = thunk
            if with_regions:
                island = 0 if jump == address else jump
                self._add_region(start, address, length, RegionFlag.INTERCEPTED, thunk, island)

    def _add_thunk(self, interceptor: Interceptor) -> tuple[int, int]:
        """Writes `lea r9, [...]; jmp [slot]`. Returns its offset and that of the blank rel32."""
        thunk, lea = len(self._hot), encode.lea_rip(R9)
        is_allocator = interceptor not in STRING_INTERCEPTORS | {Interceptor.FIND_OBJECT}
        if self._keep_registers and is_allocator:
            lea = encode.PUSH_R9 + lea
            onward = encode.push_small(interceptor) + encode.JMP_THROUGH_RIP + bytes(4)
            field, link = len(onward) - 4, checks.KEEP_REGISTERS_LINK
        else:
            jump = checks.jump_to_interceptor(interceptor)
            onward, field, link = jump.code, jump.links[0], checks.CHECK_TABLE_LINK
        self._hot += (lea + bytes(4) + onward).ljust(_THUNK_SIZE, encode.INT3)
        self._point_at_link(thunk + len(lea) + 4 + field, link)
        return thunk, thunk + len(lea)

    def _link_code(self, piece: Piece, placed: PlacedPiece, base: int, cold: int) -> None:
        distance = self._cold_at + cold - base
        if distance + len(self._cold) - cold >= 1 << 31:
            raise struct.error("cold entries are out of reach")
        for field in piece.hot_to_cold:
            add_to_word32(self._hot, base + field, distance)
        for field in piece.cold_to_hot:
            add_to_word32(self._cold, cold + field, -distance)
        for field in piece.to_links:
            self._point_at_link(base + field, checks.CHECK_TABLE_LINK)
        start, targets = placed.start, placed.targets
        pairs = piece.to_original
        for at in range(0, len(pairs), 2):
            self._point_at_original(base + pairs[at], _resolve(pairs[at + 1], start, targets))
        pairs = piece.to_copy
        for at in range(0, len(pairs), 2):
            field, original = base + pairs[at], _resolve(pairs[at + 1], start, targets)
            copy = self._copies.get(original) if self._deferred is None else None
            if copy is None:
                self._point_at_original(field, original)
            else:
                write_rel32(self._hot, field, copy - field - 4)
            if copy is not None or (self._deferred is not None and self._is_code(original)):
                self.tables.shortcuts += _pack_shortcut(
                    self._hot_at + field, original - self._origin
                )

    def _is_code(self, address: int) -> bool:
        segment = self._image.segment_at(address)
        return segment is not None and segment.executable and address + JUMP_SIZE <= segment.end

    def _link_edits(self, piece: Piece, placed: PlacedPiece, base: int) -> None:
        start, targets = placed.start, placed.targets
        for address, offset in piece.jumps.items():
            self._edit_to_stub(start + address, encode.JMP, base + offset)
        for address, island in piece.short_jumps.items():
            self._edit(start + address, encode.jmp_short(island - address - SHORT_JUMP_SIZE), False)
        for field, symbol in piece.calls.items():
            target = _resolve(symbol, start, targets)
            if self._deferred is None:
                if target in self._copies:
                    self._edit_to_stub(start + field, b"", self._copies[target])
            elif target in self._deferred:
                self._edit(start + field, REL32.pack(target - start - field - 4), False)
        for address, length, flags, stub, island in piece.regions:
            self._add_region(start, address, length, flags, base + stub, island)

    def _add_region(
        self, start: int, offset: int, length: int, flags: int, stub: int, island: int
    ) -> None:
        """The region's `offset`, and its island's unless that is 0, count from `start`."""
        stored = start - self._origin
        region = _pack_region(stored + offset, length, flags, stub, island and stored + island)
        self._unsorted_regions[start + offset] = region

    def _point_at_original(self, field: int, original: int) -> None:
        write_rel32(self._hot, field, original - self._address - field - 4)
        self._fixups.append(self._hot_at + field)

    def _point_at_link(self, field: int, link: int) -> None:
        write_rel32(self._hot, field, link - self._hot_at - field - 4)

    def _edit_to_stub(self, address: int, opcode: bytes, offset: int) -> None:
        distance = self._address + offset - address - len(opcode) - 4
        self._edit(address, opcode + REL32.pack(distance), True)

    def _edit(self, address: int, new: bytes, to_stubs: bool) -> None:
        assert len(new) <= JUMP_SIZE
        old = self._old_bytes(address, len(new))
        stored = address - self._origin
        self._unsorted_edits[address] = _pack_edit(stored, len(new), to_stubs, new, old)

    def _old_bytes(self, address: int, size: int) -> bytes:
        """As `ElfFile.read_some`, which is too slow to call for each edit."""
        if not self._window_at <= address <= self._window_at + len(self._window) - size:
            self._window_at, self._window = address, self._image.read_some(address, _WINDOW)
        offset = address - self._window_at
        return self._window[offset : offset + size]


def _resolve(target: int, start: int, symbols: list[int]) -> int:
    if target < FIRST_SYMBOL:
        return start + target
    number = target - FIRST_SYMBOL
    return symbols[number // SYMBOL_SPACING] + number % SYMBOL_SPACING - SYMBOL_SPACING // 2


def _add_to_each(records: bytes | bytearray, addend: bytes) -> bytes:
    """Adds to the fields of all records at once, as one number. No field may overflow."""
    addends = addend * (len(records) // len(addend))
    total = int.from_bytes(records, "little") + int.from_bytes(addends, "little")
    return total.to_bytes(len(records), "little")


def _take_below(records: dict[int, bytes], end: int) -> bytes:
    """Removes those whose addresses are below `end`, and gives them in order."""
    addresses = sorted(records)
    return b"".join(map(records.pop, addresses[: bisect_left(addresses, end)]))
