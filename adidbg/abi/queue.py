"""The queue: shared memory through which processes ask for the increments of lazy patches.

It is a file in the run directory, which a process maps when it first needs it for a module. Asking
then takes no descriptor, and so works in a sandbox and under another user. Only addresses pass
through it: the code comes through the patch's file, which the process cannot write.
"""

from adidbg.abi.layout import U32
from adidbg.lean import Annotated, NamedTuple

QUEUE_NAME = "queue"
QUEUE_SLOTS = 16
QUEUE_WORKERS = 4  # at most
QUEUE_OWNERS = 4096
SLOT_CLAIMED = 1  # as a ticket: it is being filled in


class QueueHeader(NamedTuple):
    """Followed by the slots."""

    # A robust pthread mutex that adidbg holds, so that its first word tells if adidbg has died.
    owner: Annotated[bytes, "64s"]
    # A U32 futex for each worker: set after a slot is filled, and cleared before they are read.
    posted: Annotated[bytes, f"{4 * QUEUE_WORKERS}s"]
    tickets: U32
    closed: U32  # nothing more will be answered
    # The worker that extends a file's patch, by `owner_index`. Any other could, but would first
    # have to analyse the file.
    workers: Annotated[bytes, f"{QUEUE_OWNERS}s"]


class QueueSlot(NamedTuple):
    """Asks for the functions that start from `first` to `last`. If equal, it is being called."""

    # A futex: 0 when the slot is free, which is also the answer. Modulo QUEUE_WORKERS, it is the
    # worker that is asked.
    ticket: U32
    first: U32
    last: U32
    identity: Annotated[bytes, "68s"]  # of the module's file, as `abi.launch` spells it
    path: Annotated[bytes, "1024s"]  # or empty, if it is too long


def owner_index(identity: str) -> int:
    index = 0
    for byte in identity.encode():
        index = (31 * index + byte) % QUEUE_OWNERS
    return index
