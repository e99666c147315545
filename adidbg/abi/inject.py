"""Requests to a runtime that is injected into a process, with no dynamic loader.

One mapping holds an InjectRequest, what that points to, and then the runtime's own segments.
"""

from enum import IntEnum
from typing import Annotated, NamedTuple

from adidbg.abi.layout import U32, U64

INJECT_MAGIC = 0x3152_4452_4F49_4441  # "ADIORDR1"; set once the runtime's image is whole
SLOT_IS_READ_ONLY = 1  # added to its address


class Task(IntEnum):
    START = 1  # a static program is at its first instruction
    ATTACH = 2
    DETACH = 3


class Outcome(IntEnum):
    PENDING = 0
    DONE = 1
    NOT_STARTED = 2  # the journal says why
    NO_MALLOC = 3  # the C library's patch did not go in


class InjectRequest(NamedTuple):
    """At INJECT_REQUEST. A thread sent for another round goes straight back to the program."""

    magic: U64
    round: U64  # written last
    task: U32
    outcome: U32
    arrived: U32
    thread_count: U32
    threads: U64  # a HeldThread for each thread, the main one first
    start_stack: U64  # argc, argv, the environment and auxv, as the kernel lays them out
    program_bias: U64
    slots: U64  # a U64 for each word that the loader may have bound to a string function
    slot_count: U64
    monitor: U32  # the adidbg that reads the reports, by its own pid
    monitored: U32  # the process, as that knows it; a forked child has a copy of all this


class HeldThread(NamedTuple):
    """Where a thread goes on. The runtime moves a pc that its edits have made unsafe."""

    registers: Annotated[bytes, "136s"]  # arch.CONTEXT_REGISTERS
    control_block: U64
    resumed_call: U64  # the sleep that it is to go on with by restart_syscall, or 0


class Interruption(IntEnum):
    """What a signal handler would do to the system call that a diverted thread is to restart."""

    HARMLESS = 0
    UNLESS_RESTARTING = 1  # end it with EINTR, unless the handler has SA_RESTART
    ENDS_CALL = 2
