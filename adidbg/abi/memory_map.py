"""The address map of a checked process on x86-64: every fixed address, and how pointers are made.

    0x7ff0_0000   DISPATCH         the dispatch table, then SERVICES
    0x7ff1_0000   CHECK_TABLE
    0x7fff_0000   SHADOW           2 GiB
0x3a0_0000_0000   PATCH_FILES      256 GiB; only a hint to the kernel, and not reserved
0x3df_ff00_0000   INJECT_REQUEST   then INJECTED_RUNTIME, if no loader loaded the runtime
0x3e0_0000_0000   STATE            128 GiB: the header, then the arrays that are listed below
0x400_0000_0000   VIEWS            16 views, 256 GiB apart, of the same 64 GiB
0x800_0000_0000   VIEWS_END

The runtime copies what readers need into a `state.LayoutRecord`. They assume only STATE.
"""

_MIB, _GIB = 1 << 20, 1 << 30

# pointer = VIEWS | version << VERSION_SHIFT | offset, with offset < HEAP_LIMIT
VIEWS = 1 << 42
VERSION_SHIFT = 38
VERSION_BITS = 4
VIEWS_END = VIEWS + (1 << VERSION_SHIFT + VERSION_BITS)
HEAP_LIMIT = 64 * _GIB
LINE = 64  # bytes that share a version
UNIT = 1 << 16  # spans are made of whole units
REGION = 64 * _MIB  # offsets are claimed in these
POINTER_BITS = 48  # programs may keep flags above these
PC_BITS = 47  # no user-space code lies higher
MACHINE = 62  # EM_X86_64

# These start below 2 GiB so that a check reaches them with a 32-bit displacement.
DISPATCH = 0x7FF0_0000
SERVICES = DISPATCH + 0x800
CHECK_TABLE = 0x7FF1_0000
SHADOW = 0x7FFF_0000
SHADOW_SIZE = HEAP_LIMIT // LINE * 2

STATE_SIZE = 128 * _GIB
STATE = VIEWS - STATE_SIZE
# Each array may grow up to the next.
ERROR_COUNTS = STATE + 0x1000
UNITS = STATE + 4 * _MIB
SPANS = STATE + 16 * _MIB
STACKS = STATE + 1 * _GIB
MODULES = STATE + 2 * _GIB
JOURNAL = STATE + 3 * _GIB
SPOOL = JOURNAL + 512 * _MIB
QUEUE = SPOOL + 256 * _MIB
SPARE_ARENA = STATE + 4 * _GIB
SPARE_SHADOW = STATE + 53 * _GIB  # the shadow moves here if the program maps memory over it
POOL_BLOCKS = SPARE_SHADOW + SHADOW_SIZE
POOL_OWNERS = STATE + 56 * _GIB
SLOT_RECORDS = STATE + 64 * _GIB

INJECT_REQUEST = STATE - 16 * _MIB
INJECTED_RUNTIME = INJECT_REQUEST + 8 * _MIB

PATCH_FILE_COUNT = 1024
PATCH_FILE_STRIDE = 256 * _MIB
PATCH_FILES = STATE - PATCH_FILE_COUNT * PATCH_FILE_STRIDE

# What `ulimit -v` must allow. The last term is for stubs, patches and the runtime's own code.
RESERVATION = VIEWS_END - STATE + SHADOW_SIZE + 2 * _GIB
