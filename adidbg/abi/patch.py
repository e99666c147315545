"""The patch file, and how its stubs reach the runtime.

Addresses in a patch are the module's own link-time addresses, unless called stub offsets. Those of
32 bits count from the module's start, rounded down to PATCH_ADDRESSES.
"""

from adidbg.abi.layout import I32, U8, U16, U32, U64
from adidbg.lean import Annotated, Final, IntEnum, IntFlag, NamedTuple

# A check of `size` <= 64 bytes at `address` goes to the slow path if this byte is not zero:
#     CHECK_TABLE[(address >> VERSION_SHIFT << 8) + address % LINE + entry + size]
# where `entry` is the U16 at CHECK_TABLE + 2 * (address % (2 * HEAP_LIMIT) // LINE): for the heap,
# the line's in the shadow. So an access that ends within 64 bytes of its base can be checked by
# looking up the base. Zeroing the table turns every check off.
LINE_OFFSETS_AT: Final = -256  # from the check table: a byte for each n, which is n % LINE
LINKS_BEFORE: Final = 4096
# From the marks: a byte that is not 0 while any thread expects a store of unwritten bytes.
ARMED_AT: Final = -8


class Links(NamedTuple):
    """The addresses that stubs need. The runtime puts them LINKS_BEFORE bytes below the stubs."""

    check_table: U64
    slow_path: U64
    keep_registers: U64


class Interceptor(IntEnum):
    """An intercepted function, reached by `lea r9, [the original]; jmp [its dispatch entry]`."""

    MALLOC = 0
    FREE = 1
    CALLOC = 2
    REALLOC = 3
    MEMALIGN = 4
    ALIGNED_ALLOC = 5  # only where it is not an alias of memalign
    POSIX_MEMALIGN = 6
    VALLOC = 7
    PVALLOC = 8
    MALLOC_USABLE_SIZE = 9
    NEW = 10  # nothrow forms too
    NEW_ARRAY = 11
    NEW_ALIGNED = 12
    NEW_ARRAY_ALIGNED = 13
    DELETE = 14  # nothrow forms too
    DELETE_ARRAY = 15
    # String functions. Each also serves the variants that touch the same bytes.
    MEMCPY = 16  # mempcpy, their _chk forms
    MEMSET = 17  # __memset_chk
    MEMCMP = 18  # bcmp, __memcmpeq
    MEMCHR = 19
    MEMRCHR = 20
    RAWMEMCHR = 21
    STRLEN = 22
    STRNLEN = 23
    STRCHR = 24  # index, strchrnul
    STRRCHR = 25  # rindex
    STRCMP = 26
    STRNCMP = 27
    STRCASECMP = 28  # strcasecmp_l
    STRNCASECMP = 29  # strncasecmp_l
    STRCPY = 30  # stpcpy
    STRNCPY = 31  # stpncpy
    STRCAT = 32
    STRNCAT = 33
    STRSPN = 34
    STRCSPN = 35  # strpbrk
    STRSTR = 36
    WMEMSET = 37  # __wmemset_chk
    WMEMCMP = 38
    WMEMCHR = 39
    WCSLEN = 40
    WCSNLEN = 41
    WCSCHR = 42
    WCSRCHR = 43
    WCSCMP = 44
    WCSNCMP = 45
    WCSCPY = 46  # wcpcpy
    WCSNCPY = 47  # wcpncpy
    WCSCAT = 48
    WCSNCAT = 49
    # Of a replacement allocator. Its operators do not go through malloc and free.
    MALLOCX = 50
    OWN_NEW = 51
    OWN_NEW_ARRAY = 52
    OWN_NEW_ALIGNED = 53
    OWN_NEW_ARRAY_ALIGNED = 54
    FREE_SIZED = 55  # jemalloc's own frees; these and the rest deal with existing blocks
    OWN_DELETE = 56
    OWN_DELETE_ARRAY = 57
    RALLOCX = 58
    XALLOCX = 59
    SALLOCX = 60
    NALLOCX = 61
    SIZE_METHOD = 62  # malloc_usable_size as a C++ method
    DEFRAG_HINT = 63  # whether moving a block would help
    # Comes after `push r9; lea r9, [the original]; push interceptor`, and runs that one for callers
    # that count on registers which the original leaves alone.
    KEEP_REGISTERS = 64
    FIND_OBJECT = 65  # _dl_find_object, by which unwinders learn of a runtime that no loader knows
    # The heap works without any interceptor from FIND_OBJECT to DLVSYM.
    MALLINFO2 = 66  # mallinfo calls it
    # These end in the vDSO, which has no checks. For the last two it is their IFUNC resolvers.
    CLOCK_GETTIME = 67
    GETTIMEOFDAY = 68
    TIME = 69
    CLOCK_GETRES = 70  # these two end there as well
    GETCPU = 71
    # These hand a name to the dynamic loader, which has no checks.
    DLOPEN = 72
    DLMOPEN = 73
    DLSYM = 74
    DLVSYM = 75
    MEMMOVE = 76  # as MEMCPY, whose name its errors have, but the ranges may overlap
    # The releases that are told a size or an alignment.
    DELETE_SIZED = 77
    DELETE_ALIGNED = 78
    DELETE_SIZED_ALIGNED = 79
    DELETE_ARRAY_SIZED = 80
    DELETE_ARRAY_ALIGNED = 81
    DELETE_ARRAY_SIZED_ALIGNED = 82
    FREE_WITH_SIZE = 83  # free_sized
    FREE_WITH_ALIGNMENT = 84  # free_aligned_sized
    OWN_DELETE_SIZED = 85
    OWN_DELETE_ALIGNED = 86
    OWN_DELETE_SIZED_ALIGNED = 87
    OWN_DELETE_ARRAY_SIZED = 88
    OWN_DELETE_ARRAY_ALIGNED = 89
    OWN_DELETE_ARRAY_SIZED_ALIGNED = 90
    OWN_FREE_WITH_SIZE = 91
    OWN_FREE_WITH_ALIGNMENT = 92

    @property
    def is_string(self) -> bool:
        return Interceptor.MEMCPY <= self <= Interceptor.WCSNCAT or self is Interceptor.MEMMOVE

    @property
    def is_allocator(self) -> bool:
        """Whether it deals with blocks."""
        outside = Interceptor.KEEP_REGISTERS <= self <= Interceptor.DLVSYM
        return not (outside or self.is_string)


