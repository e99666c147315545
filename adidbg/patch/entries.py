"""Instructions that leave home only because nothing else will do."""

from adidbg.abi.patch import Routine
from adidbg.arch.x86_64 import encode
from adidbg.arch.x86_64.decode import ENDS, Flow
from adidbg.arch.x86_64.encode import HOP_SIZE, JUMP_SIZE
from adidbg.patch.body import Body
from adidbg.patch.holes import Holes, reach_of
from adidbg.patch.stubs import StubWriter, TakenEntry

# clone, vfork and clone3: the child must start at an address that has unwind rules.
_CLONING_CALLS = frozenset((56, 58, 435))
_NUMBER_SETUP_LENGTH = 12


def can_displace(body: Body, at: int) -> bool:
    """Whether a call, jump or system call that is a site may be done in a stub."""
    flow = body.ops[at].flow
    if flow is Flow.SYSCALL:
        setup = body.ops[max(at - _NUMBER_SETUP_LENGTH, 0) : at]
        return not any(op.constant in _CLONING_CALLS for op in setup)
    return flow in (Flow.INDIRECT_CALL, Flow.INDIRECT_JUMP)


def take_entry(body: Body, routine: Routine, writer: StubWriter, holes: Holes) -> None:
    """Frees the function's entry for a jump, and writes the stub that still runs the original."""
    room = body.reserve_entry()
    first = body.entry
    address = body.addresses[first]
    jump = address
    if room < JUMP_SIZE:
        hole = holes.take(reach_of(address)) if room >= HOP_SIZE else None
        if hole is None:
            return
        jump = writer.piece.hops[address] = hole
    length = max(min(room, JUMP_SIZE), body.addresses[body.reserved] - address)
    taken = TakenEntry(routine, body.function.start, address, length, jump, len(writer.hot))
    writer.piece.taken.append(taken)
    for at in range(first, body.reserved):
        op, home = body.ops[at], body.addresses[at]
        if op.flow is Flow.BRANCH:
            writer.branch_out(home, encode.jcc(op.condition), body.targets[at])
        elif op.flow is Flow.JUMP:
            writer.branch_out(home, encode.JMP, body.targets[at])
        else:
            writer.displace(body, at)
        if op.flow in ENDS or op.flow >= Flow.CALL:
            return
    writer.go_home(body.addresses[body.reserved])
