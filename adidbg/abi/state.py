"""The runtime's state in the checked process: plain data behind one header."""

from adidbg.abi.layout import U32, U64
from adidbg.abi.memory_map import PC_BITS
from adidbg.lean import Annotated, IntEnum, IntFlag, NamedTuple

# Line versions 0 and 15 match any pointer, and a pointer of version 0 matches any line.
VERSION_FREE = 1
VERSION_FIRST = 2
VERSION_LAST = 14

# The shadow has a U16 per line: (ENTRY_BIAS - version) << 8 | (ENTRY_REACH - valid), where
# `valid` counts the block's bytes from this line's start, capped at ENTRY_REACH so that an access
# may cross into the next line. Entry 0 says nothing: no block has had the line, or it belongs to
# a large block, whose lines are filled in on first use. Its slot's record then decides.
ENTRY_BIAS = 0x90
FORMAT_2_ENTRY_BIAS = 16  # format 1's too
ENTRY_REACH = 128

STATE_MAGIC = 0x3150_4145_4849_4441  # "ADIHEAP1"
FORMAT = 3  # of the journal too
LAYOUT_OFFSET = 512  # of the LayoutRecord from the Header; each has room to grow
MAX_HEAP = 1 << 36  # in any layout


class LayoutFlag(IntFlag):
    VIEWS = 1  # each version has its own mapping; otherwise the processor ignores the tag


class LayoutRecord(NamedTuple):
    """How a process's pointers are made, and where its runtime's memory is.

    A pointer is `heap_base + offset | version << tag_shift`. Sizes are powers of two, and
    `heap_base` is a multiple of `heap_size` with no tag bit set.
    """

    format: U32
    machine: U32  # as in ELF
    flags: U32  # LayoutFlag
    page_size: U32
    heap_base: U64
    heap_size: U64
    tag_shift: U32  # at least 37, so a difference of pointers is right modulo 2 * MAX_HEAP
    tag_bits: U32
    pointer_bits: U32  # higher bits, except the tag, may hold the program's flags
    pc_bits: U32  # of a frame
    line_size: U32
    unit: U32
    region: U64
    state: U64  # the address of the Header
    state_size: U64
    dispatch: U64  # what checks read, other than the shadow
    dispatch_size: U64
    shadow: U64  # where it was at first


# Format 1 stored no layout, and always had this one.
FORMAT_1_LAYOUT = LayoutRecord(
    format=1, machine=62, flags=LayoutFlag.VIEWS, page_size=4096,
    heap_base=1 << 42, heap_size=1 << 36, tag_shift=38, tag_bits=4, pointer_bits=48, pc_bits=47,
    line_size=64, unit=1 << 16, region=1 << 26, state=0x3E0_0000_0000, state_size=1 << 37,
    dispatch=0x7FF0_0000, dispatch_size=0xF_0000, shadow=0x7FFF_0000,
)  # fmt: skip


class StateFlag(IntFlag):
    HEAP_HOOKED = 1  # the C library's malloc leads to the tagged heap
    OWN_OPERATORS = 2  # a module brings its own new, delete or malloc, so pairs are not compared
    UNTRACKED_BLOCKS = 4  # the C library's allocator has given out blocks too
    CHECKS_OFF = 8
    THREADED = 16
    RESIZED = 0x20  # realloc has left a block in place, and so replaced its stack and size
    PAUSED = 0x40  # by `adi stop`: not even a bad free is reported
    GUARD = 0x100  # blocks have pages of their own, and no access is checked inline
    POOL_FORKED = 0x200  # a pool in shared memory has been through a fork, and is not checked
    MTE = 0x400  # the processor validates accesses, and none is checked inline
    NOACCESS_OUTSIDE = 0x1000  # client requests have marked memory that is not the heap's


class Header(NamedTuple):
    """Starts the state. Arrays are given by address, with the elements or bytes in use."""

    magic: U64
    format: U32
    flags: U32  # StateFlag
    pid: U32
    threads: U32  # how many have been numbered; the first is 1
    image: U64  # see journal.Record
    serial: U64  # no block has a higher one
    seed: U64
    runtime_base: U64  # where the runtime's ELF file is loaded
    runtime_end: U64
    shadow: U64
    units: U64  # a U32 per unit of offsets: the index of its span, or 0
    spans: U64  # index 0 is unused, and counted
    span_count: U64
    span_stride: U64
    stacks: U64
    stacks_used: U64
    stacks_dropped: U64
    modules: U64  # index 0 is unused, and counted
    module_count: U64
    journal: U64  # this process's START, NOTE and ERROR records
    journal_used: U64
    error_counts: U64  # a U64 per error, by its index
    error_count: U64
    errors_dropped: U64
    pending_module: U64  # a module whose edits a debugger may write; it then stores 0 here
    pool_blocks: U64 = 0  # pools.PoolBlock; index 0 is unused, and counted
    pool_block_count: U64 = 0
    pool_blocks_dropped: U64 = 0  # records that were reused
    pool_blocks_untagged: U64 = 0
    pool_regions: U64 = 0  # pools.PoolRegion
    pool_region_count: U64 = 0
    protections: U64 = 0  # pools.Protected; 0 until the first
    thread_pages: U64 = 0  # see ThreadRecord; likewise
    moves: U64 = 0  # see Move; likewise
    noaccess: U64 = 0  # see annotations.NOACCESS_LEVELS; likewise
    kept: U64 = 0  # annotations.KeptBlocks; likewise
    mark_tables: U64 = 0  # uninit.MarkTables; 0 without --uninit


