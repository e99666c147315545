"""ELF file in, patch file out."""
