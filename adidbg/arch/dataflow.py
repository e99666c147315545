"""Follows a function's arguments and its calls' results through registers and stack slots.

A place has every value that some path may leave there. The answers choose what reports show, and
never what a program does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

Instruction = TypeVar("Instruction")

_MOST_STEPS = 20_000


class RegisterNames(Protocol):
    """An architecture's module of them."""

    @property
    def REGISTERS(self) -> Sequence[str]: ...
    @property
    def ARGUMENTS(self) -> Sequence[str]: ...
    @property
    def CALLEE_SAVED(self) -> Sequence[str]: ...

    RETURN_VALUE: str
    SP: str
    FP: str
    DWARF_NAMES: dict[int, str]


class Origin(Enum):
    ARGUMENT = 0  # `number` has a bit for each; there are several in a product
    CONSTANT = 1
    STACK = 2  # the address that is `number` bytes above the stack pointer at entry
    RESULT = 3  # of the call that ends at `number`
    STORED = 4  # by that call, through its first argument
    OTHER = 5  # made by the instruction at `number`


class Value(NamedTuple):
    origin: Origin
    number: int
    shifted: bool = False  # something has been added to it


Values = frozenset[Value]
State = dict[str | int, Values]  # by a register's name, or a slot's place as in Origin.STACK


class Call(NamedTuple):
    end: int
    target: int | None  # of a direct one
    slot: int | None  # the fixed address that it goes through
    is_tail: bool
    state: State  # just before it
    arguments: Sequence[str]  # the registers that pass them

    def argument(self, index: int) -> Values:
        return self.state[self.arguments[index]]


def one(origin: Origin, number: int) -> Values:
    return frozenset({Value(origin, number)})


def stack_place(values: Values) -> int | None:
    places = [each.number for each in values if each.origin is Origin.STACK]
    return places[0] if len(places) == 1 else None


def arguments_in(values: Values) -> int:
    mask = 0
    for each in values:
        mask |= each.number if each.origin is Origin.ARGUMENT and not each.shifted else 0
    return mask


def sum_of(left: Values, right: Values, sign: int) -> Values:
    constants = [each.number for each in right if each.origin is Origin.CONSTANT]
    constant = sign * constants[0] if len(constants) == len(right) == 1 else None
    if (place := stack_place(left)) is not None and constant is not None:
        return one(Origin.STACK, place + constant)
    # A size may grow by a constant, and a pointer by anything.
    kept = (Origin.RESULT, Origin.STORED, *[Origin.ARGUMENT] * (constant is not None))
    return frozenset(each._replace(shifted=True) for each in left | right if each.origin in kept)


class Dataflow(ABC, Generic[Instruction]):
    """`returns_first` says whether a call gives back its first argument, as `memset` does."""

    registers: ClassVar[RegisterNames]
    cfa_at_entry: ClassVar[int]  # from the stack pointer

    def __init__(self, code: bytes, start: int, returns_first: Callable[[Call], bool]) -> None:
        self.calls: dict[int, Call] = {}  # by their ends
        self.returned: set[Value] = set()
        # These two have a bit for each argument.
        self.read = 0
        self.not_sizes = 0  # those that are dereferenced, or stored outside the stack
        self._returns_first = returns_first
        self._code = self._decode(code, start)
        names = self.registers
        entry: State = dict.fromkeys(names.REGISTERS, one(Origin.OTHER, 0))
        entry |= {name: one(Origin.ARGUMENT, 1 << n) for n, name in enumerate(names.ARGUMENTS)}
        entry[names.SP] = one(Origin.STACK, 0)
        states, pending = {start: entry}, {start} & self._code.keys()
        for _ in range(_MOST_STEPS):
            if not pending:
                break
            pending.remove(address := min(pending))
            state = dict(states[address])
            for following in self._step(address, state) & self._code.keys():
                old = states.get(following, {})
                new = old | {
                    place: old.get(place, values) | values for place, values in state.items()
                }
                # Paths differ in this only after a call that never returns.
                new[names.SP] = old.get(names.SP, state[names.SP])
                if new != old:
                    states[following] = new
                    pending.add(following)

    @staticmethod
    @abstractmethod
    def uses_result(read: Callable[[int], bytes], address: int) -> bool | None:
        """Whether the code at a return address reads the call's result; None if it just returns."""

    @staticmethod
    @abstractmethod
    def import_slot(code: bytes, address: int) -> int | None:
        """The slot that this code jumps through, if it is an entry of a PLT."""

    @abstractmethod
    def _decode(self, code: bytes, start: int) -> Mapping[int, Instruction]: ...

    @abstractmethod
    def _step(self, address: int, state: State) -> list[int]:
        """Changes the state, and gives the addresses that may come next."""

    def _note_tail_call(self, call: Call) -> None:
        after = dict(call.state)
        self._note_call(call, after)
        self.returned |= after[self.registers.RETURN_VALUE]

    def _note_call(self, call: Call, state: State) -> None:
        self.calls[call.end] = call
        first = call.argument(0)
        state |= {
            name: one(Origin.OTHER, call.end)
            for name in self.registers.REGISTERS
            if name not in self.registers.CALLEE_SAVED
        }
        state[self.registers.RETURN_VALUE] = one(Origin.RESULT, call.end)
        if self._returns_first(call):
            state[self.registers.RETURN_VALUE] |= first
        if (place := stack_place(first)) is not None:
            state[place] = state.get(place, frozenset()) | one(Origin.STORED, call.end)
