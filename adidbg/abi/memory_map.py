"""The address map of a checked process on x86-64, and how pointers are made.

The runtime takes the first of PLACES whose addresses are free, and calls it VIEWS.

  VIEWS - 384 GiB   patch files; only a hint to the kernel, and not reserved
  VIEWS - 128 GiB   STATE: the header, then the arrays that are listed below
  VIEWS             16 views, 1 TiB apart, each with the same 64 GiB at HEAP_AT
  VIEWS + 16 TiB    the end

The runtime copies what readers need into a `state.LayoutRecord`. They find that by trying each of
STATE_ADDRESSES.
"""

_KIB, _MIB, _GIB = 1 << 10, 1 << 20, 1 << 30

# pointer = VIEWS | version << VERSION_SHIFT | HEAP_AT | offset, with offset < HEAP_LIMIT
VERSION_SHIFT = 40
VERSION_BITS = 4
VIEWS_SIZE = 1 << VERSION_SHIFT + VERSION_BITS
HEAP_LIMIT = 64 * _GIB
# A check finds an address's line modulo 2 * HEAP_LIMIT. With the heap in the upper half, the round
# addresses that programs map for themselves share no line with it.
HEAP_AT = HEAP_LIMIT
LINE = 64  # bytes that share a version
UNIT = 1 << 16  # spans are made of whole units
REGION = 64 * _MIB  # offsets are claimed in these
POINTER_BITS = 48  # programs may keep flags above these
PC_BITS = 47  # no user-space code lies higher
MACHINE = 62  # EM_X86_64

# The kernel puts nothing at or near the first, unless it is asked for its legacy layout.
PLACES = tuple(number * VIEWS_SIZE for number in (3, 4, 2, 1, 6))
STATE_SIZE = 128 * _GIB
_FORMAT_2_STATE = 0x3E0_0000_0000  # format 1's too
STATE_ADDRESSES = (*(views - STATE_SIZE for views in PLACES), _FORMAT_2_STATE)

# These count from STATE. Each array may grow up to the next.
ERROR_COUNTS_AT = 4 * _KIB
UNITS_AT = 4 * _MIB
SPANS_AT = 16 * _MIB
STACKS_AT = 1 * _GIB
MODULES_AT = 2 * _GIB
JOURNAL_AT = 3 * _GIB
SPOOL_AT = JOURNAL_AT + 512 * _MIB
QUEUE_AT = SPOOL_AT + 256 * _MIB
SPARE_ARENA_AT = 4 * _GIB
MARK_TABLES_AT = 39 * _GIB
POOL_BLOCKS_AT = 40 * _GIB
POOL_OWNERS_AT = 41 * _GIB
DISPATCH_AT = 50 * _GIB - 4 * _KIB  # a U64 code address for each Interceptor
SERVICES_AT = DISPATCH_AT + 2 * _KIB
# The base of gs. Checks of other memory than the heap's may read anywhere in CHECKED_SIZE.
CHECK_TABLE_AT = 50 * _GIB
CHECK_TABLE_SIZE = 64 * _KIB
SHADOW_AT = CHECK_TABLE_AT + HEAP_AT // LINE * 2
SHADOW_SIZE = HEAP_LIMIT // LINE * 2
CHECKED_SIZE = 4 * _GIB + 2 * CHECK_TABLE_SIZE
# With --uninit the base of gs is MARKS_AT, and checks reach a second check table from there. The
# marks start in mid-page, so that a byte and its mark do not look alike to the processor's caches.
SECOND_CHECK_TABLE_AT = CHECK_TABLE_AT + CHECKED_SIZE
MARKS_AT = SECOND_CHECK_TABLE_AT + 2 * CHECK_TABLE_SIZE + 2112
MARKS_SIZE = 4 * _GIB
SLOT_RECORDS_AT = 64 * _GIB

PATCH_FILE_COUNT = 1024
PATCH_FILE_STRIDE = 256 * _MIB

# If no loader loads the runtime, it goes here. That is lower than the kernel places anything.
INJECT_REQUEST = 0x3DF_FF00_0000
INJECTED_RUNTIME = INJECT_REQUEST + 8 * _MIB

# For stubs and patches, and the room that lazy ones may grow into: 40 times a module's code.
PATCH_BUDGET = 16 * _GIB
# What `ulimit -v` must allow. The last term is for the runtime's own code, and its passing needs.
RESERVATION = VIEWS_SIZE + STATE_SIZE + PATCH_BUDGET + 2 * _GIB
