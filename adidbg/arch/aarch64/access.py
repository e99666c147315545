"""Decodes the memory operand of an AArch64 instruction."""

from enum import Enum
from typing import Final, NamedTuple

from adidbg.arch.aarch64.decode import first_operand, signed
from adidbg.arch.aarch64.encode import UXTX, ZERO

_REGISTERS_OF_MULTIPLE: Final = {0: 4, 2: 4, 4: 3, 6: 3, 7: 1, 8: 2, 10: 2}  # by opcode
_SVE_GATHERS, _SVE_LOADS, _SVE_WIDE_GATHERS, _SVE_STORES = 0x84, 0xA4, 0xC4, 0xE4  # top bytes


class Extent(Enum):
    FIXED = 1  # `size` bytes
    VECTOR = 2  # at most a vector's length; `offset` counts vectors
    SCALABLE = 3  # near the address, by amounts that depend on the vector length
    SCATTERED = 4  # at addresses that a vector gives
    COPY = 5  # MOPS: to `base`, and from `indexed_by` unless that is ZERO
    BLOCK = 6  # `dc zva`
    MATRIX = 7  # of SME


class Exclusive(Enum):
    LOAD = 1
    STORE = 2


class MemoryAccess(NamedTuple):
    """At base + offset + (indexed_by, extended, << shift). A post-indexed form has neither."""

    base: int  # 31 is sp
    size: int
    writes: bool  # an atomic operation does
    offset: int = 0
    indexed_by: int = ZERO
    extension: int = UXTX
    shift: int = 0
    extent: Extent = Extent.FIXED
    exclusive: Exclusive | None = None


def may_access(word: int) -> bool:
    """By its top byte alone. `dc zva` is left out, since many others share that byte."""
    is_literal = word & 0x3B00_0000 == 0x1800_0000
    return (word & 0x0A00_0000 == 0x0800_0000 and not is_literal) or _is_sve(word) or _is_sme(word)


def has_long_offset(word: int) -> bool:
    """Whether it is a load or store with an unsigned offset, as follows an `adrp`."""
    return word & 0x3B00_0000 == 0x3900_0000


def is_zero_block(word: int) -> bool:
    return word & ~31 == 0xD50B_7420


def access_of(word: int) -> MemoryAccess | None:
    """None for a literal load, a prefetch, an access of tags, and the later parts of a copy."""
    if word & 0x3A00_0000 == 0x3800_0000:
        return _single(word)
    if word & 0x3A00_0000 == 0x2800_0000:
        return _pair(word)
    if word & 0x3F00_0000 == 0x0800_0000:
        return _ordered(word)
    if word & 0xBE00_0000 == 0x0C00_0000:
        return _structures(word)
    if word & 0x3B00_0000 == 0x1900_0000:
        return _later_extensions(word)
    if _is_sve(word):
        return _sve(word)
    if _is_sme(word):
        return MemoryAccess(first_operand(word), 0, bool(word >> 21 & 1), extent=Extent.MATRIX)
    if is_zero_block(word):
        return MemoryAccess(word & 31, 0, True, extent=Extent.BLOCK)
    return None


def _is_sve(word: int) -> bool:
    return word & 0x9E00_0000 == 0x8400_0000


def _is_sme(word: int) -> bool:
    return word & 0xFE00_0000 == 0xE000_0000


def _single(word: int) -> MemoryAccess | None:
    base, scale, operation, mode = first_operand(word), word >> 30, word >> 22 & 3, word >> 10 & 3
    is_vector = word >> 26 & 1
    has_register = not has_long_offset(word) and word >> 21 & 1
    if has_register and mode == 0:
        return _atomic(word)
    if has_register and mode & 1:  # ldraa, ldrab
        return MemoryAccess(base, 8, False, 8 * signed(word >> 13 & 512 | word >> 12 & 511, 10))
    if not is_vector and scale == 3 and operation == 2:
        return None
    writes = not (operation & 1 if is_vector else operation)
    scale = 4 if is_vector and operation & 2 else scale
    if has_long_offset(word):
        return MemoryAccess(base, 1 << scale, writes, (word >> 10 & 0xFFF) << scale)
    if has_register:
        shift = scale * (word >> 12 & 1)
        return MemoryAccess(base, 1 << scale, writes, 0, word >> 16 & 31, word >> 13 & 7, shift)
    return MemoryAccess(base, 1 << scale, writes, 0 if mode == 1 else signed(word >> 12, 9))


