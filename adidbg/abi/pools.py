"""Blocks of custom allocators, protected blocks, and the calls that `adi.h` makes."""

from enum import IntEnum, IntFlag
from typing import Annotated, NamedTuple

from adidbg.abi.layout import U32, U64

# Users' binaries keep the header that they were built with, so this part never changes. `adi.h`
# calls getpid with PROBE and its own protocol number as arguments. The kernel answers with a pid;
# a runtime that speaks that protocol answers with the address of
#     uintptr_t adi_request(ApiCall, uintptr_t pointer, uintptr_t size, uintptr_t version)
# which gives back the pointer for a service that it does not know.
PROBE = 0x4844_4147_4244_4441
PROTOCOL = 1
REQUEST_FUNCTION = "adi_request"


class ApiCall(IntEnum):
    MARK_MALLOC = 1
    MARK_FREE = 2  # gives the pointer as its allocator knew it
    UNVERSION = 3
    VERSION = 4
    SET_VERSION = 5
    GET_VERSION = 6
    PROTECT = 7  # `version` is a Protection; gives a Refusal, or 0
    UNPROTECT = 8  # a null pointer means every block; gives how many were protected


WRAPPER = "adi_wrapper"
STACK_ARGUMENTS = 80


class WrappedCall(NamedTuple):
    """What a debugger pushes at the entry of a pool's function, before it goes on at WRAPPER."""

    arguments: Annotated[bytes, "80s"]  # a copy of those that may be on the stack
    function: U64
    size: U64  # of the block that it returns, or 0
    pointer: U64  # the number of the register with a block that it frees, or 0


class Untagged(IntEnum):
    """Why a pool's pointers come back as they were."""

    ON_STACK = 1
    NOT_WRITABLE = 2
    NO_PROC = 3
    NO_ROOM = 4  # in the views, among the process's mappings, or for another record
    SHARED_AFTER_FORK = 5
    GUARD_ENGINE = 6
    MTE_ENGINE = 7


class Refusal(IntEnum):
    NO_BLOCK = 1
    TOO_MANY = 2
    NOT_CHECKABLE = 3  # it is untagged, or the engine cannot protect it


class PoolFlag(IntFlag):
    UNTAGGED = 1
    PARENT = 2  # other pool blocks have been cut from it


class PoolBlock(NamedTuple):
    """One of `state.Header.pool_blocks`. Version 0 is a range that matches any pointer.

    A block inside one from malloc ends with it, though its own record goes on saying live.
    """

    offset: U64
    low: U64  # state.Slot
    high: U64
    outer: U64  # the serial of the block from malloc that it is in, or 0
    held: U64  # bytes that have had no newer block, and blocks cut from it; at 0 it may be reused
    parent: U32  # index of the pool block that it was cut from, or 0
    flags: U32  # PoolFlag


class PoolRegion(NamedTuple):
    """REGION bytes of ordinary addresses, and the offsets that stand for them."""

    address: U64
    offset: U64


class Protection(IntFlag):
    WRITES = 1
    READS = 2
    ONCE = 4


MAX_PROTECTIONS = 1 << 14


class Protected(NamedTuple):
    """One of MAX_PROTECTIONS at `state.Header.protections`. It counts while that block is live."""

    offset: U64
    serial: U64
    protection: U64  # Protection, or 0


# Under the guard engine, the rest of a block's pages holds this byte.
PADDING_BYTE = 0xAD
