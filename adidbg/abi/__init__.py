"""Every layout that the C runtime and Python share, defined once.

`header.py` turns these modules into the runtime's `abi.h`. `state`, `pools`, `journal` and `spool`
end up in users' cores and record folders, so there fields are only appended, and any other change
needs a new `state.FORMAT`. Readers of those take `memory_map`'s values from `state.LayoutRecord`.
"""
