"""The queue: shared memory through which processes ask for the increments of lazy patches.

It is a file in the run directory, which a process maps when it first needs it for a module. Asking
then takes no descriptor, and so works in a sandbox and under another user. Only addresses pass
through it: the code comes through the patch's file, which the process cannot write.
"""

from adidbg.abi.layout import U32
from adidbg.lean import Annotated, NamedTuple

QUEUE_NAME = "queue"
QUEUE_SLOTS = 16
SLOT_CLAIMED = 1  # as a ticket: it is being filled in


class QueueHeader(NamedTuple):
    """Followed by the slots."""

    # A robust pthread mutex that adidbg holds, so that its first word tells if adidbg has died.
    owner: Annotated[bytes, "64s"]
    posted: U32  # a futex: set after a slot is filled, and cleared before the slots are read
    tickets: U32
    closed: U32  # nothing more will be answered
    padding: U32


class QueueSlot(NamedTuple):
    """Asks for the functions that start from `first` to `last`. If equal, it is being called."""

    ticket: U32  # a futex: 0 when the slot is free, which is also the answer
    first: U32
    last: U32
    identity: Annotated[bytes, "68s"]  # of the module's file, as `abi.launch` spells it
    path: Annotated[bytes, "1024s"]  # or empty, if it is too long
