"""The runtime's hooks for a debugger that checks accesses or tracks blocks by itself."""

from typing import Annotated, NamedTuple

from adidbg.abi.layout import U64

OBSERVER_SIZE = 16
MOST_SERIALS = 32


class Services(NamedTuple):
    """At SERVICES_AT. The runtime fills in the addresses, and the debugger the rest.

    To hear of blocks, a debugger moves an interceptor's dispatch table entry to `observed` and puts
    its observer there. Until then the allocator pays nothing.
    """

    check: U64  # where a thread is sent, with its stack pointer at a CheckRequest
    slow_path: U64
    fork_hook: U64  # called before a process is made
    exec_hook: U64  # called before a program is executed
    # Called after an interceptor with: the address and serial of the block that it freed or
    # resized, and the address, serial and size of the one that it returned. Serial 0 is none.
    heap_hook: U64
    observers: U64  # OBSERVER_SIZE bytes of code for each Interceptor
    observed: U64  # a U64 for each Interceptor
    every: U64  # if 0, the hook is called only for `serials`
    serials: Annotated[bytes, "256s"]  # MOST_SERIALS of U64, ended by 0 if there are fewer
    stepped_pid: U64  # while its every instruction is single-stepped, its timers are postponed


class CheckRequest(NamedTuple):
    """An access to be checked, just below the red zone. The thread goes on with nothing changed."""

    resume: U64
    following: U64  # the instruction after the access; to a debugger, the return address
    pc: U64
    registers: Annotated[bytes, "128s"]  # as they were before the access
    site: Annotated[bytes, "24s"]  # patch.Site


CHECK_REQUEST_SIZE = 176
