"""The shell of `adidbg core`."""
