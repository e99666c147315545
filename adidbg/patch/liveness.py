"""Liveness analysis: finds the registers and flags that the program may still read.

One is dead only where the decoded code overwrites it on every path before any read. No calling
convention is assumed: a caller reads everything, and so does a callee, but for what it is seen to
overwrite first.
"""

from adidbg.arch.x86_64.decode import Op
from adidbg.arch.x86_64.flow import BRANCH, CALL, INDIRECT_JUMP, JUMP, LANDING, SYSCALL
from adidbg.arch.x86_64.registers import EVERYTHING, GENERAL
from adidbg.patch.body import Body


def live_before(body: Body) -> list[int]:
    """A mask for each instruction."""
    ops = body.ops
    extra = [0] * len(ops)  # what is read there, besides the instruction's own operands
    jumps = [-1] * len(ops)
    has_indirect_jump = False
    for at in body.controls:
        flow = ops[at].flow
        if flow in (BRANCH, JUMP, CALL):
            target = -1 if flow == CALL else body.branches.get(at, -1)
            if target < 0:
                extra[at] = EVERYTHING & ~body.overwritten_by(at)
            else:
                jumps[at] = target
        elif flow not in (LANDING, SYSCALL):
            extra[at] = EVERYTHING
            has_indirect_jump |= flow == INDIRECT_JUMP
    # Labels that no jump explains may be where a handler goes on after an access has faulted.
    if not has_indirect_jump and body.has_unexplained_labels():
        for at in body.sites:
            extra[at] = EVERYTHING
    # Unoptimised code adds an index to a pointer just before the access. To blame the right block,
    # the runtime looks for that index in the registers.
    if any(op.sets_frame for op in ops[:3]):
        for at in body.sites:
            for op in ops[at - 2 : at]:
                if op.adds and op.writes & (ops[at].reads | extra[at]) & GENERAL:
                    extra[at] |= op.reads & GENERAL
    return _solve(body, extra, jumps)


def _kept(op: Op) -> int:
    """Of what is live at the next instruction, that which is live before this one."""
    return 0 if op.flow in (JUMP, CALL) else ~op.kills


def _solve(body: Body, extra: list[int], jumps: list[int]) -> list[int]:
    ops = body.ops
    live = [0] * len(ops)
    mask = EVERYTHING
    for index in range(len(ops) - 1, -1, -1):
        op = ops[index]
        mask = mask & _kept(op) | op.reads | extra[index]
        if jumps[index] >= 0:
            mask |= live[jumps[index]]
        live[index] = mask
    # That sweep had nothing yet for backward jumps. Masks only grow, so this ends in linear time.
    inner = [at for at in body.controls if jumps[at] >= 0]
    pending = [(at, live[jumps[at]]) for at in inner if live[jumps[at]] & ~live[at]]
    if not pending:
        return live
    sources: dict[int, list[int]] = {}
    for index in inner:
        sources.setdefault(jumps[index], []).append(index)
    while pending:
        index, gained = pending.pop()
        while gained := gained & ~live[index]:
            live[index] |= gained
            if index in sources:
                pending += [(source, gained) for source in sources[index]]
            if not index:
                break
            index -= 1
            gained &= _kept(ops[index])
    return live
