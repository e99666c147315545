"""Reads ELF files and cores: segments, symbols, unwind tables and DWARF.

Each reader says why it is not pyelftools. The figures are CPU times, imports included, from
`benchmarks/elf_readers.py`. Importing pyelftools accounts for about 85 ms of each.
"""
