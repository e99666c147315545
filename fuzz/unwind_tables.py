"""Call-frame information and exception tables."""

import contextlib

from harness import compiled, damaged, fuzz, instrumented, sections

with instrumented("adidbg.elf"):
    from adidbg.elf.eh_frame.rules import caller_registers
    from adidbg.elf.eh_frame.tables import UnwindTables
    from adidbg.elf.elffile import ElfFile
    from adidbg.errors import BadElf

SAMPLE = compiled("-O0")
AREAS = sections(SAMPLE, ".eh_frame", ".gcc_except_table")


def test(data: bytes) -> None:
    with damaged(SAMPLE, data, AREAS) as path, contextlib.suppress(BadElf):
        tables = UnwindTables(ElfFile.load(path))
        for fde in tables.functions():
            tables.function_at(fde.start)
            tables.landing_pads(fde)
            tables.framed_ranges(fde, 6)
            rules = tables.rules(fde, fde.end - 1)
            with contextlib.suppress(ValueError, LookupError):
                caller_registers(rules, dict.fromkeys(range(17), 1 << 20), lambda address: address)


fuzz(test)
