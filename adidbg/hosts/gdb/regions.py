"""The selected inferior's mappings, for which gdb's Python has no call."""

import re

import gdb

from adidbg.target import Region

_MAPPING = re.compile(r"^\s*(0x\w+)\s+(0x\w+)\s+0x\w+\s+0x\w+\s+r([w-])", re.MULTILINE)
_SEGMENT = re.compile(r"(0x\w+)->(0x\w+) at 0x\w+: load\w+ (.*HAS_CONTENTS)")


def regions() -> list[Region]:
    connection = gdb.selected_inferior().connection
    if connection and connection.type == "core":
        rows = _SEGMENT.findall(gdb.execute("maint info sections", to_string=True))
        return sorted(Region(int(a, 16), int(b, 16), "READONLY" not in how) for a, b, how in rows)
    rows = _MAPPING.findall(gdb.execute("info proc mappings", to_string=True))
    return [Region(int(start, 16), int(end, 16), how == "w") for start, end, how in rows]
