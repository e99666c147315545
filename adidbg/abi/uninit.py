"""The marks of unwritten bytes, and the questions that the runtime asks about loading them."""

from adidbg.abi.layout import U8, U16, U32, U64
from adidbg.lean import Annotated, IntEnum, IntFlag, NamedTuple

# Each address has a mark at MARKS_AT + address % MARKS_SIZE, and 0 says that it has been written.
# A byte counts as unwritten only while it also holds what its mark expects, which is the mark
# itself with MARK_OWN set, unless that is MARK_ZERO or MARK_CHANGED.
MARK_OWN = 0x80  # clear if the byte was copied here, so that its origin is elsewhere
MARK_ZERO = 0x82  # far into a large block, whose pages are not filled: it expects 0
MARK_CHANGED = 0x81  # computed from unwritten bytes; a ChangedWord has the value
# What a new block holds, by address modulo 8. It is neither a pointer nor UTF-8, and bit 6 is set
# in each byte.
FILL = 0xF9FD_F7F5_C0FB_F6C1
EAGERLY_MARKED = 256 << 10  # bytes of a block; the rest is marked a unit at a time, at first use
CHANGED_WORD_BITS = 15


class MarkTables(NamedTuple):
    """Gives addresses. Two of the arrays have a U8 for each unit.

    `owners` is by address modulo MARKS_SIZE. It says whose the marks there are: 1 + the heap
    offset // MARKS_SIZE, or 0 for nobody's. `unmarked` is by heap offset, and is 1 for a unit of a
    large block that no checked code has touched.
    """

    marks: U64  # the base of gs
    owners: U64
    unmarked: U64
    changed: U64  # ChangedWord, by address // 8 modulo 2 ** CHANGED_WORD_BITS


class ChangedWord(NamedTuple):
    """An aligned word with MARK_CHANGED bytes. Another may take its place, which clears those."""

    check: U64  # address + value + bits, so that an entry which two threads wrote is nobody's
    value: U64
    bits: U64  # those that depend on unwritten bytes


class Use(IntEnum):
    """Each has its namesake in `adidbg.model`."""

    NONE = 0
    BRANCH = 1
    ADDRESS = 2
    JUMP = 3
    ARGUMENT = 4  # of a system call or an intercepted function
    BUFFER = 5  # likewise


class Unseen(IntEnum):
    """A writer that does not clear marks."""

    UNCHECKED_CODE = 1
    GENERATED_CODE = 2
    STACK_IN_HEAP = 3
    IOCTL = 4
    KERNEL = 5  # as through io_uring
    CHANGED_BYTES = 6  # nothing is known but that marked bytes have changed


class QuestionFlag(IntFlag):
    FIRST = 1  # about this instruction, so the answer should have its LoadTransfers
    RESUMED = 2  # not a load: the system call that the last answer waited for has returned


class Again(IntEnum):
    """When to ask about an instruction's loads again. Each includes those before it."""

    NEVER = 0
    SELDOM = 1  # at the 16th sighting, the 256th, and so on
    IN_NEW_CONTEXTS = 2  # another allocation stack, or another depth of calls
    ALWAYS = 3


WIDEST_LOAD = 64
MOST_TRANSFERS = 4
MOST_STORES = 32
MOST_ENTERED = 24


class Question(NamedTuple):
    """A thread is about to load `size` bytes, some of which are unwritten."""

    pc: U64
    flags: U64
    thread_pointer: U64
    address: U64
    size: U32
    options: U32  # QuestionFlag
    sightings: U32  # of unwritten bytes at this instruction
    questions: U32  # about those, before this one
    modules: U64  # state.Module
    module_count: U64
    heap_start: U64  # of the addresses that can have marks
    heap_end: U64
    bits: Annotated[bytes, "64s"]  # for each byte, those that are unwritten
    registers: Annotated[bytes, "128s"]
    vectors: Annotated[bytes, "512s"]  # 32 bytes for each


class LoadTransfer(NamedTuple):
    """A store that always follows a load, and writes what that has loaded."""

    after: U16  # from the load to the instruction after the store
    source: U8  # the first loaded byte that it takes
    target: U8  # where that goes, in the store
    size: U8
    changed: U8  # by arithmetic; then the size is at most 8
    unused: U16
    kept: U64  # if changed, the bits that stay unwritten


class ExpectedStore(NamedTuple):
    """A store to the heap that the look-ahead has met, within one aligned word."""

    after: U64  # the instruction after it
    word: U64  # the address
    value: U64
    bits: U64  # those that depend on the load
    source: U32  # a loaded byte that they depend on, by its number
    earlier: U32  # so many stores by the same instruction come first


class Answer(NamedTuple):
    """For a use, the stack is the frames that will have been entered, and then `pc`'s."""

    use: U8
    via: U8  # journal.Via
    is_exact: U8  # `pc` is no return address
    ask_again: U8  # Again
    byte: U8  # the first loaded one that is used
    may_block: U8  # the call at `resume_at`
    entered_count: U8
    transfer_count: U8
    store_count: U8
    has_picked_bits: U8  # which an unseen writer may have set, leaving the word as it was
    detail: U16  # as in journal.Error
    size: U32  # of the operand or the buffer that is used
    pc: U64
    sp: U64
    fp: U64
    resume_at: U64  # a system call after which to ask again, or 0
    entered: Annotated[bytes, f"{8 * MOST_ENTERED}s"]  # innermost first, with state.FRAME_EXACT
    transfers: Annotated[bytes, f"{16 * MOST_TRANSFERS}s"]
    stores: Annotated[bytes, f"{40 * MOST_STORES}s"]


FIELD_NAME_SIZE = 256


class NameQuestion(NamedTuple):
    """Asks for an expression for the first of two addresses that has one."""

    origin: U64
    loaded: U64
    pc: U64
    registers: Annotated[bytes, "128s"]  # 0 for those that are not known


class UseRecord(NamedTuple):
    """Part of an error, whose `bad` is the byte where it was first left unwritten."""

    serial: U64  # of that block
    loaded: U64  # the address from which it was loaded for the use
    use: U32
    load_stack: U32  # or 0 if the use is the load
    is_origin_lost: U64  # it was copied into that block, from one that is forgotten
    field: Annotated[bytes, f"{FIELD_NAME_SIZE}s"]  # ended by NUL
