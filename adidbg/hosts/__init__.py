"""Adapters for debuggers: the only code that imports their modules."""