def _atomic(word: int) -> MemoryAccess:
    operation, scale = word >> 12 & 15, word >> 30
    size = 1 << scale
    if operation in (9, 10, 11, 13):  # st64b and its kin, or the rcw family
        size = 64 if scale == 3 else 8
    return MemoryAccess(first_operand(word), size, operation not in (12, 13))  # ldapr, ld64b


def _pair(word: int) -> MemoryAccess:
    kind, is_vector, writes = word >> 30, word >> 26 & 1, not word >> 22 & 1
    scale = 2 + (kind if is_vector else kind >> 1)
    size = 2 << scale
    if kind == 1 and writes and not is_vector:  # stgp
        scale, size = 4, 16
    offset = 0 if word >> 23 & 3 == 1 else signed(word >> 15, 7) << scale
    return MemoryAccess(first_operand(word), size, writes, offset)


def _ordered(word: int) -> MemoryAccess:
    base, scale, loads = first_operand(word), word >> 30, word >> 22 & 1
    is_pair_or_swap = word >> 21 & 1
    if word >> 23 & 1:  # ldar, stlr, cas
        return MemoryAccess(base, 1 << scale, bool(is_pair_or_swap or not loads))
    if is_pair_or_swap and scale < 2:  # casp
        return MemoryAccess(base, 8 << scale, True)
    exclusive = Exclusive.LOAD if loads else Exclusive.STORE
    return MemoryAccess(base, 1 << scale + is_pair_or_swap, not loads, exclusive=exclusive)


def _structures(word: int) -> MemoryAccess | None:
    base, writes, element = first_operand(word), not word >> 22 & 1, word >> 10 & 3
    if not word >> 24 & 1:
        registers = _REGISTERS_OF_MULTIPLE.get(word >> 12 & 15)
        return MemoryAccess(base, registers * (8 << (word >> 30)), writes) if registers else None
    scale, count = word >> 14 & 3, (word >> 12 & 2 | word >> 21 & 1) + 1
    scale = element if scale == 3 else scale + (scale == 2 and element & 1)
    return MemoryAccess(base, count << scale, writes)


def _later_extensions(word: int) -> MemoryAccess | None:
    base, scale, operation, mode = first_operand(word), word >> 30, word >> 22 & 3, word >> 10 & 3
    is_vector = word >> 26 & 1
    if word >> 21 & 1:  # 128-bit atomics and rcwcas, or else tags
        return None if scale > 1 else MemoryAccess(base, 8 if mode == 2 else 16, True)
    if mode == 1:
        is_set = operation == 3
        if (word >> 14 & 3 if is_set else operation) != 0:
            return None
        source = ZERO if is_set else word >> 16 & 31
        return MemoryAccess(word & 31, 0, True, indexed_by=source, extent=Extent.COPY)
    if is_vector:  # ldapur, stlur
        size = 16 if operation & 2 else 1 << scale
        return MemoryAccess(base, size, not operation & 1, signed(word >> 12, 9))
    if mode == 0:  # likewise
        return MemoryAccess(base, 1 << scale, not operation, signed(word >> 12, 9))
    # ldiapp and stilp, and the ldapr and stlr that write their base back
    writes, size = not operation & 1, (1 if operation & 2 else 2) << scale
    return MemoryAccess(base, size, writes, -size if writes and not word >> 12 & 1 else 0)


