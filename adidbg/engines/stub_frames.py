"""Makes an ELF file with the stubs' call-frame information, as lldb takes no Python unwinder.

A stub is shown as a function without source, called from its region and returning to its end.
"""

import struct
from collections.abc import Iterator

from adidbg import arch
from adidbg.elf.headers import EM_X86_64
from adidbg.patch.loaded import PatchedModule, Position

SYMBOL = "adi_check"

# DWARF's numbers, in the order of the instruction encoding.
_REGISTERS = [arch.DWARF_NUMBERS[name] for name in arch.REGISTERS]
_SP, _PC, _FLAGS = (arch.DWARF_NUMBERS[name] for name in (arch.SP, arch.PC, arch.FLAGS_REGISTER))
_ADVANCE_LOC4, _SAME_VALUE, _DEF_CFA, _OFFSET_SF, _VAL_EXPRESSION = 0x04, 0x08, 0x0C, 0x11, 0x16
_OP_CONST8U = 0x0E
_FILE_HEADER = struct.Struct("<16sHHIQQQIHHHHHH")
_SEGMENT = struct.Struct("<IIQQQQQQ")
_SECTION = struct.Struct("<IIQQQQIIQQ")
_SYMBOL = struct.Struct("<IBBHQQ")
_PROGBITS, _SYMTAB, _STRTAB, _NOBITS = 1, 2, 3, 8
_ALLOCATED_CODE = 6
_GLOBAL_FUNCTION = 0x12


def _leb128(number: int) -> bytes:
    """Signed, which for a number that is not negative also reads as unsigned."""
    digits = bytearray()
    while not -0x40 <= number < 0x40:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number & 0x7F])


def _rules(position: Position, saved_before: set[int]) -> Iterator[bytes]:
    returns = position.region is None or position.is_tail_call
    above = position.sp_offset + arch.WORD_SIZE * returns
    yield bytes([_DEF_CFA, _SP]) + _leb128(above)
    if position.region and not returns:
        yield struct.pack("<BBBBQ", _VAL_EXPRESSION, _PC, 9, _OP_CONST8U, position.region.end)
    else:
        yield bytes([_OFFSET_SF, _PC]) + _leb128(-arch.WORD_SIZE)
    for number in saved_before - position.saved.keys():
        yield bytes([_SAME_VALUE, _REGISTERS[number]])
    for number, place in position.saved.items():
        yield bytes([_OFFSET_SF, _REGISTERS[number]]) + _leb128(place - above)


def _record(body: bytes) -> bytes:
    body += bytes(-(len(body) + 4) % 8)
    return struct.pack("<I", len(body)) + body


def _eh_frame(module: PatchedModule, piece: range) -> bytes:
    # Version 1, absolute addresses, and factors of 1 for code and data.
    common = _record(struct.pack("<IB3sBBBBB", 0, 1, b"zR", 1, 1, _PC, 1, 0))
    rules = [bytes([_SAME_VALUE, number]) for number in (*_REGISTERS, _FLAGS) if number != _SP]
    last, saved = piece.start, set[int]()
    for pc in sorted({piece.start, *module.unwind_changes(piece)}):
        if pc != last:
            rules.append(struct.pack("<BI", _ADVANCE_LOC4, pc - last))
        position = module.position(pc)
        rules += _rules(position, saved)
        last, saved = pc, set(position.saved)
    head = struct.pack("<IQQB", len(common) + 4, piece.start, len(piece), 0)
    return common + _record(head + b"".join(rules)) + bytes(8)


def describe_stubs(module: PatchedModule, piece: range) -> bytes:
    """For the stubs at these addresses, to be loaded with no bias. It holds none of their code."""
    names = f"\0{SYMBOL}\0.text\0.eh_frame\0.symtab\0.strtab\0".encode()
    symbols = bytes(_SYMBOL.size) + _SYMBOL.pack(1, _GLOBAL_FUNCTION, 0, 1, piece.start, len(piece))
    start = _FILE_HEADER.size + _SEGMENT.size
    code = (_NOBITS, _ALLOCATED_CODE, piece.start, start, len(piece), 0, 0, 1, 0)
    sections = [bytes(_SECTION.size), _SECTION.pack(names.index(b".text"), *code)]
    body = b""
    for name, kind, data, link, entry in (
        (b".eh_frame", _PROGBITS, _eh_frame(module, piece), 0, 0),
        (b".symtab", _SYMTAB, symbols, 4, _SYMBOL.size),
        (b".strtab", _STRTAB, names, 0, 0),
    ):
        place = (start + len(body), len(data))
        sections.append(_SECTION.pack(names.index(name), kind, 0, 0, *place, link, 1, 1, entry))
        body += data + bytes(-len(data) % 8)
    tables = (_FILE_HEADER.size, start + len(body), 0, _FILE_HEADER.size)
    counts = (_SEGMENT.size, 1, _SECTION.size, len(sections), len(sections) - 1)
    # A 64-bit, little-endian shared object for x86-64, with one segment of code.
    header = _FILE_HEADER.pack(b"\x7fELF\2\1\1", 3, EM_X86_64, 1, 0, *tables, *counts)
    segment = _SEGMENT.pack(1, 5, start, piece.start, piece.start, 0, len(piece), 1)
    return header + segment + body + b"".join(sections)
