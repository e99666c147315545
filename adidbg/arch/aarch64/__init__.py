"""AArch64: registers, instruction decoding and encoding, and the code of checks."""
