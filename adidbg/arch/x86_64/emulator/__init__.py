"""Runs x86-64 code without side effects, with several contents for some bytes at once."""
