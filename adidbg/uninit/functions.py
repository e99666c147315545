"""Stands in for the allocator and the string functions during a look-ahead."""

from collections.abc import Callable

from adidbg.abi.patch import Interceptor
from adidbg.abi.uninit import Use
from adidbg.arch import WORD_SIZE
from adidbg.arch.x86_64.emulator.execution import ARGUMENTS
from adidbg.arch.x86_64.emulator.lanes import Stop, Value, known, lift, low
from adidbg.arch.x86_64.emulator.machine import Machine
from adidbg.uninit.code import Intercepted

_LONGEST = 4096
_ALLOCATORS = (Interceptor.MALLOC, Interceptor.NEW, Interceptor.NEW_ARRAY)
_WITH_TWO_ARGUMENTS = (Interceptor.CALLOC, Interceptor.REALLOC)
_DEALLOCATORS = (Interceptor.FREE, *(each for each in Interceptor if "DELETE" in each.name))


class _Call:
    def __init__(self, machine: Machine, name: str) -> None:
        self._machine = machine
        self._name = name

    def argument(self, index: int) -> int:
        return known(self._machine.register(ARGUMENTS[index]), Use.ARGUMENT, WORD_SIZE)

    def copy(self) -> int:
        target, source, size = map(self.argument, range(3))
        self._move(target, source, size)
        return target + size * (self._name == "mempcpy")

    def fill(self) -> int:
        target, size, byte = self.argument(0), self._bounded(self.argument(2)), self._character()
        for at in range(size):
            self._machine.store(target + at, 1, byte)
        return target

    def measure(self) -> int:
        return self._length(self.argument(0), self.argument(1) if "n" in self._name[:4] else -1)

    def find(self) -> int:
        start, wanted = self.argument(0), self._character()
        is_text = self._name != "memchr"
        limit = -1 if is_text else self.argument(2)
        length = self._length(start, limit, wanted, 0 if is_text else wanted)
        if length == limit:
            return 0
        found = lift(int.__eq__, self._machine.load(start + length, 1), wanted)
        return start + length if self._name == "strchrnul" or known(found, Use.BUFFER) else 0

    def copy_text(self) -> int:
        target, source = self.argument(0), self.argument(1)
        length = self._length(source, -1)
        self._move(target, source, length + 1)
        return target + length * (self._name == "stpcpy")

    def compare(self) -> Value:
        first, second, load = self.argument(0), self.argument(1), self._machine.load
        for at in range(_LONGEST if self._name == "strcmp" else self._bounded(self.argument(2))):
            left, right = load(first + at, 1), load(second + at, 1)
            if known(lift(int.__ne__, left, right), Use.BUFFER, at + 1):
                return lift(int.__sub__, left, right)
            if self._name.startswith("str") and not known(lift(bool, left), Use.BUFFER, at + 1):
                return 0
        if self._name == "strcmp":
            raise Stop(self._name)
        return 0

    def _character(self) -> Value:
        return low(self._machine.register(ARGUMENTS[1]), 1)

    def _bounded(self, size: int) -> int:
        if size > _LONGEST:
            raise Stop(self._name)
        self._machine.steps += size // 16
        return size

    def _length(self, start: int, limit: int, *ends: Value) -> int:
        length = 0
        while length != limit:
            byte = self._machine.load(start + length, 1)
            stops = lift(lambda value, *others: value in others, byte, *(ends or (0,)))
            if known(stops, Use.BUFFER, length + 1):
                break
            length += 1
            if length > _LONGEST:
                raise Stop(self._name)
        return self._bounded(length)

    def _move(self, target: int, source: int, size: int) -> None:
        machine = self._machine
        parts = [(at, min(64, size - at)) for at in range(0, self._bounded(size), 64)]
        values = [machine.load(source + at, part) for at, part in parts]
        for (at, part), value in zip(parts, values, strict=True):
            machine.store(target + at, part, value)


_STRING_FUNCTIONS: dict[str, Callable[[_Call], Value]] = {
    name: method
    for names, method in (
        ("memcpy memmove mempcpy", _Call.copy),
        ("memset", _Call.fill),
        ("strlen strnlen", _Call.measure),
        ("strchr index strchrnul memchr", _Call.find),
        ("strcpy stpcpy", _Call.copy_text),
        ("strcmp strncmp memcmp bcmp memcmpeq", _Call.compare),
    )
    for name in names.split()
}


def call(machine: Machine, function: Intercepted) -> Value:
    """Does what the function would, and returns its result."""
    interceptor, made = function.interceptor, _Call(machine, function.name)
    is_allocator = interceptor in (*_ALLOCATORS, *_DEALLOCATORS, *_WITH_TWO_ARGUMENTS)
    if interceptor is None or not (is_allocator or interceptor.is_string):
        raise Stop("function")
    first = made.argument(0)
    if interceptor in _ALLOCATORS:
        return machine.memory.allocate(first)
    if interceptor == Interceptor.CALLOC:
        return machine.memory.allocate(first * made.argument(1))
    if interceptor in _DEALLOCATORS:
        return 0
    if interceptor == Interceptor.REALLOC:
        made.argument(1)
    if method := _STRING_FUNCTIONS.get(function.name):
        return low(method(made), WORD_SIZE)
    raise Stop("function")
