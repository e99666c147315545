"""The journal: the records that checked processes append, each whole, to one file."""

from adidbg.abi.layout import U32, U64
from adidbg.lean import IntEnum, IntFlag, NamedTuple

JOURNAL_NAME = "journal"
RECORD_MAGIC = 0x5249_4441  # "ADIR"
RECORD_LIMIT = 1 << 16
LINES_AROUND = 4
NO_SIZE = (1 << 64) - 1
# In a SEARCHED record, under Memcheck's rules.
SYSTEM_PROGRAM = "it is a program of the system's, whose leaks count only with --trace-children=yes"


class RecordType(IntEnum):
    """What a record's payload is."""

    START = 1  # a program began; its arguments, each ended by NUL
    MODULE = 2  # state.Module, then its path and its note, each ended by NUL
    ERROR = 3  # Error, then records: LAYOUT, COMMAND, LINES, and any of BLOCK, STACK, MODULE
    COUNT = 4  # Count; written at powers of two, and when the process ends or execs
    TALLY = 5  # U64: blocks that this image has allocated so far; written like COUNT
    NOTE = 6  # NoteRecord
    EXEC = 7  # the path about to be executed; a START of the same pid follows if it is checked
    EXEC_FAILED = 8  # empty
    COMMAND = 9  # as START
    LINES = 10  # shadow entries from LINES_AROUND before the bad byte's line to as many after
    BLOCK = 11  # BlockRecord
    STACK = 12  # Frames, then U64 frames as in state.StackHeader
    LAYOUT = 13  # state.LayoutRecord; an error without one is of format 1
    PROGRESS = 14  # Progress, then the module's path, ended by NUL
    # Since format 3, an error may also have these.
    THREAD = 15  # state.ThreadRecord
    MOVE = 16  # state.Move, of one of its blocks
    USE = 17  # uninit.UseRecord
    ANNOTATION = 21  # annotations.Annotation
    NEGATIVE_SIZE = 22  # as ERROR, but it is none: an allocation of `size` bytes was asked for
    # adidbg writes these itself, while a process waits at its exit.
    LEAK = 24  # JSON, as in a report
    SEARCHED = 25  # empty if the search for leaks was made, or else why it was not


class Record(NamedTuple):
    """Followed by `size` bytes of payload, then zeros up to a multiple of 8."""

    magic: U32
    type: U32
    size: U32
    pid: U32
    image: U64  # random, and new after each fork and exec
    checksum: U64  # sum of the padded payload's U64 words


class Via(IntEnum):
    INSTRUCTION = 0
    INTERCEPTOR = 1  # `detail` is a patch.Interceptor; the stack starts at its caller
    SYSCALL = 2  # `detail` is its number
    # An instruction faulted on a page, and the size of its access is not known. If `detail` is 1
    # it is in no module, and the stack starts at the nearest return address into one.
    FAULT = 3
    PADDING = 4  # these bytes beside a block have changed; the stack is where that was noticed
    SIGNAL = 5  # the kernel wrote a signal frame there; the stack is where the signal came
    REQUEST = 8  # a client request checked the range, or freed a custom allocator's block
    # A release does not suit the block at `base`. `size` is what it gave, or NO_SIZE, and `detail`
    # is 1 plus the logarithm of the alignment that it gave, or 0.
    MISMATCH = 9
    OVERLAP = 10  # as INTERCEPTOR, of a copy to `address` from `base`


class Error(NamedTuple):
    """What the runtime saw of one error. Its kind is for `adidbg.heap` to work out."""

    address: U64  # of the access, or the pointer freed
    size: U64
    bad: U64  # the first byte that may not be accessed
    base: U64  # the base register or the range's start, a hint at the block meant; or 0
    index: U32  # type: ignore[assignment]  # among this image's errors
    operation: U32
    via: U32
    detail: U32
    family: U32  # Family of a FREE or REALLOC
    thread: U32
    tid: U32
    stack: U32


class BlockFlag(IntFlag):
    POOL = 1  # it has no slot: `slot_size` is its size, and `depth` 0 says that history was lost
    PROTECTED = 2  # the access is within it, and is an error only for this reason


class BlockRecord(NamedTuple):
    """A block that may explain an error.

    An error has: every remembered block of the bad byte's slot; the newest block of `base`'s slot;
    and on either side the next slot's newest block, and the nearest with the pointer's version.
    In a pool it has the newest blocks that held the bad byte, and the nearest likewise.
    """

    offset: U64
    slot_size: U64
    low: U64  # state.Slot
    high: U64
    age: U32  # 0 for the slot's newest block
    depth: U32  # how many earlier blocks the slot can remember
    flags: U64 = 0  # BlockFlag


class Frames(NamedTuple):
    id: U32
    thread: U32


class Progress(NamedTuple):
    """How far a lazy patch has got. The fields are a state.Module's, but for `pending`."""

    file_size: U64
    file_mtime_ns: U64
    sites: U32
    checked: U32
    pending: U32  # of both, the estimate for functions that have not run
    traits: U32


class Count(NamedTuple):
    index: U64  # type: ignore[assignment]
    count: U64  # type: ignore[assignment]  # so far, the first time included


class Notice(IntEnum):
    NO_ADDRESS_SPACE = 1  # the runtime could not start; `value` is the errno
    HEAP_FULL = 2  # a block of `value` bytes went to the C library's allocator, unchecked
    ADDRESS_TAKEN = 3  # the program mapped memory at `value`, which is reserved, so checks are off
    THREAD_NOT_STOPPED = 4  # a fork copied the heap while a thread ran
    ERRORS_DROPPED = 5  # more than `value` distinct errors
    STACKS_DROPPED = 6  # the store of stacks is full
    FILTER_TOO_LONG = 7  # a seccomp filter of over `value` instructions applies to the runtime too
    TAGS_REFUSED = 8  # the runtime could not start without the kernel's tags; `value` is the errno
    MIDDLE_UNTAGGED = 9  # MTE leaves out the middle of each block of over `value` bytes
    TAG_CHECKS_OFF = 10  # a thread could go on past a tag fault only without them
    TLS_ALIGNMENT = 11  # a library needs `value`, so the program started again without the runtime
    NOACCESS_IGNORED = 12  # the bytes at `value` could not be marked as inaccessible
    NOACCESS_TOO_LONG = 13  # only the first `value` bytes of a range were
    REQUESTS_MISSED = 14  # a module's are not hooked, so none finds an error
    SEARCH_NOT_WANTED = 15  # the program asked for a search for leaks, without --leaks
    USE_DOUBTED = 17  # a use was not reported, because of the uninit.Unseen in `value`
    LOAD_NOT_JUDGED = 18  # no question could be asked; `value` is the errno
    BLOCKS_UNMARKED = 19  # one of `value` bytes was not marked from 4 to 256 KiB
    POOL_UNTAGGED = 20  # `value` is the first pools.Untagged reason
    NOT_PROTECTED = 21  # `value` is the first pools.Refusal
    GUARD_BUDGET = 22  # past `value` blocks, new ones get no guard pages
    POOL_FORKED = 23
    GS_FORBIDDEN = 26  # the runtime could not start, since it may not set gs
    ADDRESS_REFUSED = 27  # the program asked for `value`, which is reserved, and did not get it
    SETS_GS = 28  # the program did while checks were using it, and its process was ended
    SHADOW_STACK = 29  # the process had one, and was ended
    ENTRY_LOST = 30  # a function of a lazy patch could not be entered, and its process was ended
    USERFAULT_REFUSED = 31  # the kernel takes no tagged range for userfaultfd


class NoteRecord(NamedTuple):
    notice: U64
    value: U64
