"""Links the pieces that the patcher generated into a patch file."""

import pickle
from array import array
from collections import deque
from collections.abc import Iterable, Sequence

from adidbg.abi.layout import codec, offset_of, pack, size_of
from adidbg.abi.patch import (
    COLD_SITE,
    COLD_SIZE,
    NO_ORIGINAL,
    NO_REGISTER,
    PATCH_MAGIC,
    Edit,
    Interceptor,
    PatchHeader,
    PatchRegion,
    RegionFlag,
    Row,
    Shortcut,
    Site,
    SiteKind,
    Trait,
    Undo,
)
from adidbg.arch.x86_64 import checks, encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, REL32, SHORT_JUMP_SIZE
from adidbg.arch.x86_64.registers import R9
from adidbg.elf.elffile import ElfFile
from adidbg.patch.file import checksum, sum_of_words
from adidbg.patch.interceptors import STRING_INTERCEPTORS, ResolverChoice
from adidbg.patch.stubs import SPILL_SLOTS, InterceptedEntry, Piece

_PAGE = 4096
_PIECE_ALIGNMENT = 64  # keeps the alignment of the loops in a piece
_THUNK_SIZE = 16
# A program that is not position-independent has too little room below it, and its heap above.
_FIXED_STUBS_END = 0x7000_0000
_EDIT = codec(Edit)
_ROW_WORDS = size_of(Row) // 4

Parts = list[bytes | bytearray]  # of a file, which is too large to copy lightly


def _round_up(size: int, boundary: int) -> int:
    return size + -size % boundary


