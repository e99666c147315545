"""The adapter for gdb. Its entry point is `extension.register`."""

# Older ones cannot list a breakpoint's locations, nor see a library that LD_AUDIT loaded.
OLDEST_GDB = 13
