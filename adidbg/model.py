"""The data model of reports: errors, blocks, stacks, leaks and coverage.

These are named tuples because importing `dataclasses` would slow every run's start.
"""

import re
from enum import Enum
from typing import NamedTuple

from adidbg.abi.operations import Family, Operation
from adidbg.abi.state import MAX_HEAP
from adidbg.outcome import SYSTEM_LIBRARIES, sysroot
from adidbg.outcome import Coverage as Coverage
from adidbg.outcome import Exit as Exit
from adidbg.outcome import ModuleCoverage as ModuleCoverage
from adidbg.outcome import Report as Report
from adidbg.outcome import is_own as is_own

CLIENT_CHECK = "client request"  # the routine of an error that the program asked to be looked for

_SYSTEM_HEADERS = ("/usr/include/", "/usr/lib/", "/usr/lib64/", "/usr/aarch64-linux-gnu/include/")
# The sources of the C++ and Rust standard libraries, wherever the compiler is installed.
_STANDARD_FILE = re.compile(
    r"/include/([^/]+/)?c\+\+/v?\d|^/rustc/|^/rust/deps/|^/usr/src/rustc-|/lib/rustlib/src/"
    r"|^library/(alloc|core|std)/src/.*\.rs$"
)
# Their functions, for code that has no line table.
_STANDARD_CXX = re.compile(r"_ZZ?N?[KVRO]*(S[tabsiod]|9__gnu_cxx)")
_RUST_SYMBOL = re.compile(r"_R|_ZN.*17h[0-9a-f]{16}E")
_STANDARD_RUST = re.compile(r"[<&*]*(mut |const )?(alloc|core|std|__rustc)::|<(T|\[T\]) as ")
# googletest, Catch2, doctest and Boost.Test, which are linked statically and often built as a part
# of the user's project. The user's tests may be in a directory that is named after one.
_FRAMEWORK_FILE = re.compile(
    r"(^|/)(include/g(test|mock)/|google(test|mock)/src/|boost/(test|function)/.*\.[hi]pp$"
    r"|catch2/(\w+/)*catch_\w+\.[ch]pp$|(catch\.hpp|catch_amalgamated\.[ch]pp|doctest\.h)$)"
)
_FRAMEWORK_SYMBOL = re.compile(
    r"_ZZ?N[KVRO]*(7testing|5Catch|7doctest"
    r"|5boost(9unit_test|10test_tools|17execution_monitor|6detail|9function0))"
)


class Kind(Enum):
    ABR = "ABR"
    ABW = "ABW"
    FMR = "FMR"
    FMW = "FMW"
    UAR = "UAR"
    UAW = "UAW"
    DFM = "DFM"
    BFM = "BFM"
    FMM = "FMM"
    PMW = "PMW"
    PMR = "PMR"
    OLP = "OLP"
    UMR = "UMR"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Kind.ABR: "heap buffer overflow",
    Kind.ABW: "heap buffer overflow",
    Kind.FMR: "use after free",
    Kind.FMW: "use after free",
    Kind.UAR: "unallocated memory",
    Kind.UAW: "unallocated memory",
    Kind.DFM: "double free",
    Kind.BFM: "bad free",
    Kind.FMM: "mismatched free",
    Kind.PMW: "protected block",
    Kind.PMR: "protected block",
    Kind.OLP: "overlapping copy",
    Kind.UMR: "uninitialised memory",
}


class Verdict(str, Enum):
    """Whether a pointer may be used. Each is equal to its name in JSON, and prints as that."""

    __str__ = str.__str__

    VALID = "valid"
    FREED = "freed"
    STALE = "stale"
    OUT_OF_BOUNDS = "out-of-bounds"
    UNALLOCATED = "unallocated"
    UNTRACKED = "untracked"
    NOT_HEAP = "not-heap"


class Doubt(Enum):
    """Why the block that a pointer was made for is not known for sure."""

    OVERWRITTEN = "history-overwritten"
    AMBIGUOUS = "ambiguous"  # the alternative has the pointer's version too
    DISTANT = "distant"  # only its version links the block to the pointer


