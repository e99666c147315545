"""The runtime's hooks for a debugger that checks accesses or tracks blocks by itself."""

from typing import Annotated, NamedTuple

from adidbg.abi.layout import U32, U64
from adidbg.lean import IntFlag

OBSERVER_SIZE = 16
MOST_SERIALS = 128
MOST_FILTERS = 32  # a U32 has a bit for each
MOST_LOGGED = 1 << 27  # serials, for one filter


class Services(NamedTuple):
    """At SERVICES_AT. The runtime fills in the addresses, and the debugger the rest.

    To hear of blocks, a debugger moves an interceptor's dispatch table entry to `observed` and puts
    its observer there. Until then the allocator pays nothing.
    """

    check: U64  # where a thread is sent, with its stack pointer at a CheckRequest
    slow_path: U64
    fork_hook: U64  # called before a process is made
    exec_hook: U64  # called before a program is executed
    # Called after an interceptor with two ObservedBlock: the one that it freed or resized, and the
    # one that it returned.
    heap_hook: U64
    stack_hook: U64  # called with a StackQuestion
    observers: U64  # OBSERVER_SIZE bytes of code for each Interceptor
    observed: U64  # a U64 for each Interceptor
    subscription: U64  # a Subscription
    filters: U64  # MOST_FILTERS of BlockFilter
    stepped_pid: U64  # while its every instruction is single-stepped, its timers are postponed


class Subscription(NamedTuple):
    """The blocks for which the heap hook is called."""

    every: U32
    filters: U32  # a bit for each BlockFilter in use
    generation: U64  # the answers to earlier questions no longer hold when this changes
    serials: Annotated[bytes, "1024s"]  # MOST_SERIALS of U64, ended by 0 if there are fewer


class FilterFlag(IntFlag):
    MADE = 1
    FREED = 2
    BY_STACK = 4  # only blocks from the stacks that the debugger has chosen
    LOG = 8  # the serials are logged, and the hook is not called


class BlockFilter(NamedTuple):
    """Chooses blocks in the process, so that the others cost no stop."""

    id: U64  # for the debugger
    flags: U32  # FilterFlag
    thread: U32  # that allocated the block; 0 for any
    least: U64  # size
    most: U64
    nth: U64  # if not 0, only this one of the chosen allocations is reported
    seen: U64 = 0  # how many of those there have been
    log: U64 = 0  # the address of their serials, as U64


class StackQuestion(NamedTuple):
    """Asks which filters take the blocks from a stack. The debugger fills in the rest."""

    stack: U32
    filters: U32
    depth: U32  # if not 0, the answer is the same for all stacks that start with so many frames


class ObservedBlock(NamedTuple):
    address: U64
    serial: U64  # 0 if there is no such block
    size: U64
    allocated: U32  # stack ids
    freed: U32
    filters: U32  # a bit for each that has chosen it
    untagged: U32  # it is in a pool whose pointers have no versions


class CheckRequest(NamedTuple):
    """An access to be checked, just below the red zone. The thread goes on with nothing changed."""

    resume: U64
    following: U64  # the instruction after the access; to a debugger, the return address
    pc: U64
    registers: Annotated[bytes, "128s"]  # as they were before the access
    site: Annotated[bytes, "24s"]  # patch.Site


CHECK_REQUEST_SIZE = 176
