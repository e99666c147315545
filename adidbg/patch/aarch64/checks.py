"""The check routines, and the words by which a site's stub calls one. See adidbg/abi/aarch64.py."""

from array import array
from typing import Final, NamedTuple

from adidbg.abi.aarch64 import (
    ROUTINES_SIZE,
    SHADOW_ADDRESS,
    STUB_FRAME,
    STUB_INSTRUCTION,
    STUB_OPENING,
    STUB_RETURN,
    VERSION_SHIFT,
)
from adidbg.abi.layout import offset_of
from adidbg.abi.memory_map import HEAP_LIMIT, LINE
from adidbg.abi.patch import Links
from adidbg.abi.state import ENTRY_BIAS, ENTRY_REACH
from adidbg.arch.aarch64 import encode as e
from adidbg.arch.aarch64.access import Extent, MemoryAccess
from adidbg.arch.aarch64.decode import SIZE
from adidbg.arch.aarch64.encode import LR, SP, ZERO

ADDRESS, SCRATCH = 16, 17  # x16, x17
# The columns that differ from stub to stub are 0 here.
SITE_STUB: Final = (
    STUB_OPENING,
    e.store(LR, SP, 16),
    0,
    0,
    e.ldr(LR, SP, 16),
    e.post_indexed(e.ldp(ADDRESS, SCRATCH, SP, STUB_FRAME)),
    0,
    0,
)
ADDRESS_COLUMN, CALL_COLUMN, INSTRUCTION_COLUMN, RETURN_COLUMN = 2, 3, 6, 7

_SIZES: Final = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_SCALED_SIZES: Final = (2, 4, 8, 16)
_LINE_BITS: Final = LINE.bit_length() - 1
_OFFSET_BITS: Final = HEAP_LIMIT.bit_length() - 1
_REACH_BITS: Final = ENTRY_REACH.bit_length() - 1
_LONGEST_ADDITION: Final = 4095
_MOST_VECTORS: Final = range(-32, 32)  # that `addvl` can add


class Check(NamedTuple):
    address: int  # the instruction that puts it in x16
    routine: int  # offset in the routines


class _Routines:
    """Each has the address in x16, and branches back to shared code at the start."""

    def __init__(self) -> None:
        self.words: list[int] = []
        self.always = self._here()
        self.words += (0, e.ldr(SCRATCH, SCRATCH, offset_of(Links, "slow_path")), e.br(SCRATCH))
        self._return = self._here()
        self.words.append(e.RET)
        self.if_tagged = self._here()
        self._pass_untagged()
        self.words.append(e.b(self.always - self._here()))
        self.sized = {size: self._sized(size) for size in _SIZES}
        self.scaled = {size: self._scaled(size) for size in _SCALED_SIZES}
        self.vector = self._vector()
        assert self._here() <= ROUTINES_SIZE

    def _here(self) -> int:
        return SIZE * len(self.words)

    def _pass_untagged(self) -> None:
        self.words.append(e.lsr(SCRATCH, ADDRESS, VERSION_SHIFT))
        self.words.append(e.cbz(SCRATCH, self._return - self._here()))

    def _look_up(self) -> None:
        """Leaves the contract's sum in x17, but for the size."""
        half_shadow, rest = divmod(SHADOW_ADDRESS // 2, 1 << 32)
        assert not rest
        self.words += (
            e.ubfx(SCRATCH, ADDRESS, _LINE_BITS, _OFFSET_BITS - _LINE_BITS),
            e.movk(SCRATCH, half_shadow, 32),
            e.ldrh_indexed(SCRATCH, SCRATCH, SCRATCH),
            e.keep_bits(ADDRESS, ADDRESS, VERSION_SHIFT, 8 + _LINE_BITS),
            e.add_shifted(SCRATCH, SCRATCH, ADDRESS, 8 - VERSION_SHIFT),
            e.narrow(e.add_shifted(SCRATCH, SCRATCH, ADDRESS)),
        )

    def _judge(self) -> None:
        self.words.append(e.lsr(SCRATCH, SCRATCH, _REACH_BITS))
        self.words.append(e.add(SCRATCH, SCRATCH, -(ENTRY_BIAS << 8 - _REACH_BITS)))
        self.words.append(e.cbnz(SCRATCH, self.always - self._here()))
        self.words.append(e.RET)

    def _sized(self, size: int) -> int:
        start = self._here()
        self._pass_untagged()
        self._look_up()
        if size > 1:
            self.words.append(e.add(SCRATCH, SCRATCH, size - 1))
        self._judge()
        return start

    def _scaled(self, size: int) -> int:
        """For an offset too long for one addition, which it reads from the site's instruction."""
        start = self._here()
        self.words += (
            e.ldr_word(SCRATCH, LR, STUB_INSTRUCTION - STUB_RETURN),
            e.ubfx(SCRATCH, SCRATCH, 10, 12),
            e.add_shifted(ADDRESS, ADDRESS, SCRATCH, size.bit_length() - 1),
        )
        self._sized(size)
        return start

    def _vector(self) -> int:
        """Passes a whole vector that is no longer than a line."""
        start = self._here()
        self._pass_untagged()
        self._look_up()
        self.words += (
            e.rdvl(ADDRESS),
            e.add(ADDRESS, ADDRESS, -1),
            e.add_shifted(SCRATCH, SCRATCH, ADDRESS),
            e.lsr(ADDRESS, ADDRESS, _LINE_BITS),
        )
        self.words.append(e.cbnz(ADDRESS, self.always - self._here()))
        self._judge()
        return start


_ROUTINES: Final = _Routines()
ALWAYS: Final = Check(e.NOP, _ROUTINES.always)


def routines(address: int, links: int) -> bytes:
    """To run at `address`. Both are multiples of the page size."""
    words = array("I", _ROUTINES.words)
    words[0] = e.adrp(SCRATCH, address, links)
    return words.tobytes().ljust(ROUTINES_SIZE, b"\0")


def check_of(access: MemoryAccess) -> Check | None:
    """None if the runtime could not judge it. The base is not sp, unless it is a gather's."""
    extent, base, offset = access.extent, access.base, access.offset
    if extent is Extent.MATRIX:
        return None
    if extent is Extent.SCATTERED:
        return ALWAYS
    if extent in (Extent.COPY, Extent.BLOCK):
        return Check(e.orr(ADDRESS, base, access.indexed_by), _ROUTINES.if_tagged)
    routine = _ROUTINES.vector if extent is Extent.VECTOR else _ROUTINES.if_tagged
    if extent is Extent.FIXED:
        routine = _ROUTINES.sized.get(access.size, routine)
    if access.indexed_by != ZERO:
        index = access.indexed_by, access.extension, access.shift
        return Check(e.add_extended(ADDRESS, base, *index), routine)
    if extent is Extent.VECTOR and offset:
        if offset in _MOST_VECTORS:
            return Check(e.addvl(ADDRESS, base, offset), routine)
        return Check(e.mov(ADDRESS, base), _ROUTINES.if_tagged)
    if offset > _LONGEST_ADDITION:
        return Check(e.mov(ADDRESS, base), _ROUTINES.scaled[access.size])
    return Check(e.add(ADDRESS, base, offset), routine)