class Frame(NamedTuple):
    function: str | None
    file: str | None
    line: int | None
    module: str | None
    pc: int
    offset: int | None = None  # the pc as the module was linked
    inlined: bool = False
    symbol: str | None = None  # the mangled name, where there is one
    # It only passes a call on: an allocator's wrapper, or code that C++ supplies implicitly.
    wrapper: bool = False
    source_copy: str | None = None  # of a `file` that is missing, from debuginfod
    interrupted: bool = False  # by a signal, whose handler is the frame before it

    @property
    def is_system(self) -> bool:
        """Whether this is code of a system library or header, rather than the user's."""
        module = sysroot.seen_by_program(self.module or "")
        if module.startswith(SYSTEM_LIBRARIES) or self.in_adi_header:
            return True
        if self.file:
            file = sysroot.seen_by_program(self.file)
            return file.startswith(_SYSTEM_HEADERS) or bool(_STANDARD_FILE.search(file))
        if _RUST_SYMBOL.match(self.symbol or ""):
            return bool(_STANDARD_RUST.match(self.function or ""))
        return bool(_STANDARD_CXX.match(self.symbol or ""))

    @property
    def is_library(self) -> bool:
        """Whether text folds it: system code, or the test framework's."""
        if self.file:
            return self.is_system or bool(_FRAMEWORK_FILE.search(self.file))
        return self.is_system or bool(_FRAMEWORK_SYMBOL.match(self.symbol or ""))

    @property
    def is_deleting_destructor(self) -> bool:
        """The compiler writes that for `delete`, to call the destructor and then the operator."""
        return not self.inlined and (self.symbol or "").endswith("D0Ev")

    @property
    def in_adi_header(self) -> bool:
        return (self.file or "").rpartition("/")[2] == "adi.h"


class Stack(NamedTuple):
    frames: tuple[Frame, ...]  # innermost first
    thread: int | None = None
    thread_name: str | None = None  # the latest that the program gave it
    started: "Stack | None" = None  # the stack, in another thread, that started this one

    @property
    def site(self) -> Frame | None:
        """The first frame outside system headers and libraries, failing that the first."""
        first = self.frames[0] if self.frames else None
        return next((frame for frame in self.frames if not frame.is_system), first)

    @property
    def caller(self) -> Frame | None:
        """If the site is a wrapper, the first frame of the user's that is not one."""
        own = (frame for frame in self.frames if not frame.is_system)
        site = next(own, None)
        return next((f for f in own if not f.wrapper), None) if site and site.wrapper else None

    @property
    def origin(self) -> Frame | None:
        """The frame that text gives as the site."""
        own = (frame for frame in self.frames if not (frame.is_library or frame.wrapper))
        return next(own, None) or self.caller or self.site

    @property
    def places(self) -> tuple[tuple[object, ...], ...]:
        """Equal for stacks that are the same in the source."""
        return tuple(
            (frame.function, frame.file, frame.line) if frame.line else (frame.module, frame.offset)
            for frame in self.frames
        )


class Successor(NamedTuple):
    """The block that `realloc` made out of another, as it was then."""

    serial: int
    address: int
    size: int


class BlockType(NamedTuple):
    name: str
    guess: bool


class Block(NamedTuple):
    serial: int
    address: int  # tagged with `version`
    size: int
    version: int
    live: bool
    family: Family
    allocated: Stack | None
    freed: Stack | None
    pool: bool = False  # of a custom allocator
    successor: Successor | None = None
    alignment: int | None = None  # that it was asked for with; known only while it is live
    type: str | None = None  # only commands that walk the heap know it
    type_guess: bool = False

    def with_type(self, found: BlockType | None) -> "Block":
        return self._replace(type=found.name, type_guess=found.guess) if found else self

    @property
    def moved_to(self) -> int | None:
        return self.successor.serial if self.successor else None

    @property
    def state(self) -> str:
        return "live" if self.live else "freed"

    @property
    def site(self) -> Frame | None:
        """Where the user's code allocated it."""
        return self.allocated.site if self.allocated else None

    @property
    def caller(self) -> Frame | None:
        return self.allocated.caller if self.allocated else None

    @property
    def origin(self) -> Frame | None:
        return self.allocated.origin if self.allocated else None

    def offset_of(self, address: int) -> int:
        """How far a heap address of any version is from the block's start."""
        return (address - self.address + MAX_HEAP) % (2 * MAX_HEAP) - MAX_HEAP


class Blame(NamedTuple):
    """The blocks that explain a pointer."""

    block: Block | None = None  # the one it was made for
    owner: Block | None = None  # another, live one that has the memory
    alternative: Block | None = None  # another that it may have been made for
    doubt: Doubt | None = None

    def threads(self, *first: Stack) -> list[Stack]:
        """For each thread of these stacks and the blocks', one of its stacks."""
        blocks = filter(None, (self.block, self.owner, self.alternative))
        stacks = (*first, *(each for block in blocks for each in (block.allocated, block.freed)))
        return list({each.thread: each for each in stacks if each and each.thread}.values())


class Line(NamedTuple):
    version: int | None  # None if the shadow does not say
    valid: int  # how many of its bytes belong to a live block


