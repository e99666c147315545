"""Reading ELF files: segments, unwind rules, symbols and line tables."""
