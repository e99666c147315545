"""The kinds of control flow that an instruction can have."""

from enum import IntEnum


class Flow(IntEnum):
    """Those from CALL on work only at their own address."""

    NEXT = 0
    LANDING = 1  # endbr64
    BRANCH = 2
    JUMP = 3
    INDIRECT_JUMP = 4
    RETURN = 5
    CALL = 6
    INDIRECT_CALL = 7
    SYSCALL = 8
    FIXED = 9  # int3, xbegin, loop and the like; some have a target
    TRAP = 10
    INVALID = 11


# Finding a member in its class costs more than a function call, and the passes do little else.
NEXT, LANDING, BRANCH, JUMP, INDIRECT_JUMP, RETURN = (flow for flow in Flow if flow < Flow.CALL)
CALL, INDIRECT_CALL, SYSCALL, FIXED, TRAP, INVALID = (flow for flow in Flow if flow >= Flow.CALL)

ENDS = frozenset((JUMP, INDIRECT_JUMP, RETURN, TRAP))
