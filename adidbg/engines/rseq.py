"""Recognises restartable sequences (rseq), which the kernel aborts at every single step."""

import struct
from dataclasses import dataclass

from adidbg.engines.code import Code
from adidbg.errors import MissingMemory
from adidbg.target import Target

_DESCRIPTOR = struct.Struct("<IIQQQ")  # the kernel's struct rseq_cs, aligned to its size
_KNOWN_FLAGS = 0b111
_SIGNATURE = (0x53053053).to_bytes(4, "little")  # glibc's RSEQ_SIG, just before an abort handler
_LONGEST_PREAMBLE = 256  # from the store of a descriptor to the start of its critical section
_LONGEST_SECTION = 1 << 16


@dataclass(frozen=True)
class RestartableSequence:
    code: range  # from the store of its descriptor to just after its commit
    exits: frozenset[int]
    returns: bool  # it may also be left by a `ret` or an indirect jump


def sequence_entered(
    target: Target, code: Code, pc: int, stored: int
) -> RestartableSequence | None:
    """The sequence that the instruction at `pc` enters, if the word that it stores describes one.

    The section `__rseq_cs` is only a convention, and generated code has none.
    """
    if not stored or stored % _DESCRIPTOR.size:
        return None
    try:
        version, flags, start, length, abort = _DESCRIPTOR.unpack(
            target.read(stored, _DESCRIPTOR.size)
        )
    except MissingMemory:
        return None
    section = range(start, start + length)
    if version or flags & ~_KNOWN_FLAGS or not 0 < length <= _LONGEST_SECTION or abort in section:
        return None
    if not start - _LONGEST_PREAMBLE <= pc < section.stop:
        return None
    # A program's own structure may have passed so far, and a breakpoint would then damage its data.
    if not _follows_signature(target, abort):
        return None
    return _explore(code, range(min(pc, start), section.stop), pc, abort)


def _follows_signature(target: Target, address: int) -> bool:
    try:
        return target.read(address - len(_SIGNATURE), len(_SIGNATURE)) == _SIGNATURE
    except MissingMemory:
        return False


def _explore(code: Code, span: range, entry: int, abort: int) -> RestartableSequence:
    exits = {abort} - {entry}
    returns = False
    visited: set[int] = set()
    waiting = [entry]
    while waiting:
        pc = waiting.pop()
        if pc not in span:
            exits.add(pc)
        elif pc not in visited and (instruction := code.at(pc)):
            visited.add(pc)
            waiting += instruction.successors
            returns |= not instruction.successors
    return RestartableSequence(span, frozenset(exits), returns)