def _sve(word: int) -> MemoryAccess | None:
    group, base, form = word >> 24 & 0xFE, first_operand(word), word >> 13 & 7
    memory_scale, kind = word >> 23 & 3, word >> 21 & 3
    writes = group == _SVE_STORES
    if group in (_SVE_GATHERS, _SVE_STORES) and word >> 22 & 7 == 6 and form in (0, 2):  # ldr, str
        vectors = signed(word >> 13 & 0x1F8 | word >> 10 & 7, 9)
        return _contiguous(word, writes, vectors, is_whole=form == 2, registers=1)
    if group == _SVE_GATHERS and kind & 2 and form & 4:  # ld1r
        scale = _loaded_scale(memory_scale, form & 3)
        return MemoryAccess(base, 1 << scale, False, (word >> 16 & 63) << scale)
    if group in (_SVE_GATHERS, _SVE_WIDE_GATHERS):
        return None if _is_sve_prefetch(word) else _scattered(word, writes)
    if writes and form not in (2, 3, 7):
        return _scattered(word, writes) if form else _scalable(word, writes)
    if not writes and form in (0, 1, 4):
        return _replicated(word)
    has_vectors, bit20 = form in (5, 7), word >> 20 & 1
    if not writes and form == 5 and bit20:  # ldnf1 may be given any address
        return None
    is_structure = (form == 3 or (form == 7 and bit20)) if writes else form >= 6
    scale = memory_scale if writes or is_structure else _loaded_scale(memory_scale, kind)
    registers = kind + 1 if is_structure else 1
    if not writes and form == 7 and bit20:  # structures of quadwords
        return _scalable(word, writes)
    if has_vectors:
        is_whole = bool(is_structure) or kind == memory_scale
        return _contiguous(word, writes, signed(word >> 16, 4), is_whole, registers)
    extent = Extent.VECTOR if registers == 1 else Extent.SCALABLE
    return MemoryAccess(base, 0, writes, 0, word >> 16 & 31, UXTX, scale, extent)


def _loaded_scale(high: int, low: int) -> int:
    """Of the elements in memory, from the halves of `dtype`. Sign-extending loads count down."""
    return high if low >= high else 3 - high


def _contiguous(
    word: int, writes: bool, vectors: int, is_whole: bool, registers: int
) -> MemoryAccess:
    """`is_whole` if the elements are as wide in memory as in the register."""
    if registers > 1 or (vectors and not is_whole):
        return _scalable(word, writes)
    return MemoryAccess(first_operand(word), 0, writes, vectors, extent=Extent.VECTOR)


def _scalable(word: int, writes: bool) -> MemoryAccess:
    return MemoryAccess(first_operand(word), 0, writes, extent=Extent.SCALABLE)


def _scattered(word: int, writes: bool) -> MemoryAccess:
    return MemoryAccess(first_operand(word), 0, writes, extent=Extent.SCATTERED)


def _replicated(word: int) -> MemoryAccess:
    """ld1rq and ld1ro. The loads of quadword elements share their forms."""
    form, size = word >> 13 & 7, 16 << (word >> 21 & 1)
    if form == 0:
        index, shift = word >> 16 & 31, word >> 23 & 3
        return MemoryAccess(first_operand(word), size, False, 0, index, UXTX, shift)
    if form == 1 and not word >> 20 & 1:
        return MemoryAccess(first_operand(word), size, False, size * signed(word >> 16, 4))
    return _scalable(word, False)


def _is_sve_prefetch(word: int) -> bool:
    is_wide, memory_scale = word >> 30 & 1, word >> 23 & 3
    kind, form = word >> 21 & 3, word >> 13 & 7
    if memory_scale == 0 and kind & 1 and (form < 4 or (is_wide and kind == 3)):
        return True
    if is_wide:
        return kind == 0 and form == 7
    return (kind == 0 and form >= 6) or (memory_scale == 3 and kind >= 2)
