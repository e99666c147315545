"""Every layout that the C runtime and Python share, defined once.

`header.py` turns these modules into the runtime's `abi.h`. `state` and `journal` end up in
users' cores, so a change to them needs a new `state.FORMAT`; `patch` and `launch` are disposable.
"""
