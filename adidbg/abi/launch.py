"""How adidbg configures the runtime, and how the runtime asks it for help."""

from adidbg.abi.layout import U32, U64
from adidbg.lean import Annotated, IntEnum, IntFlag, NamedTuple

# A program is checked when LD_AUDIT names the runtime and this variable holds, in hexadecimal,
# Settings followed by four NUL-terminated strings: the run directory, the cache prefix, the globs
# of --only, and those of programs to execute unchecked. Each glob is ended by a newline, and one of
# the last starts with SKIP_BY_PATH or SKIP_BY_ARGUMENT.
#
# The runtime looks for a file's patch at the cache prefix plus "DEV-INODE-SIZE-CTIME_NS", each in
# lower-case hexadecimal. Then it tries the same name with patch.LAZY_SUFFIX. With an empty prefix,
# or without a valid patch there, it asks adidbg.
SETTINGS_VARIABLE = "ADIDBG_SETTINGS"
# Under OptionFlag.UNATTENDED it first tries the run directory, a slash and this prefix.
FOLDER_PATCHES = "patches/"
ONLY_LIMIT = 4000  # bytes of globs
SKIP_BY_PATH = 0x70
SKIP_BY_ARGUMENT = 0x61
HAS_FILL = 0x100  # plus the byte
MAX_FRAMES = 64  # in a stack
# As only_pid, from a debugger that does not know the pid yet: whichever process reads it first.
FIRST_PROCESS = 0xFFFF_FFFE


class OptionFlag(IntFlag):
    DEBUGGER = 1  # call the debugger's hooks, and leave fatal signals to it
    WRITES_ONLY = 2
    HIDDEN = 4  # the runtime put its variables back at an exec, so the program must not see them
    LAZY = 8  # there is a queue
    GS = 0x10  # checks find their table through gs
    AWAIT_REPORTS = 0x20  # see spool.Handshake
    ATTACHED = 0x40  # a program that this one executes is not checked, as nobody could detach it
    NO_ANNOTATIONS = 0x80
    ZEROFILL = 0x100
    UNATTENDED = 0x200  # no adidbg listens
    LEAKS = 0x400  # ask for a search at exit
    HEADLESS = 0x800  # a debugger with no user writes the edits, and wants no other hook
    GUARD = 0x1000
    GUARD_BEFORE = 0x2000
    MTE = 0x4000  # the processor validates accesses, by its memory tags
    UNINIT = 0x8000  # keep marks of unwritten bytes, at the base of gs
    EMULATED = 0x1_0000  # by qemu-user
    ASK_ON_ERROR = 0x10_0000  # ask for an Action after each new error


class Settings(NamedTuple):
    options: U32  # OptionFlag
    only_pid: U32  # if not 0, no other process is checked
    uid: U32  # of the adidbg that listens
    frames: U32 = 0  # kept per allocation and free, up to MAX_FRAMES
    history: U64 = 0  # earlier blocks remembered per slot, 1 to 15; 0 lets the runtime choose
    quarantine: U64 = 0  # bytes of slots that are held back after using up their versions
    seed: U64 = 0
    socket: Annotated[bytes, "24s"] = b""  # name of an abstract SOCK_SEQPACKET socket, all 24 bytes
    token: Annotated[bytes, "16s"] = b""  # any local user can connect, so requests carry a secret
    launched_pid: U32 = 0  # if not 0, this process's status is the run's: see spool.Handshake
    error_status: U32 = 0  # for Action.EXIT
    malloc_fill: U32 = 0  # 0 or HAS_FILL
    free_fill: U32 = 0


class Ask(IntEnum):
    # The payload is the file's path, and a descriptor of it is attached. The answer is one byte,
    # with a descriptor of the patch attached if there is one.
    PATCH = 1
    # The payload is journal records that the process could not append itself. The answer is one
    # byte, sent once they are stored, which is 0 unless they could not be.
    APPEND = 2
    # No payload. The answer is one byte, with a descriptor of the spool attached.
    SPOOL = 3
    QUEUE = 4  # likewise, of the queue
    LAZY_PATCH = 5  # as PATCH, from a process that has the queue and so can take a lazy patch
    # The process has taken a lazy patch from the cache. A descriptor of the module's file is
    # attached, in case it is replaced before an increment is needed. The payload is the identity
    # that the file had. There is no answer.
    KEEP = 6
    # The thread, which the payload gives as a U32, is about to execute a static program. The answer
    # is one byte, sent once adidbg traces it and so can put the runtime in.
    FOLLOW = 8
    # The payload is a Query, about an error that the journal has. The answer is an Action.
    ACTION = 16
    # The payload is an ExitState, with a descriptor of the process's memory if it could open one.
    # The answer is one byte, sent once the outcome is in the journal.
    LEAKS = 24
    # The payload is an uninit.Question, with a descriptor of the process's memory. The answer is an
    # uninit.Answer.
    LOOK_AHEAD = 32
    FIELD_NAME = 33  # likewise, with an uninit.NameQuestion, and its text as the answer


class ExitState(NamedTuple):
    """A process is about to exit, or has asked for a search, and its threads wait."""

    threads: U64  # the address of the first StoppedThread
    own: U64  # that of the exiting thread's, or 0
    inherited: U64  # blocks up to this serial number came from the parent, by a fork
    pid: U32
    all_stopped: U32
    totals: U64 = 0  # if it has asked, where the LeakTotals go
    only_counts: U64 = 0  # it wants nothing reported
    maps: U64 = 0  # one more than its descriptor of /proc/self/maps, which an emulator makes up


class LeakTotals(NamedTuple):
    """Bytes and then blocks, each in the order of Valgrind's COUNT_LEAKS."""

    lost: U64
    possible: U64
    reachable: U64
    suppressed: U64
    lost_blocks: U64
    possible_blocks: U64
    reachable_blocks: U64
    suppressed_blocks: U64


class StoppedThread(NamedTuple):
    next: U64
    pc: U64
    serial: U64  # in the allocator, the thread's newest block, which may have no pointer yet
    registers: Annotated[bytes, "256s"]  # a U64 each, in the order of their encoding, then zeros


class Query(NamedTuple):
    image: U64
    error: U32  # its index
    tid: U32


class Action(IntEnum):
    GO_ON = 0
    ASK_NO_MORE = 1
    ABORT = 2
    DEBUG = 3  # a debugger has attached, so call its hook
    EXIT = 4


class Request(NamedTuple):
    """Starts the one message of a connection; the payload follows."""

    token: Annotated[bytes, "16s"]
    ask: U32
    pid: U32
