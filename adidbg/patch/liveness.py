"""Liveness analysis: finds the registers and flags that the program may still read.

One is dead only where the decoded code overwrites it on every path before any read. No calling
convention is assumed: a caller reads everything, and so does a callee, but for what it is seen to
overwrite first.
"""

from adidbg.arch.x86_64.flow import BRANCH, CALL, INDIRECT_JUMP, JUMP, LANDING, SYSCALL
from adidbg.arch.x86_64.registers import EVERYTHING, GENERAL
from adidbg.patch.body import Body


def live_before(body: Body) -> list[int]:
    """A mask for each instruction."""
    ops = body.ops
    reads = [op.reads for op in ops]
    keeps = [~op.kills for op in ops]
    jumps: dict[int, int] = {}
    has_indirect_jump = False
    for at in body.controls:
        flow = ops[at].flow
        if flow is BRANCH or flow is JUMP or flow is CALL:
            target = None if flow is CALL else body.destination(at)
            if target is None:
                reads[at] |= EVERYTHING & ~body.overwritten_by(at)
            else:
                jumps[at] = target
            if flow is not BRANCH:
                keeps[at] = 0
        elif flow is not LANDING and flow is not SYSCALL:
            reads[at] = EVERYTHING
            has_indirect_jump |= flow is INDIRECT_JUMP
    # Labels that no jump explains may be where a handler goes on after an access has faulted.
    if not has_indirect_jump and body.has_unexplained_labels():
        for at in body.sites:
            reads[at] = EVERYTHING
    # Unoptimised code adds an index to a pointer just before the access. To blame the right block,
    # the runtime looks for that index in the registers.
    if any(op.sets_frame for op in ops[:3]):
        for at in body.sites:
            for op in ops[at - 2 : at]:
                if op.adds and op.writes & reads[at] & GENERAL:
                    reads[at] |= op.reads & GENERAL
    reads[-1] |= EVERYTHING & keeps[-1]
    return _solve(reads, keeps, jumps)


def _solve(reads: list[int], keeps: list[int], jumps: dict[int, int]) -> list[int]:
    live = [0] * len(reads)
    mask = 0
    for index in range(len(reads) - 1, -1, -1):
        mask = mask & keeps[index] | reads[index]
        if index in jumps:
            mask |= live[jumps[index]]
        live[index] = mask
    # That sweep had nothing yet for backward jumps. Masks only grow, so this ends in linear time.
    pending = [(at, live[to]) for at, to in jumps.items() if live[to] & ~live[at]]
    if not pending:
        return live
    sources: dict[int, list[int]] = {}
    for index, target in jumps.items():
        sources.setdefault(target, []).append(index)
    while pending:
        index, gained = pending.pop()
        while gained := gained & ~live[index]:
            live[index] |= gained
            if index in sources:
                pending += [(source, gained) for source in sources[index]]
            if not index:
                break
            index -= 1
            gained &= keeps[index]
    return live
