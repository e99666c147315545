"""adidbg inside gdb. `extension.register` is the way in."""
