"""Adds `heap-growth`, which says what each site has gained or lost since it was last used.

adidbg lldb -o 'command script import heap_growth.py' -- ./server
"""

from collections import Counter

import adidbg

before = Counter()


def heap_growth(debugger, argument, result, names):
    """Show how the live bytes of each allocation site changed since the last heap-growth."""
    change = Counter({site: -size for site, size in before.items()})
    for block in adidbg.current().blocks():
        site = block.site
        change[f"{site.function}, line {site.line}" if site else "unknown"] += block.size
    before.update(change)
    for site, size in change.most_common():
        if size:
            result.AppendMessage(f"{size:+12,}  {site}")


def __lldb_init_module(debugger, names):
    debugger.HandleCommand(f"command script add -f {__name__}.heap_growth heap-growth")
