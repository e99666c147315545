"""Joining pieces into a patch file."""

from array import array
from collections.abc import Iterable, Sequence

from adidbg.abi.layout import codec, pack, size_of
from adidbg.abi.patch import (
    NO_HOME,
    NO_REGISTER,
    PATCH_MAGIC,
    Edit,
    PatchHeader,
    Region,
    RegionFlag,
    Routine,
    Row,
    Trait,
)
from adidbg.arch.x86_64 import checks, encode
from adidbg.arch.x86_64.encode import HOP_SIZE, JUMP_SIZE, REL32
from adidbg.arch.x86_64.registers import R9
from adidbg.elf.image import Image
from adidbg.patch.file import checksum, sum_of_words
from adidbg.patch.routines import STRING_ROUTINES, Selection
from adidbg.patch.stubs import SPILL_SLOTS, Piece

_PAGE = 4096
_PIECE_ALIGNMENT = 64  # keeps the alignment of the loops in a piece
_GATE_STUB_SIZE = 16
# A program that is not position-independent has too little room below it, and its heap above.
_FIXED_STUBS_END = 0x7000_0000
_EDIT = codec(Edit)
_ROW_WORDS = size_of(Row) // 4


def _round_up(size: int, boundary: int) -> int:
    return size + -size % boundary


