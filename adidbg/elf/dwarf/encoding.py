"""How DWARF writes numbers and attribute values. Readers return a value and the next offset."""

from functools import cache

from adidbg.elf.dwarf.codes import Form

ADDRESS_SIZE = 8
_LEB_FORMS = frozenset(
    {Form.UDATA, Form.REF_UDATA, Form.STRX, Form.ADDRX, Form.LOCLISTX, Form.RNGLISTX}
    | {Form.GNU_ADDR_INDEX, Form.GNU_STR_INDEX}
)
_BLOCK_LENGTH_SIZES = {Form.BLOCK1: 1, Form.BLOCK2: 2, Form.BLOCK4: 4}


def fixed(data: bytes, at: int, size: int) -> int:
    if at + size > len(data):
        raise IndexError("beyond the end of the section")
    return int.from_bytes(data[at : at + size], "little")


def uleb(data: bytes, at: int) -> tuple[int, int]:
    value = data[at]
    if value < 0x80:
        return value, at + 1
    value &= 0x7F
    for index in range(1, 20):
        byte = data[at + index]
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise ValueError("endless LEB128 number")


def sleb(data: bytes, at: int) -> tuple[int, int]:
    value, end = uleb(data, at)
    return value - (1 << 7 * (end - at)) if data[end - 1] & 0x40 else value, end


def leb_bytes(number: int, *, signed: bool = False) -> bytes:
    if -0x40 <= number < 0x40 if signed else number < 0x80:
        return bytes((number & 0x7F,))
    return bytes((number & 0x7F | 0x80,)) + leb_bytes(number >> 7, signed=signed)


class Cursor:
    """Reads one value after another. The hottest loops call the functions above instead."""

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data = data
        self.at = at

    def byte(self) -> int:
        self.at += 1
        return self.data[self.at - 1]

    def fixed(self, size: int) -> int:
        self.at += size
        return fixed(self.data, self.at - size, size)

    def uleb(self) -> int:
        value, self.at = uleb(self.data, self.at)
        return value

    def sleb(self) -> int:
        value, self.at = sleb(self.data, self.at)
        return value

    def block(self) -> bytes:
        """Bytes that follow their count."""
        return self.take(self.uleb())

    def take(self, size: int) -> bytes:
        self.at += size
        return self.data[self.at - size : self.at]


def initial_length(data: bytes, at: int) -> tuple[int, int, int]:
    """Where a table's contents start and end, and the size of the offsets in it."""
    length = fixed(data, at, 4)
    if length == 0xFFFFFFFF:
        return at + 12, at + 12 + fixed(data, at + 4, 8), 8
    return at + 4, at + 4 + length, 4


@cache
def form_sizes(version: int, offset_size: int) -> dict[int, int]:
    """The forms whose size does not depend on their value."""
    groups = (
        (0, Form.FLAG_PRESENT, Form.IMPLICIT_CONST),
        (1, Form.DATA1, Form.FLAG, Form.REF1, Form.STRX1, Form.ADDRX1),
        (2, Form.DATA2, Form.REF2, Form.STRX2, Form.ADDRX2),
        (3, Form.STRX3, Form.ADDRX3),
        (4, Form.DATA4, Form.REF4, Form.REF_SUP4, Form.STRX4, Form.ADDRX4),
        (8, Form.DATA8, Form.REF8, Form.REF_SUP8, Form.REF_SIG8),
        (16, Form.DATA16),
        (ADDRESS_SIZE, Form.ADDR),
        (ADDRESS_SIZE if version == 2 else offset_size, Form.REF_ADDR),
        (offset_size, Form.STRP, Form.LINE_STRP, Form.STRP_SUP, Form.SEC_OFFSET),
        (offset_size, Form.GNU_REF_ALT, Form.GNU_STRP_ALT),
    )
    return {form: size for size, *forms in groups for form in forms}


def read_form(data: bytes, at: int, form: int, sizes: dict[int, int]) -> tuple[int, int]:
    """An inline string or block is given as its offset in `data`."""
    size = sizes.get(form)
    if size is not None:
        return int.from_bytes(data[at : at + size], "little"), at + size
    if form == Form.STRING:
        return at, data.index(0, at) + 1
    if form in _LEB_FORMS:
        return uleb(data, at)
    if form in (Form.EXPRLOC, Form.BLOCK):
        length, at = uleb(data, at)
        return at, at + length
    if form == Form.SDATA:
        return sleb(data, at)
    if form == Form.INDIRECT:
        form, at = uleb(data, at)
        if form != Form.INDIRECT:
            return read_form(data, at, form, sizes)
    size = _BLOCK_LENGTH_SIZES[form]
    return at + size, at + size + fixed(data, at, size)
