"""The kinds of control flow that an instruction can have.

They are plain numbers, which compiled code compares without looking anything up.
"""

from typing import Final

Flow = int

NEXT: Final = 0
LANDING: Final = 1  # endbr64
BRANCH: Final = 2
JUMP: Final = 3
INDIRECT_JUMP: Final = 4
RETURN: Final = 5
# Those from here on work only at their own address.
CALL: Final = 6
INDIRECT_CALL: Final = 7
SYSCALL: Final = 8
FIXED: Final = 9  # int3, xbegin, loop and the like; some have a target
TRAP: Final = 10
INVALID: Final = 11

ENDS: Final = frozenset((JUMP, INDIRECT_JUMP, RETURN, TRAP))
