"""The spool: shared memory for the records that a process can neither append nor send.

It is a file beside the journal, which each process maps as it starts. Storing a record there needs
no descriptor and no system call. Entries follow the header, and are never removed.
"""

from adidbg.abi.layout import U32, U64
from adidbg.lean import IntEnum, NamedTuple

SPOOL_NAME = "spool"
SPOOL_MAGIC = 0x314C_4F50_5349_4441  # "ADISPOL1"; the last letter is the format
SPOOL_SIZE = 4 << 20  # at most: a full disk or `ulimit -f` may leave it smaller


class SpoolHeader(NamedTuple):
    magic: U64
    used: U64  # no entry before this offset is free
    appended_end: U64 = 0  # where the last record that a process appended to the journal ends
    served_end: U64 = 0  # likewise, of those that adidbg appended for a process
    # Bytes of records that a full disk cut short in the journal, and that went another way whole.
    appended_torn: U64 = 0
    served_torn: U64 = 0
    errors_lost: U64 = 0  # for want of room
    records_lost: U64 = 0  # other records, but for counts


HANDSHAKE_MIN_SPOOL = 4096


class Ending(IntEnum):
    """What the launched process is about to do. The low byte has the status or the signal."""

    EXIT = 0x100
    SIGNAL = 0x200
    EXEC = 0x300  # the journal says of what
    UNCHECKED = 0x400  # run where its exit will not be seen


class RunVerdict(IntEnum):
    GO_ON = 0x100
    EXIT = 0x200  # plus the status


class Handshake(NamedTuple):
    """Lets a thread wait until its error is printed, so that the report is in place in the output.

    Under OptionFlag.AWAIT_REPORTS it ends the spool, if that has at least HANDSHAKE_MIN_SPOOL
    bytes. A thread delivers its record, adds 1 to `asked`, and waits for `answered` to get as far.

    Where the program has the process id that adidbg was launched with, its status is the run's.
    That process clears `verdict`, sets `ending`, and waits for a verdict while `alive` changes.
    """

    end: U64  # 0, which ends the entries of a full spool
    asked: U32
    answered: U32
    heartbeat: U32  # adidbg changes it often, unless it is stopped or cannot write its output
    stalled: U32  # the heartbeat at which a thread gave up; nobody waits until it changes
    closed: U64  # adidbg will print no more
    ending: U32  # Ending; adidbg clears it
    verdict: U32  # RunVerdict
    alive: U64


class SpoolEntry(NamedTuple):
    """Followed by one journal record. The first two fields claim it, by one atomic store."""

    size: U32  # with this header; 0 is the end
    type: U32  # of the record
    journal_end: U64  # the record comes after this much of the journal
    complete: U64  # set last; a process that is killed may leave it 0
