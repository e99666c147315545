"""The x86-64 patcher, which adds inline checks to the code of an ELF file."""
