"""Makes an ELF file with the stubs' call-frame information, as lldb takes no Python unwinder.

A stub is shown as a function without source, called from its region and returning to its end.
"""

import struct
from collections.abc import Iterator
from functools import partial

from adidbg import arch
from adidbg.abi.layout import pack
from adidbg.elf import headers
from adidbg.elf.dwarf.codes import Cfa, DwOp
from adidbg.elf.dwarf.encoding import leb_bytes
from adidbg.elf.headers import SectionHeader, SegmentHeader
from adidbg.patch.loaded import PatchedModule, Position

SYMBOL = "adi_check"

# DWARF's numbers, in the order of the instruction encoding.
_REGISTERS = [arch.DWARF_NUMBERS[name] for name in arch.REGISTERS]
_SP, _PC, _FLAGS = (arch.DWARF_NUMBERS[name] for name in (arch.SP, arch.PC, arch.FLAGS_REGISTER))
_GLOBAL_FUNCTION = 0x10 | headers.STT_FUNC
# A signed number that is not negative also reads as unsigned.
_leb128 = partial(leb_bytes, signed=True)


def _rules(position: Position, saved_before: set[int]) -> Iterator[bytes]:
    returns = position.region is None or position.is_tail_call
    above = position.sp_offset + arch.WORD_SIZE * returns
    yield bytes([Cfa.DEF_CFA, _SP]) + _leb128(above)
    if position.region and not returns:
        yield struct.pack("<BBBBQ", Cfa.VAL_EXPRESSION, _PC, 9, DwOp.CONST8U, position.region.end)
    else:
        yield bytes([Cfa.OFFSET_EXTENDED_SF, _PC]) + _leb128(-arch.WORD_SIZE)
    for number in saved_before - position.saved.keys():
        yield bytes([Cfa.SAME_VALUE, _REGISTERS[number]])
    for number, place in position.saved.items():
        yield bytes([Cfa.OFFSET_EXTENDED_SF, _REGISTERS[number]]) + _leb128(place - above)


def _record(body: bytes) -> bytes:
    body += bytes(-(len(body) + 4) % 8)
    return struct.pack("<I", len(body)) + body


def _eh_frame(module: PatchedModule, piece: range) -> bytes:
    # Version 1, absolute addresses, and factors of 1 for code and data.
    common = _record(struct.pack("<IB3sBBBBB", 0, 1, b"zR", 1, 1, _PC, 1, 0))
    rules = [bytes([Cfa.SAME_VALUE, number]) for number in (*_REGISTERS, _FLAGS) if number != _SP]
    last, saved = piece.start, set[int]()
    for pc in sorted({piece.start, *module.unwind_changes(piece)}):
        if pc != last:
            rules.append(struct.pack("<BI", Cfa.ADVANCE_LOC4, pc - last))
        position = module.position(pc)
        rules += _rules(position, saved)
        last, saved = pc, set(position.saved)
    head = struct.pack("<IQQB", len(common) + 4, piece.start, len(piece), 0)
    return common + _record(head + b"".join(rules)) + bytes(8)


def describe_stubs(module: PatchedModule, piece: range) -> bytes:
    """For the stubs at these addresses, to be loaded with no bias. It holds none of their code."""
    names = f"\0{SYMBOL}\0.text\0.eh_frame\0.symtab\0.strtab\0".encode()
    symbol = headers.SYMBOL.pack(1, _GLOBAL_FUNCTION, 1, piece.start, len(piece))
    start = headers.FILE_HEADER_SIZE + headers.SEGMENT_HEADER_SIZE
    flags = headers.SHF_ALLOC | headers.SHF_EXECINSTR
    code = (headers.SHT_NOBITS, flags, piece.start, start, len(piece))
    sections = [SectionHeader(), SectionHeader(names.index(b".text"), *code, alignment=1)]
    body = b""
    for name, kind, data, link, entry in (
        (b".eh_frame", headers.SHT_PROGBITS, _eh_frame(module, piece), 0, 0),
        (b".symtab", headers.SHT_SYMTAB, bytes(len(symbol)) + symbol, 4, len(symbol)),
        (b".strtab", headers.SHT_STRTAB, names, 0, 0),
    ):
        place = (start + len(body), len(data))
        sections.append(SectionHeader(names.index(name), kind, 0, 0, *place, link, 1, 1, entry))
        body += data + bytes(-len(data) % 8)
    header = headers.file_header(arch.MACHINE, headers.ET_DYN, 1, start + len(body), len(sections))
    header = header._replace(section_names=len(sections) - 1)
    loaded = (start, piece.start, piece.start, 0, len(piece), 1)
    segment = SegmentHeader(headers.PT_LOAD, headers.PF_R | headers.PF_X, *loaded)
    return pack(header) + pack(segment) + body + b"".join(map(pack, sections))
