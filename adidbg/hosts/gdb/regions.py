"""The selected inferior's mappings, for which gdb's Python has no call."""

import re

import gdb

from adidbg.target import MemoryRegion

_MAPPING = re.compile(r"^\s*(0x\w+)\s+(0x\w+)\s+0x\w+\s+0x\w+\s+r([w-])\S* *(/.*)?", re.MULTILINE)


def regions() -> list[MemoryRegion]:
    rows = _MAPPING.findall(gdb.execute("info proc mappings", to_string=True))
    return [
        MemoryRegion(int(start, 16), int(end, 16), how == "w", path)
        for start, end, how, path in rows
    ]
