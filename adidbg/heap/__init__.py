"""Reads what the runtime recorded and works out what it means. The data is never trusted."""