PATCH_ADDRESSES: Final = 1 << 32
PATCH_MAGIC: Final = 0x3148_4354_5049_4441  # "ADIPTCH1"


class Trait(IntFlag):
    LIBC = 1  # its whole malloc family is intercepted
    OWN_MALLOC = 2  # it is not the C library, and exports a malloc that is not intercepted
    OWN_OPERATORS = 4  # it is not the shared C++ library, and has an operator new or delete
    SKIPPED = 8  # no checks; the note says why
    REWRITTEN = 16  # set by the runtime: it took out edits, since the program changes this code
    LAZY = 32  # functions are patched as they are first entered
    ABANDONED = 64  # set by the runtime: it is lazy, and could no longer be patched
    RETRACTED = 128  # likewise: an increment has taken checks back
    NOT_APPLIED = 256  # likewise: an increment's code could not be changed
    MISSES_REQUESTS = 0x200  # it has client requests that are not hooked
    NAMES_LSAN = 0x400  # a dynamic symbol is one of LeakSanitizer's


class PatchHeader(NamedTuple):
    """Starts the file, whose size is a multiple of 8. Tables are a file offset and a count."""

    magic: U64
    checksum: U64  # sum of all the file's U64 words after this one
    file_size: U64
    stubs_address: U64  # what the stubs are linked for; wraps below 0 for a PIC module
    stubs: U32  # page-aligned file offset
    stubs_size: U32
    cold: U32  # stub offset of the first cold entry; they go on to the end of the stubs
    note: U32  # file offset of a NUL-terminated text
    edits: U32  # Edit, by address
    edit_count: U32
    fixups: U32  # U32 stub offsets of the rel32 fields that point into the module
    fixup_count: U32
    rows: U32  # Row, by stub offset
    row_count: U32
    regions: U32  # PatchRegion, by address; only with per-site trampolines
    region_count: U32
    sites: U32
    checked: U32
    traits: U32
    # File offset of an .eh_frame_hdr for the functions that the module's own does not list, or 0.
    # Its entries are addresses. An FDE at minus N is in this file, N bytes after that offset.
    frame_index: U32
    # Stored cores hold patches, so fields are added only here.
    shortcuts: U32  # Shortcut
    shortcut_count: U32
    undos: U32  # Undo
    undo_count: U32
    # The rest means something only with Trait.LAZY. See below.
    stubs_room: U32 = 0  # for all the stubs that there may be
    file_room: U32 = 0  # the size to which the file may grow
    functions_digest: U32 = 0  # of the bounds of all the module's functions
    unused: U32 = 0
    hot_at: U32 = 0  # stub offset
    cold_at: U32 = 0  # likewise
    functions: U32 = 0  # FunctionExtent, by address
    function_count: U32 = 0
    retractions: U32 = 0  # Edit
    retraction_count: U32 = 0
    retracted_sites: U32 = 0
    pending: U32 = 0  # about so many sites are in the functions that are still to be patched


# A lazy patch has an edit at the entry of each function, which jumps to a stub of LAZY_STUB_SIZE
# bytes. The nth stub is the nth edit's, and is the first two instructions of a cold entry. No
# `jmp` follows it, which tells the two apart.
#
# After the patch comes a U64 that gives the end of the file, and then increments, which are added
# as functions are entered. Every process applies them all, in order. An increment has the form of
# a patch, with these differences:
# - Its `functions` get their first bytes back, as changed by its edits.
# - Its stubs are `cold` bytes that go to `hot_at`, and the rest, which go to `cold_at`.
# - An edit of four bytes changes nothing. It is a call, which the runtime may send to the callee's
#   copy. The same goes for a shortcut.
# - Its `retractions` are edits of earlier increments, which must be taken out first.
# The first increment has the functions that cannot wait.
LAZY_STUB_SIZE: Final = 12
LAZY_SUFFIX: Final = "-lazy"  # ends its name in the cache


