"""Adds `heap-growth`, which says what each site has gained or lost since it was last used.

adidbg gdb -x heap_growth.py -- ./server
"""

from collections import Counter

import gdb

import adidbg


def bytes_by_site():
    sizes = Counter()
    for block in adidbg.current().blocks():
        site = block.site
        sizes[f"{site.function}, line {site.line}" if site else "unknown"] += block.size
    return sizes


class HeapGrowth(gdb.Command):
    """Show how the live bytes of each allocation site changed since the last heap-growth."""

    def __init__(self):
        super().__init__("heap-growth", gdb.COMMAND_DATA)
        self.before = Counter()

    def invoke(self, argument, from_tty):
        now = bytes_by_site()
        change = now.copy()
        change.subtract(self.before)
        self.before = now
        for site, size in change.most_common():
            if size:
                print(f"{size:+12,}  {site}")


HeapGrowth()
