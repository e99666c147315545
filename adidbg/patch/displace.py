"""Instructions that leave home only because nothing else will do."""

from adidbg.abi.patch import Routine
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.encode import HOP_SIZE, JUMP_SIZE
from adidbg.arch.x86_64.flow import BRANCH, CALL, ENDS, INDIRECT_CALL, INDIRECT_JUMP, JUMP, SYSCALL
from adidbg.patch.body import Body
from adidbg.patch.islands import Holes, reach_of
from adidbg.patch.stubs import StubWriter, TakenEntry

# clone, vfork and clone3: the child must start at an address that has unwind rules.
_CLONING_CALLS = frozenset((56, 58, 435))
_NUMBER_SETUP_LENGTH = 12


def can_displace(body: Body, at: int) -> bool:
    """Whether a call, jump or system call that is a site may be done in a stub."""
    flow = body.ops[at].flow
    if flow is SYSCALL:
        setup = body.ops[max(at - _NUMBER_SETUP_LENGTH, 0) : at]
        return not any(op.constant in _CLONING_CALLS for op in setup)
    return flow in (INDIRECT_CALL, INDIRECT_JUMP)


def reserve_entry(body: Body, holes: Holes) -> int | None:
    """Frees the function's entry, and returns the place for the jump to a routine, if any."""
    room = body.reserve_entry()
    address = body.addresses[body.entry]
    if room >= JUMP_SIZE:
        return address
    return holes.take(reach_of(address)) if room >= HOP_SIZE else None


def take_entry(body: Body, routine: Routine, jump: int, writer: StubWriter) -> None:
    """Writes the stub that still runs the original function."""
    first = body.entry
    address = body.addresses[first]
    if jump != address:
        writer.piece.hops[address] = jump
    length = max(
        JUMP_SIZE if jump == address else HOP_SIZE, body.addresses[body.reserved] - address
    )
    taken = TakenEntry(routine, body.function.start, address, length, jump, len(writer.hot))
    writer.piece.taken.append(taken)
    for at in range(first, body.reserved):
        op, home = body.ops[at], body.addresses[at]
        if op.flow is BRANCH:
            writer.branch_out(home, encode.jcc(op.condition), body.targets[at])
        elif op.flow is JUMP:
            writer.branch_out(home, encode.JMP, body.targets[at])
        else:
            writer.displace(body, at)
        if op.flow in ENDS or op.flow >= CALL:
            return
    writer.go_home(body.addresses[body.reserved])
