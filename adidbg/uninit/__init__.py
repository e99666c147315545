"""Decides whether a load of unwritten bytes leads to a use, for `--uninit`."""