class Linker:
    """The stubs are laid out as: each piece's hot code, the ways into routines, cold entries."""

    def __init__(
        self,
        image: Image,
        pieces: list[Piece],
        selections: Sequence[Selection],
        keep_registers: bool = False,
    ) -> None:
        self._keep_registers = keep_registers
        self._gate_size = _GATE_STUB_SIZE * (1 + keep_registers)
        self._image = image
        self._pieces = pieces
        self._selections = selections
        self._bases = []
        position = 0
        for piece in pieces:
            self._bases.append(position)
            position += _round_up(len(piece.hot), _PIECE_ALIGNMENT)
        self._gates = self._next_gate = position
        gate_count = len(selections) + sum(len(piece.taken) for piece in pieces)
        self._cold = position + gate_count * self._gate_size
        size = self._cold + sum(len(piece.cold) for piece in pieces)
        self._stubs = bytearray(encode.INT3) * size
        below_module = image.pic or image.end > _FIXED_STUBS_END // 2
        end = image.start - image.start % _PAGE if below_module else _FIXED_STUBS_END
        self._address = end - _round_up(size, _PAGE)
        self._copies: dict[int, int] = {}
        self._edits: dict[int, bytes] = {}
        self._fixups = array("I")
        self._rows = array("I")
        self._regions: list[Region] = []

    def link(self, with_regions: bool) -> None:
        """Consumes the pieces. Raises `struct.error` if the module is too large for a rel32."""
        for piece, base in zip(self._pieces, self._bases, strict=True):
            self._copies.update((home, base + offset) for home, offset in piece.copies.items())
            self._link_routines(piece, base, with_regions)
        self._link_selections()
        cold = self._cold
        for base in self._bases:
            piece = self._pieces.pop(0)
            self._link_code(piece, base, cold)
            self._link_home(piece, base)
            cold += len(piece.cold)
        if self._cold > self._gates:
            self._rows.frombytes(
                pack(Row(self._gates, NO_HOME, 0, bytes((NO_REGISTER,)) * SPILL_SLOTS))
            )

    def file(
        self, sites: int, checked: int, traits: Trait, note: str, frame_index: bytes = b""
    ) -> bytes:
        parts: list[bytes | bytearray | memoryview] = []
        size = size_of(PatchHeader)

        def append(table: bytes | bytearray | memoryview, alignment: int = 8) -> int:
            nonlocal size
            start = _round_up(size, alignment)
            parts.extend((bytes(start - size), table))
            size = start + len(table)
            return start

        header = PatchHeader(
            magic=PATCH_MAGIC,
            checksum=0,
            stubs_address=self._address % (1 << 64),
            stubs_size=len(self._stubs),
            cold=self._cold,
            note=append(note.encode(errors="replace") + b"\0"),
            edits=append(b"".join(map(self._edits.__getitem__, sorted(self._edits)))),
            edit_count=len(self._edits),
            fixups=append(memoryview(self._fixups).cast("B")),
            fixup_count=len(self._fixups),
            rows=append(memoryview(self._rows).cast("B")),
            row_count=len(self._rows) // _ROW_WORDS,
            regions=append(b"".join(map(pack, sorted(self._regions)))),
            region_count=len(self._regions),
            frame_index=append(frame_index) if frame_index else 0,
            stubs=append(self._stubs, _PAGE),
            file_size=append(b""),
            sites=sites,
            checked=checked,
            traits=traits,
        )
        # Every table starts on a word, so they can be summed apart, and copied only once.
        total = checksum(pack(header)) + sum(map(sum_of_words, parts))
        return b"".join([pack(header._replace(checksum=total % (1 << 64))), *parts])

    def _link_routines(self, piece: Piece, base: int, with_regions: bool) -> None:
        for entry in piece.taken:
            gate, field = self._add_gate(entry.routine)
            self._point_at_stub(field, base + entry.continuation)
            self._edit_to_stub(entry.jump, encode.JMP, gate)
            self._copies[entry.function] = gate
            if with_regions:
                hole = 0 if entry.jump == entry.address else entry.jump
                region = Region(entry.address, entry.length, RegionFlag.ROUTINE, gate, hole)
                self._regions.append(region)

    def _link_selections(self) -> None:
        for selection in self._selections:
            gate, field = self._add_gate(selection.routine)
            self._point_home(0, [(field, selection.body)])
            self._edit_to_stub(selection.field, b"", gate)

    def _add_gate(self, routine: Routine) -> tuple[int, int]:
        """Writes `lea r9, [...]; jmp [slot]`. Returns its offset and that of the blank rel32."""
        gate, lea = self._next_gate, encode.lea_rip(R9)
        onward = checks.jump_to_routine(routine)
        if self._keep_registers and routine not in (*STRING_ROUTINES, Routine.FIND_OBJECT):
            lea = encode.PUSH_R9 + lea
            onward = encode.push_small(routine) + checks.jump_to_routine(Routine.KEEP_REGISTERS)
        code = lea + bytes(REL32.size) + onward
        self._stubs[gate : gate + len(code)] = code
        self._next_gate += self._gate_size
        return gate, gate + len(lea)

    def _link_code(self, piece: Piece, base: int, cold: int) -> None:
        _adjust(piece.hot, piece.hot_to_cold, cold - base)
        _adjust(piece.cold, piece.cold_to_hot, base - cold)
        self._stubs[base : base + len(piece.hot)] = piece.hot
        self._stubs[cold : cold + len(piece.cold)] = piece.cold
        self._point_home(base, _pairs(piece.to_home))
        uncopied = []
        for field, home in _pairs(piece.to_copy):
            if home in self._copies:
                self._point_at_stub(base + field, self._copies[home])
            else:
                uncopied.append((field, home))
        self._point_home(base, uncopied)
        self._rows.frombytes(_moved(piece.rows, base))
        self._regions += [region._replace(stub=base + region.stub) for region in piece.regions]

    def _link_home(self, piece: Piece, base: int) -> None:
        for address, offset in piece.jumps.items():
            self._edit_to_stub(address, encode.JMP, base + offset)
        for address, hole in piece.hops.items():
            self._edit(address, encode.jmp_short(hole - address - HOP_SIZE), to_stubs=False)
        for field, target in piece.calls.items():
            if target in self._copies:
                self._edit_to_stub(field, b"", self._copies[target])

    def _point_at_stub(self, field: int, offset: int) -> None:
        REL32.pack_into(self._stubs, field, offset - field - REL32.size)

    def _point_home(self, base: int, fields: Iterable[tuple[int, int]]) -> None:
        stubs, origin = self._stubs, self._address + REL32.size
        for offset, home in fields:
            field = base + offset
            REL32.pack_into(stubs, field, home - origin - field)
            self._fixups.append(field)

    def _edit_to_stub(self, address: int, opcode: bytes, offset: int) -> None:
        distance = self._address + offset - address - len(opcode) - REL32.size
        self._edit(address, opcode + REL32.pack(distance), to_stubs=True)

    def _edit(self, address: int, new: bytes, to_stubs: bool) -> None:
        assert len(new) <= JUMP_SIZE
        old = self._image.read_some(address, len(new))
        self._edits[address] = _EDIT.pack(address, len(new), to_stubs, new, old)


def _pairs(numbers: "array[int]") -> Iterable[tuple[int, int]]:
    return zip(numbers[::2], numbers[1::2], strict=True)


def _moved(rows: "array[int]", distance: int) -> bytes:
    """Adds to every row's stub offset at once, by taking the rows for one number."""
    addend = pack(Row(distance, 0, 0, b"")) * (len(rows) // _ROW_WORDS)
    total = int.from_bytes(rows, "little") + int.from_bytes(addend, "little")
    return total.to_bytes(len(addend), "little")


def _adjust(code: bytearray, fields: Iterable[int], distance: int) -> None:
    write, read = REL32.pack_into, REL32.unpack_from
    for field in fields:
        write(code, field, read(code, field)[0] + distance)
