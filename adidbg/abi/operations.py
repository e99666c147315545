"""The kinds of access and of allocator. `adidbg.model` exposes them, so they are true enums."""

from enum import IntEnum


class Operation(IntEnum):
    READ = 0
    WRITE = 1  # read-modify-write too
    FREE = 2
    REALLOC = 3
    CRASH = 4  # a fatal signal with no handler; `detail` is its number
    USE = 8  # of bytes that were never written


class Family(IntEnum):
    MALLOC = 0
    NEW = 1
    NEW_ARRAY = 2
    ANY = 3
