"""Starts programs under the runtime and looks after them."""
