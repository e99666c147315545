"""Which registers and flags hold something that the program may still use."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from adidbg.arch.x86_64.decode import Listing, Op
from adidbg.arch.x86_64.flow import (
    BRANCH,
    CALL,
    ENDS,
    FIXED,
    INDIRECT_CALL,
    INDIRECT_JUMP,
    INVALID,
    JUMP,
    RETURN,
    SYSCALL,
    TRAP,
)
from adidbg.arch.x86_64.registers import EVERYTHING, FLAGS, GENERAL, R10, R11, mask_of
from adidbg.patch.body import Body

# Any other register may carry an argument or a result in some calling convention, so it is taken
# to be live wherever control leaves a function.
SPARE = mask_of(R10, R11)
NEGOTIABLE = SPARE | FLAGS
_ALWAYS = GENERAL & ~SPARE
_STATIC_CHAIN = mask_of(R10)
_SETUP_LENGTH = 8  # instructions before an indirect jump that may set up its hidden arguments


class Callee(NamedTuple):
    """What a call does with the NEGOTIABLE registers."""

    takes: int
    clobbers: bool  # it makes an ABI call itself, so that nothing survives but what it takes


ABI_CALLEE = Callee(0, clobbers=True)


class Convention(NamedTuple):
    """What holds for a function and its fellows: the parts that it shares a frame with."""

    kept: int  # the NEGOTIABLE registers that callers may rely on after it returns
    mentioned: int  # the SPARE registers that it uses
    red_zone_free: bool
    fellows: tuple[int, ...]  # by index
    callees: Mapping[int, Callee]  # by address; tail calls too, and not those that are unknown
    rejoins: frozenset[int]  # the addresses in its fellows that they jump to


def live_before(parts: Sequence[Body], pointed: Iterable[int], convention: Convention) -> list[int]:
    """A mask for each instruction of parts[0], and more after them.

    `parts` are a function alone or with all of its fellows, and `pointed` the addresses in them
    that an indirect jump may lead to.
    """
    ops, targets, index_of, controls = _join(parts)
    count = len(ops)
    reads = [op.reads for op in ops]
    keeps = [~op.kills for op in ops]
    jumps: dict[int, int] = {}
    cases = [index_of[address] for address in pointed if address in index_of]
    leaving = _ALWAYS | convention.kept
    rejoining = leaving | convention.mentioned | FLAGS
    for callee in convention.callees.values():
        rejoining |= callee.takes

    for index in controls:
        op = ops[index]
        flow = op.flow
        target = None if op.rip_field else targets.get(index)
        if flow in ENDS:
            keeps[index] = 0
        if flow is CALL or flow is INDIRECT_CALL:
            taken, killed = _call_effects(op, target, convention)
            reads[index] |= taken
            keeps[index] &= ~killed
        elif flow is RETURN or flow is TRAP:
            reads[index] |= leaving
        elif flow is INDIRECT_JUMP:
            jumps[index] = count
            reads[index] |= leaving | _hidden_arguments(ops, index, bool(cases), convention)
            if len(parts) <= len(convention.fellows):  # a table may lead into a fellow
                reads[index] |= rejoining & GENERAL
        elif flow is FIXED or flow is INVALID:
            reads[index] = EVERYTHING
        elif target in index_of:
            jumps[index] = index_of[target]
        elif target in convention.rejoins:
            reads[index] |= rejoining
        elif target is not None:
            reads[index] |= leaving | _call_effects(op, target, convention)[0]

    last = -1
    for part in parts:
        last += len(part.ops)
        if ops[last].flow not in (CALL, INDIRECT_CALL):  # those do not return
            reads[last] |= EVERYTHING & keeps[last]
        keeps[last] = 0
    return _solve(reads, keeps, jumps, cases)


def inputs(listing: Listing) -> int:
    """The NEGOTIABLE registers that a function reads before it sets them or calls anything."""
    addresses, ops, targets = listing
    index_of = dict(zip(addresses, range(len(ops)), strict=False))
    reads = [0 if op.flow is SYSCALL else op.reads for op in ops]
    keeps = [0 if op.flow in ENDS or op.flow >= CALL else ~op.writes for op in ops]
    jumps = {
        index: index_of[target]
        for index, target in targets.items()
        if ops[index].flow in (BRANCH, JUMP) and target in index_of
    }
    return _solve(reads, keeps, jumps, [])[0] & NEGOTIABLE


def _join(parts: Sequence[Body]) -> tuple[list[Op], dict[int, int], dict[int, int], list[int]]:
    main, *fellows = parts
    if not fellows:
        return main.ops, main.targets, main.index_of, main.controls
    ops, controls = main.ops.copy(), main.controls.copy()
    targets, index_of = main.targets.copy(), main.index_of.copy()
    for part in fellows:
        first = len(ops)
        ops += part.ops
        controls += [first + index for index in part.controls]
        targets |= {first + index: target for index, target in part.targets.items()}
        index_of.update(zip(part.addresses, range(first, len(ops)), strict=False))
    return ops, targets, index_of, controls


def _call_effects(op: Op, target: int | None, convention: Convention) -> tuple[int, int]:
    """What a call reads, and what it surely destroys."""
    if target is None:
        chain = 0 if op.rip_field else convention.mentioned & _STATIC_CHAIN
        return _ALWAYS | chain, 0 if op.preserving_call else NEGOTIABLE
    callee = convention.callees.get(target)
    if callee is None:
        return EVERYTHING, 0
    if callee.clobbers:
        return _ALWAYS | callee.takes, NEGOTIABLE
    return _ALWAYS | callee.takes | convention.mentioned, 0


def _hidden_arguments(ops: list[Op], jump: int, has_cases: bool, convention: Convention) -> int:
    if not has_cases:
        return convention.mentioned
    written = 0
    for op in ops[max(jump - _SETUP_LENGTH, 0) : jump]:
        written |= op.writes
    return written & SPARE


def _solve(
    reads: list[int], keeps: list[int], jumps: dict[int, int], cases: list[int]
) -> list[int]:
    """Index len(reads) stands for wherever an indirect jump leads."""
    count = len(reads)
    live = [0] * (count + 1)
    mask = 0
    for index in range(count - 1, -1, -1):
        mask = mask & keeps[index] | reads[index]
        if index in jumps:
            mask |= live[jumps[index]]
        live[index] = mask
    for index in cases:
        live[count] |= live[index]
    # That sweep had nothing yet for backward jumps. Masks only grow, so this ends in linear time.
    pending = [(at, live[to]) for at, to in jumps.items() if live[to] & ~live[at]]
    if not pending:
        return live
    sources: dict[int, list[int]] = {index: [count] for index in cases}
    for index, target in jumps.items():
        sources.setdefault(target, []).append(index)
    while pending:
        index, gained = pending.pop()
        while gained := gained & ~live[index]:
            live[index] |= gained
            if index in sources:
                pending += [(source, gained) for source in sources[index]]
            if not 0 < index < count:
                break
            index -= 1
            gained &= keeps[index]
    return live