class FunctionExtent(NamedTuple):
    """A function, with the padding after it."""

    start: U32
    end: U32


class Edit(NamedTuple):
    """Up to five bytes to change in the module's code."""

    address: U32
    length: U8
    to_stubs: U8  # the last four bytes are a rel32 into the stubs, and move with them
    new: Annotated[bytes, "5s"]
    old: Annotated[bytes, "5s"]


# A program that hooks a function may save, copy or overwrite so many bytes around its entry.
HOOK_BEFORE: Final = 16
HOOK_AFTER: Final = 24


class Shortcut(NamedTuple):
    """A branch in the stubs that leads to the copy of another function's code, and not to it."""

    field: U32  # the stub offset of its rel32
    original: U32  # the address that it stands for


class Undo(NamedTuple):
    """An edit to take out before the program can write to a function's entry."""

    entry: U32
    address: U32  # of the Edit
    sites: U32  # about so many lose their checks
    for_trampoline: U16  # it is in the way only if the program copies the first instructions
    done: U16 = 0  # set in the process's own copy: the program may put the edit back, or part of it


RED_ZONE: Final = 128
NO_REGISTER: Final = 0xFF  # registers are numbered as in the instruction encoding: rax 0 to r15 15
ROW_LINEAR: Final = 0x80


class Row(NamedTuple):
    """From this stub offset to the next row's, the program is about to execute `original`.

    `shift` is how many words rsp is below the program's; with ROW_LINEAR added, the row is a
    byte-for-byte copy and `original` advances with the pc. The program's value of register
    `saved[i]` is at rsp + 8 * i if rsp is shifted, and otherwise at rsp - RED_ZONE + 8 * i.

    `original` never decreases from row to row, and the first row of each has no shift. Stubs
    that stand for no instruction come last, in one row whose `original` is NO_ORIGINAL.
    """

    stub: U32
    original: U32
    shift: U8
    saved: Annotated[bytes, "3s"]


NO_ORIGINAL: Final = 0xFFFF_FFFF


class SiteKind(IntEnum):
    READ = 0
    WRITE = 1
    REP_MOVS = 2  # these four have their operands in registers; `size` is the element's
    REP_STOS = 3
    REP_CMPS = 4  # `mask` is 1 for repe and 0 for repne
    REP_SCAS = 5  # likewise
    SYSCALL = 6  # if the runtime makes the call itself, the program goes on at `original` + 2
    SET_GS = 7  # to the value of the register `base`, or by a selector if there is none
    CLIENT_REQUEST = 12  # Valgrind's sequence of instructions starts here
    LOAD = 14  # of bytes that are marked as unwritten
    STORED = 15  # by the instruction before `original`, while a store is expected


MASK_OPMASK: Final = 0x10  # + the number of the k register
MASK_VECTOR: Final = 0x20  # + the number of the register whose elements' sign bits select

# A check that fails jumps to its cold entry, COLD_SIZE bytes long:
#      0  lea rsp, [rsp - RED_ZONE]
#      5  call [links.slow_path]      preserves everything, and returns with `ret RED_ZONE`
#     12  jmp rel32                   back, or on to the next entry of the same check
#     20  Site
COLD_SIZE: Final = 40
COLD_CALL: Final = 5
COLD_RETURN: Final = 12
COLD_SITE: Final = 20


class Site(NamedTuple):
    """An access of `size` bytes at base + index * scale + displacement, made at `original`."""

    original: U32
    displacement: I32
    size: U16
    kind: U8
    base: U8
    index: U8  # type: ignore[assignment]
    scale: U8
    mask: U8  # 0, or MASK_OPMASK or MASK_VECTOR with a register
    element: U8  # bytes that each mask bit selects
    shift: U8  # as in Row, at the entry's start
    saved: Annotated[bytes, "3s"]


class RegionFlag(IntFlag):
    FOREIGN_ISLAND = 1  # its short jump lands in another source line; the region is one instruction
    INTERCEPTED = 2  # a function's entry, whose stub goes to the runtime and not back
    CALL = 4  # it ends with a displaced call, which returns to its end
    IRREGULAR = 8  # it is a displaced jump, or moves rsp before its last instruction
    ACROSS_LINES = 16  # it covers a line-table row


class PatchRegion(NamedTuple):
    """Straight-line instructions replaced by a jump to a stub, which ends by jumping past them."""

    address: U32
    length: U16
    flags: U16  # RegionFlag
    stub: U32  # stub offset
    island: U32  # address of the five-byte jump that its short jump leads to, or 0
