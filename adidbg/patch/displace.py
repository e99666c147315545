"""Relocates into stubs: intercepted entries, and calls with no room for a jump before them."""

from typing import Final

from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import JUMP_SIZE, SHORT_JUMP_SIZE
from adidbg.arch.x86_64.flow import BRANCH, CALL, ENDS, INDIRECT_CALL, INDIRECT_JUMP, JUMP, SYSCALL
from adidbg.patch.body import Body
from adidbg.patch.islands import Islands, reach_of
from adidbg.patch.stubs import StubWriter

# clone, vfork and clone3: the child must start at an address that has unwind rules.
_CLONING_CALLS: Final = frozenset((56, 58, 435))
_NUMBER_SETUP_LENGTH: Final = 12


def can_displace(body: Body, at: int) -> bool:
    """Whether a call, jump or system call that is a site may be done in a stub."""
    flow = body.ops[at].flow
    if flow == SYSCALL:
        setup = body.ops[max(at - _NUMBER_SETUP_LENGTH, 0) : at]
        return not any(op.constant in _CLONING_CALLS for op in setup)
    return flow in (INDIRECT_CALL, INDIRECT_JUMP)


def reserve_entry(body: Body, islands: Islands) -> int | None:
    """Frees the function's entry, and returns the place for the jump to an interceptor."""
    room = body.reserve_entry()
    address = body.addresses[body.entry]
    if room >= JUMP_SIZE:
        return address
    return islands.take(reach_of(address)) if room >= SHORT_JUMP_SIZE else None


def intercept_entry(body: Body, jump: int, writer: StubWriter) -> None:
    """Writes the stub that still runs the original function."""
    first = body.entry
    address = body.addresses[first]
    if jump != address:
        writer.piece.short_jumps[address] = jump
    length = max(
        JUMP_SIZE if jump == address else SHORT_JUMP_SIZE, body.addresses[body.reserved] - address
    )
    writer.piece.intercepted.append(
        (body.context.interceptor, body.start, address, length, jump, len(writer.hot))
    )
    for at in range(first, body.reserved):
        op, original = body.ops[at], body.addresses[at]
        if op.flow == BRANCH:
            writer.branch_out(original, encode.jcc(op.condition), body.targets[at])
        elif op.flow == JUMP:
            writer.branch_out(original, encode.JMP, body.targets[at])
        else:
            writer.displace(body, at)
        if op.flow in ENDS or op.flow >= CALL:
            return
    writer.jump_back(body.addresses[body.reserved])