class Linker:
    """The stubs are, in order: each piece's hot code, the thunks of interceptors, cold entries."""

    def __init__(
        self,
        image: ElfFile,
        selections: Sequence[ResolverChoice] = (),
        keep_registers: bool = False,
    ) -> None:
        self.sites = self.checked = 0
        self.intercepted: list[tuple[InterceptedEntry, int]] = []  # each with the base of its piece
        self._keep_registers = keep_registers
        self._thunk_size = _THUNK_SIZE * (1 + keep_registers)
        self._image = image
        self._selections = selections
        self._pending: deque[tuple[bytes, int, int]] = deque()  # a piece; its two bases
        self._hot = bytearray()
        self._cold = bytearray()
        self._copies: dict[int, int] = {}
        self._open_edits: dict[int, bytes] = {}  # those that may not be in order yet
        self._edits = bytearray()
        self._fixups = array("I")
        self._rows = bytearray()
        self._regions = bytearray()
        self._shortcuts = bytearray()
        self._undos = bytearray()
        self._open_regions: list[PatchRegion] = []
        self._address = self._place(0)

    def add(self, piece: Piece) -> None:
        """In order of address. Consumes the piece."""
        base, cold = len(self._hot), len(self._cold)
        self._hot += piece.hot + encode.INT3 * (-len(piece.hot) % _PIECE_ALIGNMENT)
        self._cold += piece.cold
        self._rows += _moved(piece.rows, base)
        self._copies |= {original: base + offset for original, offset in piece.copies.items()}
        self.intercepted += [(entry, base) for entry in piece.intercepted]
        self._undos += b"".join(map(pack, piece.undos))
        self.sites += piece.sites
        self.checked += piece.checked
        del piece.hot[:], piece.cold[:], piece.rows[:], piece.undos[:]
        piece.copies.clear()
        # The rest must wait for the size of the whole, and takes a tenth of the room like this.
        self._pending.append((pickle.dumps(piece), base, cold))

    @property
    def system_calls(self) -> int:
        """How many are hooked: each has one cold entry."""
        kinds = self._cold[COLD_SITE + offset_of(Site, "kind") :: COLD_SIZE]
        return kinds.count(SiteKind.SYSCALL)

    def link(self, with_regions: bool) -> None:
        """Raises `struct.error` if the module is too large for a rel32."""
        thunks_size = (len(self._selections) + len(self.intercepted)) * self._thunk_size
        self._address = self._place(len(self._hot) + thunks_size + len(self._cold))
        if thunks_size:
            self._rows += pack(
                Row(len(self._hot), NO_ORIGINAL, 0, bytes((NO_REGISTER,)) * SPILL_SLOTS)
            )
        self._link_interceptors(with_regions)
        self._link_selections()
        while self._pending:
            pickled, base, cold = self._pending.popleft()
            piece = pickle.loads(pickled)
            self._link_code(piece, base, cold)
            self._link_edits(piece, base)
            self._settle(max((*piece.jumps, *piece.short_jumps, *piece.calls), default=0))
        self._settle(self._image.end)

    def file(
        self, sites: int, checked: int, traits: Trait, note: str, frame_index: bytes = b""
    ) -> Parts:
        parts: Parts = []
        size = size_of(PatchHeader)

        def append(table: bytes | bytearray, alignment: int = 8) -> int:
            nonlocal size
            start = _round_up(size, alignment)
            parts.extend((bytes(start - size), table))
            size = start + len(table)
            return start

        header = PatchHeader(
            magic=PATCH_MAGIC,
            checksum=0,
            stubs_address=self._address % (1 << 64),
            stubs_size=len(self._hot) + len(self._cold),
            note=append(note.encode(errors="replace") + b"\0"),
            edits=append(self._edits),
            edit_count=len(self._edits) // _EDIT.size,
            fixups=append(self._fixups.tobytes()),
            fixup_count=len(self._fixups),
            rows=append(self._rows),
            row_count=len(self._rows) // size_of(Row),
            regions=append(self._regions),
            region_count=len(self._regions) // size_of(PatchRegion),
            frame_index=append(frame_index) if frame_index else 0,
            shortcuts=append(self._shortcuts),
            shortcut_count=len(self._shortcuts) // size_of(Shortcut),
            undos=append(self._undos),
            undo_count=len(self._undos) // size_of(Undo),
            stubs=(stubs := append(self._hot, _PAGE)),
            cold=append(self._cold) - stubs,
            file_size=append(b""),
            sites=sites,
            checked=checked,
            traits=traits,
        )
        # Every table starts on a word, so they can be summed apart.
        total = checksum(pack(header)) + sum(map(sum_of_words, parts))
        return [pack(header._replace(checksum=total % (1 << 64))), *parts]

    def _place(self, size: int) -> int:
        image = self._image
        below_module = image.pic or image.end > _FIXED_STUBS_END // 2
        end = image.start - image.start % _PAGE if below_module else _FIXED_STUBS_END
        return end - _round_up(size, _PAGE)

    def _settle(self, last: int) -> None:
        """Moves the edits and regions up to an address into their tables."""
        for address in sorted(address for address in self._open_edits if address <= last):
            self._edits += self._open_edits.pop(address)
        settled = sorted(region for region in self._open_regions if region.address <= last)
        self._regions += b"".join(map(pack, settled))
        self._open_regions = [region for region in self._open_regions if region.address > last]

    def _link_interceptors(self, with_regions: bool) -> None:
        for entry, base in self.intercepted:
            thunk, field = self._add_thunk(entry.interceptor)
            self._point_at_stub(field, base + entry.continuation)
            self._edit_to_stub(entry.jump, encode.JMP, thunk)
            self._copies[entry.function] = thunk
            if with_regions:
                island = 0 if entry.jump == entry.address else entry.jump
                region = PatchRegion(
                    entry.address, entry.length, RegionFlag.INTERCEPTED, thunk, island
                )
                self._open_regions.append(region)

    def _link_selections(self) -> None:
        for selection in self._selections:
            thunk, field = self._add_thunk(selection.interceptor)
            self._point_at_original(0, [(field, selection.body)])
            self._edit_to_stub(selection.field, b"", thunk)

    def _add_thunk(self, interceptor: Interceptor) -> tuple[int, int]:
        """Writes `lea r9, [...]; jmp [slot]`. Returns its offset and that of the blank rel32."""
        thunk, lea = len(self._hot), encode.lea_rip(R9)
        onward = checks.jump_to_interceptor(interceptor)
        if self._keep_registers and interceptor not in (
            *STRING_INTERCEPTORS,
            Interceptor.FIND_OBJECT,
        ):
            lea = encode.PUSH_R9 + lea
            onward = encode.push_small(interceptor) + checks.jump_to_interceptor(
                Interceptor.KEEP_REGISTERS
            )
        code = lea + bytes(REL32.size) + onward
        self._hot += code.ljust(self._thunk_size, encode.INT3)
        return thunk, thunk + len(lea)

    def _link_code(self, piece: Piece, base: int, cold: int) -> None:
        distance = len(self._hot) + cold - base
        _adjust(self._hot, base, piece.hot_to_cold, distance)
        _adjust(self._cold, cold, piece.cold_to_hot, -distance)
        self._point_at_original(base, _pairs(piece.to_original))
        uncopied = []
        for field, original in _pairs(piece.to_copy):
            if original in self._copies:
                self._point_at_stub(base + field, self._copies[original])
                self._shortcuts += pack(Shortcut(base + field, original))
            else:
                uncopied.append((field, original))
        self._point_at_original(base, uncopied)
        self._open_regions += [each._replace(stub=base + each.stub) for each in piece.regions]

    def _link_edits(self, piece: Piece, base: int) -> None:
        for address, offset in piece.jumps.items():
            self._edit_to_stub(address, encode.JMP, base + offset)
        for address, island in piece.short_jumps.items():
            self._edit(
                address, encode.jmp_short(island - address - SHORT_JUMP_SIZE), to_stubs=False
            )
        for field, target in piece.calls.items():
            if target in self._copies:
                self._edit_to_stub(field, b"", self._copies[target])

    def _point_at_stub(self, field: int, offset: int) -> None:
        REL32.pack_into(self._hot, field, offset - field - REL32.size)

    def _point_at_original(self, base: int, fields: Iterable[tuple[int, int]]) -> None:
        stubs, origin = self._hot, self._address + REL32.size
        for offset, original in fields:
            field = base + offset
            REL32.pack_into(stubs, field, original - origin - field)
            self._fixups.append(field)

    def _edit_to_stub(self, address: int, opcode: bytes, offset: int) -> None:
        distance = self._address + offset - address - len(opcode) - REL32.size
        self._edit(address, opcode + REL32.pack(distance), to_stubs=True)

    def _edit(self, address: int, new: bytes, to_stubs: bool) -> None:
        assert len(new) <= JUMP_SIZE
        old = self._image.read_some(address, len(new))
        self._open_edits[address] = _EDIT.pack(address, len(new), to_stubs, new, old)


def _pairs(numbers: "array[int]") -> Iterable[tuple[int, int]]:
    return zip(numbers[::2], numbers[1::2], strict=True)


def _moved(rows: "array[int]", distance: int) -> bytes:
    """Adds to every row's stub offset at once, by taking the rows for one number."""
    addend = pack(Row(distance, 0, 0, b"")) * (len(rows) // _ROW_WORDS)
    total = int.from_bytes(rows, "little") + int.from_bytes(addend, "little")
    return total.to_bytes(len(addend), "little")


def _adjust(code: bytearray, base: int, fields: Iterable[int], distance: int) -> None:
    write, read = REL32.pack_into, REL32.unpack_from
    for field in fields:
        write(code, base + field, read(code, base + field)[0] + distance)
