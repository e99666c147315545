"""Tells whether a local still exists: its function has not returned, nor its block been left."""

from contextlib import closing, suppress
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple

from adidbg import arch
from adidbg.catch.catchpoint import Scope
from adidbg.elf.dwarf.locations import FrameContext
from adidbg.errors import AdidbgError
from adidbg.target import read_word

_LARGEST_STACK = 1 << 28
_MOST_RETURNS = 16
_RETURNED = "its function has returned"


class _Owner(NamedTuple):
    """The frame whose part of the stack has an address."""

    pc: int
    is_innermost: bool
    registers: dict[str, int]
    cfa: int


def _owner(scope: Scope, thread: int, address: int) -> _Owner | None:
    with closing(scope.host.frames(thread)) as frames, suppress(AdidbgError):
        for level, (frame, caller) in enumerate(pairwise(frames)):
            registers = {name: frame.register(name) for name in (arch.SP, arch.FP)}
            if not 0 <= address - (registers[arch.SP] - arch.RED_ZONE) < _LARGEST_STACK:
                break
            if address < (cfa := caller.register(arch.SP)):
                return _Owner(scope.original(frame.pc), not level, registers, cfa)
    return None


class Lifetime(NamedTuple):
    address: int
    thread: int
    cfa: int
    returns: dict[int, int]  # the return addresses of its call and of outer ones, by their places
    code: list[range]  # of its block; empty without debug information

    def why_over(self, scope: Scope, thread: int, *, exact: bool) -> str | None:
        """When `thread` has just run an instruction or a call. `exact` takes a walk of its stack.

        Other threads may be running, so for one of their locals only memory can be read.
        """
        if self.thread not in scope.host.threads():
            return _RETURNED
        if any(read_word(scope.host, at) != word for at, word in self.returns.items()):
            return _RETURNED
        if thread != self.thread:
            return None
        if 0 <= scope.control.register(thread, arch.SP) - self.cfa < _LARGEST_STACK:
            return _RETURNED
        if not (exact and (owner := _owner(scope, thread, self.address))):
            return None
        if owner.cfa != self.cfa:
            return _RETURNED
        if self.code and not any(owner.pc - 1 in each for each in self.code):
            return "it has gone out of scope"
        return None


def _code_of(scope: Scope, owner: _Owner, address: int) -> list[range]:
    module = scope.module_at(owner.pc)
    variables = scope.find_resolver().variables(module) if module else None
    if module is None or variables is None:
        return []
    bias = module.info.bias
    machine = FrameContext(owner.pc - bias - (not owner.is_innermost), owner.registers, owner.cfa)
    ranges = variables.scope_of(machine, address) or ()
    return [range(start + bias, end + bias) for start, end in ranges]


def _returns(scope: Scope, thread: int, cfa: int) -> dict[int, int]:
    found = {}
    with closing(scope.host.frames(thread)) as frames, suppress(AdidbgError):
        calls = dropwhile(lambda call: call[1].register(arch.SP) != cfa, pairwise(frames))
        for callee, frame in islice(calls, _MOST_RETURNS):
            if arch.LINK_REGISTER is None:
                place = frame.register(arch.SP) - arch.WORD_SIZE
                found[place] = read_word(scope.host, place)
                continue
            # It is in the callee's frame record, if that has made one, and may be signed.
            place = callee.register(arch.FP) + arch.WORD_SIZE
            word = read_word(scope.host, place)
            if not (word ^ frame.pc) % (1 << min(arch.linux.ADDRESS_WIDTHS)):
                found[place] = word
    return found


def lifetime_of(scope: Scope, address: int) -> Lifetime | None:
    """None unless the address is in a frame."""
    for thread in scope.host.threads():
        if owner := _owner(scope, thread, address):
            returns = _returns(scope, thread, owner.cfa)
            return Lifetime(address, thread, owner.cfa, returns, _code_of(scope, owner, address))
    return None