THREADS_PER_PAGE = 1024
THREAD_PAGES = 1024


class ThreadRecord(NamedTuple):
    """By a thread's number, in pages. `thread_pages` has a U64 for each: its address, or 0."""

    number: U32  # 0 if nothing is known
    parent: U32  # the thread that started it, or 0
    stack: U64  # the id of the stack that did
    name: Annotated[bytes, "16s"]  # the latest, ended by NUL; empty while it is the program's


MOVE_BITS = 14
MOVE_MULTIPLIER = 0x9E37_79B9_7F4A_7C15


class Move(NamedTuple):
    """The block that realloc made out of another. A later move may take its place in the table.

    The index is the top MOVE_BITS of the 64 of the old block's pointer times MOVE_MULTIPLIER.
    """

    # The old block's serial ^ (serial ^ address ^ size) * MOVE_MULTIPLIER, so that an entry which
    # two threads wrote at once belongs to no block.
    check: U64
    serial: U64
    address: U64
    size: U64


class SpanFlag(IntFlag):
    LARGE = 1  # private memory: the bytes exist only in the view of their block's version
    GUARDED = 2  # large too; its offset may be any multiple of 16 in its first page


class Span(NamedTuple):
    """A run of equal slots. It keeps its place and slot size for the life of the process."""

    offset: U64
    slot_size: U64
    records: U64  # (1 + depth) arrays of `slots` Slot each: the newest blocks, then the history
    slots: U32
    used: U32  # slots from here on have never held a block
    depth: U32
    flags: U32  # SpanFlag


class Slot(NamedTuple):
    """One block, packed as SLOT_BITS says. All zero if there is none.

    When a slot is reused, its record moves to history array `turn`, and the new record's `turn`
    is the next, modulo the span's depth. So the block `age` reuses ago (1 is the last) is in
    history array `(turn - age) % depth`.
    """

    low: U64
    high: U64


# name: (word, first bit, width). `allocated` and `freed` are stack ids. While a block is live,
# `freed` is 1 plus the logarithm of the alignment that it was asked for with, or 0.
SLOT_BITS = {
    "size": ("low", 0, 36),
    "version": ("low", 36, 4),
    "live": ("low", 40, 1),
    "allocated": ("low", 41, 23),
    "serial": ("high", 0, 35),
    "turn": ("high", 35, 4),
    "family": ("high", 39, 2),
    "freed": ("high", 41, 23),
}

STACK_ALIGN = 16
# A frame is module index << FRAME_MODULE_SHIFT | pc. The pc is a return address, unless
# FRAME_EXACT says that it is the instruction itself. Module 0 is code outside any module.
FRAME_EXACT = 1 << PC_BITS
FRAME_MODULE_SHIFT = PC_BITS + 1


class StackHeader(NamedTuple):
    """At `stacks + id * STACK_ALIGN`, followed by `count` U64 words. Id 0 is no stack.

    With `thread` 0 the words are frames, innermost first, and the thread is number 1. Otherwise
    the one word is the id of the stack that has the frames, so that threads share them.
    """

    next: U32  # hash chain
    hash: U32
    thread: U32
    count: U32  # type: ignore[assignment]


class ModuleStatus(IntEnum):
    PATCHED = 0  # `note` says why, if sites were left out wholesale
    EXEMPT = 1  # the dynamic loader, the vDSO and the runtime itself
    UNREADABLE = 2
    NO_PATCH = 3  # not cached, and adidbg did not answer
    CHANGED = 4  # the code in memory is not the file's
    NO_ROOM = 5  # no free addresses for the stubs within a jump's reach
    READ_ONLY = 6  # the system refuses to let code be changed


class Module(NamedTuple):
    """An ELF file that is or was loaded. An index is never given to another file."""

    bias: U64
    start: U64
    end: U64
    eh_frame_hdr: U64
    patch: U64  # where the whole patch file is mapped, or 0
    stubs: U64  # where its stubs run
    stubs_size: U64
    file_size: U64
    file_mtime_ns: U64
    path: U64  # of a NUL-terminated string
    note: U64  # likewise
    sites: U32
    checked: U32
    traits: U32  # patch.Trait
    status: U32  # ModuleStatus
    loaded: U32
    index: U32  # type: ignore[assignment]
