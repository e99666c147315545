"""Follows a faulting instruction's pointer back through the code before it, and its callers'.

A core has only the last value of each register and word, and not the path that was taken. So one
path is supposed, and the trace ends where the values that are known contradict it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from adidbg.arch.aarch64.dataflow import is_access, is_call, is_return, jump_of, operands, transfer
from adidbg.arch.aarch64.patterns import (
    address_registers,
    call_target,
    import_slot,
    signed,
    word_at,
)
from adidbg.arch.aarch64.registers import REGISTERS
from adidbg.errors import AdidbgError
from adidbg.memory_tags import Age, Fault, tag_of, untagged

_LINK, _FRAME, _SP = 30, 29, 31
_ARGUMENTS, _FIRST_PRESERVED = 8, 19
_WINDOW = 4 * 1024  # bytes of code on either side of a pc
_BLIND = 4 * 16  # and before it, if its function's start is not known
_WORDS = 1 << 64
_STEPS = 48

_Read = Callable[[int, int], bytes]
_Slot = tuple[int, int]  # a base register and an offset


class Activation(NamedTuple):
    pc: int  # of the faulting instruction, or of the call
    registers: Mapping[str, int]
    function: range | None


def _summands(word: int) -> list[int]:
    """The registers that may have the pointer, if this makes a pointer from a pointer."""
    rn, ra, rm = (word >> shift & 31 for shift in (5, 10, 16))
    if word & 0x9F80_0000 == 0x9100_0000 or word & 0xFF80_0000 == 0x9200_0000:  # add, sub, and
        return [rn]
    if word & 0x9F00_0000 == 0x8B00_0000:  # add, sub, with a register
        return [rn] if word & 0x4020_FC00 else [rn, rm]
    return [ra] if word >> 24 == 0x9B and ra != _SP else []  # madd


def _constant_step(word: int) -> tuple[int, int] | None:
    """Of a move, or a sum with an immediate: the source register, and what is added to it."""
    if word & 0xFFE0_FFE0 == 0xAA00_03E0 and word >> 16 & 31 != _SP:
        return word >> 16 & 31, 0
    if word & 0x9F80_0000 == 0x9100_0000:
        added = (word >> 10 & 0xFFF) << 12 * (word >> 22 & 1)
        return word >> 5 & 31, -added if word >> 30 & 1 else added
    return None


def _moved(word: int) -> dict[int, _Slot]:
    """Of a plain load or store of 64-bit registers: where each is in memory."""
    found = transfer(word) if is_access(word) and not word >> 26 & 1 else None
    if found is None or found[0] != 8:
        return {}
    reads, writes = operands(word)
    data = enumerate(writes or reads[1:])
    return {number: (word >> 5 & 31, found[1] + 8 * index) for index, number in data}


def _stored(word: int, slot: _Slot) -> int | None:
    """The register that it writes to the slot."""
    found = (number for number, place in _moved(word).items() if place == slot)
    return None if operands(word)[1] else next(found, None)


def _advance(word: int, number: int) -> int:
    """What a load or store adds to its base, if that is this register."""
    found = transfer(word) if is_access(word) and word >> 5 & 31 == number else None
    return found[2] if found else 0


def _sets(word: int, number: int) -> bool:
    if is_call(word):
        return number < _FIRST_PRESERVED or number == _LINK
    if number == _SP and word & 0xBF80_0000 != 0x9100_0000:  # there it is the zero register
        return False
    return number in operands(word)[1]


class _Path:
    """A way to an activation's pc. `at` counts instructions back from there."""

    def __init__(self, read: _Read, activation: Activation) -> None:
        self._read = read
        pc, self._registers, function = activation
        known = function or range(pc - _BLIND, pc + 4)
        span = range(max(known.start, pc - _WINDOW), min(known.stop, pc + _WINDOW), 4)
        self._code = {at: word_at(read, at) for at in span}
        self._jumps = {at: jump for at, word in self._code.items() if (jump := jump_of(word, at))}
        self._addresses = [pc]
        while before := self._predecessor(self._addresses[-1]):
            self._addresses.append(before)
        self.words = [self._code[address] for address in self._addresses]
        self.is_from_entry = function is not None and self._addresses[-1] == function.start

    def _sources(self, address: int) -> list[int]:
        return [at for at, (to, _) in self._jumps.items() if to == address]

    def _predecessor(self, address: int) -> int | None:
        before = address - 4
        if before not in self._code:
            return None
        target, falls_through = self._jumps.get(before, (None, not is_return(self._code[before])))
        if falls_through:
            return before
        forward = (at for at in self._sources(address) if at < address)
        enters_loop = target is not None and any(at >= target for at in self._sources(address))
        return next(forward, before if enters_loop else None)

    def _back(self, at: int) -> Iterator[tuple[int, int]]:
        return enumerate(self.words[at + 1 :], at + 1)

    def setter(self, number: int, at: int) -> int | None:
        return next((each for each, word in self._back(at) if _sets(word, number)), None)

    def storer(self, slot: _Slot, at: int) -> tuple[int, int] | None:
        """The register that was last written to it, and where."""
        for each, word in self._back(at):
            if _sets(word, slot[0]) or _advance(word, slot[0]):
                break
            if (number := _stored(word, slot)) is not None:
                return number, each
        return None

    def has_call(self, last: int, first: int | None) -> bool:
        return any(map(is_call, self.words[last + 1 : first]))

    def has_join(self, last: int, first: int | None) -> bool:
        """Whether the later instruction can be reached by another way than through the earlier."""
        between = self._addresses[last : first and first + 1]
        return any(set(self._sources(each)) - set(between[1:]) for each in between[:-1])

    def is_advanced(self, place: int | _Slot, last: int, first: int | None) -> bool:
        """Whether a loop that was entered between the two adds to the register or slot."""
        entered = self._addresses[last:first]
        loops = ((head, at) for head in entered for at in self._sources(head) if at >= head)
        for address in {each for head, at in loops for each in range(head, at + 4, 4)}:
            word = self._code[address]
            if isinstance(place, int):
                if _advance(word, place) or (_sets(word, place) and _summands(word)):
                    return True
            elif (number := _stored(word, place)) is not None:
                earlier = (self._code.get(address - back, 0) for back in range(4, _BLIND, 4))
                if _summands(next((each for each in earlier if _sets(each, number)), 0)):
                    return True
        return False

    def value(self, number: int, at: int, depth: int = 4) -> int | None:
        """Before an instruction, supposing that memory has not changed since."""
        since, now = self.words[1 : at + 1], self._registers.get(REGISTERS[number])
        if now is not None and not any(_sets(word, number) for word in since):
            return (now - sum(_advance(word, number) for word in since)) % _WORDS
        if not depth or (setter := self.setter(number, at)) is None:
            return None
        word = self.words[setter]
        if word & 0x9F00_0000 == 0x9000_0000:  # adrp
            return (self._addresses[setter] >> 12) + (
                signed(word, 5, 19) << 2 | word >> 29 & 3
            ) << 12
        if (step := _constant_step(word)) and (source := self.value(step[0], setter, depth - 1)):
            return (source + step[1]) % _WORDS
        slot = _moved(word).get(number)
        if slot and (base := self.value(slot[0], setter, depth - 1)):
            with suppress(AdidbgError):
                return int.from_bytes(self._read(untagged(base + slot[1]), 8), "little")
        return None


