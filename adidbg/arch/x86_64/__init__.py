"""x86-64: registers, instruction decoding and encoding, and the code of checks."""
