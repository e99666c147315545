"""adidbg inside gdb. `extension.register` is the way in."""

# Older ones cannot list a breakpoint's locations, nor see a library that LD_AUDIT loaded.
OLDEST_GDB = 13