class _Step(NamedTuple):
    """A register that had the pointer, or what that was made from, before an instruction."""

    number: int
    at: int
    value: int


class _Trace:
    def __init__(self, read: _Read, stack: Sequence[Activation]) -> None:
        self._read, self._stack = read, iter(stack)
        self._activation = next(self._stack)
        self._path = _Path(read, self._activation)
        self.values: list[int] = []
        self.age = Age.COMPUTED  # of the last of them
        self._is_supposed = False  # paths have joined since a value last bore this one out

    def follow(self, step: _Step | None) -> None:
        for _ in range(_STEPS):
            known = self._path.value(step.number, step.at) if step else None
            if step is None or known not in (None, step.value):
                return
            self._is_supposed &= known is None
            if step.value not in self.values[-1:]:
                self.values.append(step.value)
            step = self._source(*step)

    def _is_kept(self, place: int | _Slot, last: int, first: int | None) -> bool:
        """Whether the pointer stayed there, as it was, between two instructions."""
        if self._path.is_advanced(place, last, first):
            self.age = Age.ADVANCED
            return False
        self._is_supposed |= self._path.has_join(last, first)
        if self._path.has_call(last, first):
            self.age = Age.OLD
        return True

    def _source(self, number: int, at: int, value: int) -> _Step | None:
        path = self._path
        setter = path.setter(number, at)
        if not self._is_kept(number, at, setter):
            return None
        value -= sum(_advance(word, number) for word in path.words[at + 1 : setter])
        if setter is None:
            return self._argument(number, value)
        word = path.words[setter]
        if is_access(word):
            return self._loaded(_moved(word).get(number), setter, value)
        step = _constant_step(word)
        if (step and step[1]) or (_summands(word) and not step):
            self.age = Age.COMPUTED
        if step:
            is_sure = not step[1] or path.value(step[0], setter) or not self._is_supposed
            return _Step(step[0], setter, value - step[1]) if is_sure else None
        return self._summand(word, setter, value)

    def _loaded(self, slot: _Slot | None, at: int, value: int) -> _Step | None:
        self.age = max(self.age, Age.STORED)
        if slot is None or slot[0] not in (_SP, _FRAME):
            return None
        number, storer = self._path.storer(slot, at) or (_SP, None)
        if not self._is_kept(slot, at, storer) or storer is None or number == _SP:
            return None
        if self.age is Age.STORED:  # it is no older than what was stored
            self.age = Age.COMPUTED
        return _Step(number, storer, value)

    def _summand(self, word: int, setter: int, result: int) -> _Step | None:
        path = self._path
        for number in _summands(word):
            value = path.value(number, setter)
            if value is not None and tag_of(value) == tag_of(result):
                others = [path.value(each, setter) for each in _summands(word) if each != number]
                is_proven = [(result - value) % _WORDS] == others
                if is_proven or not self._is_supposed:
                    return _Step(number, setter, value)
        return None

    def _argument(self, number: int, value: int) -> _Step | None:
        callee, caller = self._activation.function, next(self._stack, None)
        if not (callee and caller and self._path.is_from_entry and number < _ARGUMENTS):
            return None
        # After a tail call, the caller's arguments were another function's.
        target = call_target(self._read, caller.pc)
        if target is None or (target != callee.start and not import_slot(self._read, target)):
            return None
        self._activation, self._path = caller, _Path(self._read, caller)
        return _Step(number, 0, value)


def trace_fault(read: _Read, stack: Sequence[Activation], pointer: int) -> Fault:
    """`stack` has the innermost first. Code that is missing ends the trace."""
    trace = None
    with suppress(AdidbgError):
        pc, registers, _ = stack[0]
        for name in address_registers(read, pc):
            if trace is None and tag_of(registers[name]) == tag_of(pointer):
                trace = _Trace(read, stack)
                trace.follow(_Step(REGISTERS.index(name), 0, registers[name]))
    return Fault(pointer, trace.values, trace.age) if trace else Fault(pointer, ())