class Access(NamedTuple):
    """A read, a write, or the release of a pointer."""

    operation: Operation
    address: int
    size: int | None  # None for a release that gives none, and for a fault on a guard page
    bad: int  # the first byte that may not be accessed
    pointer_version: int | None
    memory_version: int | None
    routine: str | None = None  # the library function, deallocator or system call that did it
    system_call: bool = False
    in_padding: bool = False  # noticed later, at a free or at exit, by the bytes that it changed
    alignment: int | None = None  # that a mismatched release gave
    source: int | None = None  # of a copy that overlaps `address`

    @property
    def is_release(self) -> bool:
        return self.operation in (Operation.FREE, Operation.REALLOC)


class Use(Enum):
    """What depends on unwritten bytes."""

    BRANCH = "branch"
    ADDRESS = "address"
    JUMP = "jump"
    ARGUMENT = "argument"  # of the access's routine
    BUFFER = "buffer"  # likewise


class Unwritten(NamedTuple):
    """The rest of a UMR, whose access has the address at which the bytes were left unwritten."""

    use: Use
    loaded_from: int  # another address, if they were copied
    load: Stack | None = None  # unless the use's stack has it too
    field: str | None = None  # an expression
    is_origin_lost: bool = False  # the block has a copy, and the original is forgotten


class HeapError(NamedTuple):
    kind: Kind
    stale: bool
    access: Access
    stack: Stack
    blame: Blame
    lines: tuple[Line, ...]  # the bad byte's is in the middle
    pid: int
    tid: int
    command: tuple[str, ...]
    times: int = 1
    marked: Stack | None = None  # where the program marked the bad byte as inaccessible
    unwritten: Unwritten | None = None


class Crash(NamedTuple):
    """A process died of a signal. This is not counted as a heap error."""

    signal: int
    address: int
    stack: Stack
    pid: int
    command: tuple[str, ...]


class Holder(str, Enum):
    """What kind of place has a pointer. Each is equal to its name in JSON."""

    __str__ = str.__str__

    LOCAL = "local"
    GLOBAL = "global"
    THREAD_LOCAL = "thread-local"
    BLOCK = "block"
    MAPPING = "mapping"  # a library's thread-locals too
    REGISTER = "register"
    STACK = "stack"


class Role(str, Enum):
    """What a word is, if it is not simply the pointer that its name says. Equal to it in JSON."""

    __str__ = str.__str__

    INTERNAL = "internal"  # one of the library's own, in the named container or smart pointer
    UNUSED = "unused"  # in bytes of the named object that hold no value now
    WEAK = "weak"


class Place(NamedTuple):
    """Where a pointer is held."""

    holder: Holder
    address: int | None  # None in a register
    name: str | None = None  # an expression, or `type::field` where no path to the block is known
    register: str | None = None
    thread: int | None = None  # the debugger's number
    frame: Frame | None = None
    module: str | None = None  # of a global
    block: Block | None = None  # the live one that holds it
    leftover: bool = False  # in a register or stack slot that no variable of the user's has
    role: Role | None = None
    guess: bool = False  # the name is one

    @property
    def label(self) -> str:
        return self.name or (f"${self.register}" if self.register else f"*{self.address or 0:#x}")


class Reference(NamedTuple):
    """A pointer into the heap, and where it is held."""

    value: int
    verdict: Verdict  # VALID, FREED or STALE
    target: Block | None  # the block that it was made for, if that is remembered
    place: Place


class References(NamedTuple):
    found: tuple[Reference, ...]  # by holder, with leftovers last; a limit may have cut it
    total: int
    leftovers: int
    unreadable: int  # bytes that might have held more
    partial: bool = False  # large memory was skipped, to answer quickly

    @property
    def held(self) -> int:
        return self.total - self.leftovers


class Leak(NamedTuple):
    """Live blocks from one allocation stack that the program can no longer reach."""

    size: int  # of them all
    blocks: int
    direct: bool  # otherwise other leaked blocks point to them, and the fix is likely there
    allocated: Stack | None
    pid: int
    command: tuple[str, ...]
    serials: tuple[int, ...] = ()  # of the oldest few
    type: str | None = None  # if they all have one
    type_guess: bool = False
    held: str | None = None  # "possible" or "reachable", for blocks that pointers do lead to
    indirect_size: int = 0  # of the blocks that are lost through these
    # Numbers that an indirect leak shares with the direct ones, of its process, that lead to it.
    roots: tuple[int, ...] = ()

    @property
    def memcheck_kind(self) -> str:
        return self.held or ("definite" if self.direct else "indirect")
