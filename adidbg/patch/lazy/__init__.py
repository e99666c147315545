"""Patches each function when it is first entered. `abi.patch` has the format."""
