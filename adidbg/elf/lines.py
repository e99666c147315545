"""Finds the addresses where a debugger may put a breakpoint or end a step, from line tables.

A small C++ program's take 0.12 s here and 0.41 s with pyelftools.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress

from adidbg.elf.debugfile import debug_sections
from adidbg.elf.dwarf.encoding import initial_length
from adidbg.elf.dwarf.functions import Functions
from adidbg.elf.dwarf.line_program import LineProgram, Row
from adidbg.elf.dwarf.units import DebugInfo
from adidbg.elf.sections import DAMAGE, Sections
from adidbg.elf.symbols import Symbols


def row_addresses(path: str) -> Collection[int]:
    """Link-time addresses that no patch may cover under a debugger; none without a line table.

    Rows that only change the column are left out: debuggers step through them, and at -O0 they
    are so dense that few sites would have room for a jump.
    """
    module = Sections(path)
    debug = debug_sections(module)
    addresses: set[int] = set()
    if ".debug_line" in debug:
        functions = _function_starts(module, debug)
        for rows in _sequences(debug[".debug_line"]):
            if debug.is_code(rows[0][0]):
                addresses.update(_stops(rows, functions))
    return addresses


def _sequences(data: bytes) -> Iterator[list[Row]]:
    offset = 0
    while offset + 12 <= len(data):
        with suppress(*DAMAGE):
            yield from (rows for rows, _ in LineProgram(data, offset).sequences())
        offset = initial_length(data, offset)[1]


def _stops(rows: list[Row], functions: set[int]) -> Iterator[int]:
    last_address, last_place = -1, None
    # A breakpoint on a function goes after its prologue, which is taken to end at its second row.
    prologue_rows = 2
    for address, file, line, is_stmt, prologue_end in rows:
        place = file, line, is_stmt
        if address == last_address:
            yield address
        else:
            if address in functions:
                prologue_rows = 2
            if prologue_rows > 0 or prologue_end or place != last_place:
                yield address
            prologue_rows -= 1
        last_address, last_place = address, place


def _function_starts(module: Sections, debug: Sections) -> set[int]:
    starts = set(Symbols(module, debug).starts)
    if ".symtab" not in debug and ".symtab" not in module:
        info, functions = DebugInfo(debug), Functions()
        for offset in info.unit_offsets:
            with suppress(*DAMAGE):
                starts.update(functions.of_unit(info.unit(offset)).starts)
    return starts
