"""Runs a function's call-frame instructions, to find its caller's registers."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from adidbg import arch
from adidbg.elf.dwarf.encoding import fixed, sleb, uleb

RSP, RIP = arch.DWARF_NUMBERS[arch.SP], arch.DWARF_NUMBERS[arch.PC]

_WORD = (1 << 64) - 1
_ADVANCE, _OFFSET, _RESTORE = 1, 2, 3  # these keep an operand in their low six bits
_ADVANCE_SIZES = {0x02: 1, 0x03: 2, 0x04: 4}
_NOP, _REMEMBER, _RECALL, _ARGS_SIZE = 0x00, 0x0A, 0x0B, 0x2E
_OFFSET_EXTENDED, _RESTORE_EXTENDED, _UNDEFINED, _SAME_VALUE, _REGISTER = range(0x05, 0x0A)
_DEF_CFA, _DEF_CFA_REGISTER, _DEF_CFA_OFFSET, _DEF_CFA_EXPRESSION, _EXPRESSION = range(0x0C, 0x11)
_OFFSET_SF, _DEF_CFA_SF, _DEF_CFA_OFFSET_SF, _VAL_OFFSET, _VAL_OFFSET_SF = range(0x11, 0x16)
_VAL_EXPRESSION = 0x16
_CFA = -1

_DEREF, _PLUS_UCONST, _LIT0, _BREG0 = 0x06, 0x23, 0x30, 0x70
# Enough for signal frames, realigned stacks and the PLT.
_BINARY: dict[int, Callable[[int, int], int]] = {
    0x1A: lambda a, b: a & b,
    0x1C: lambda a, b: a - b,
    0x1E: lambda a, b: a * b,
    0x22: lambda a, b: a + b,
    0x24: lambda a, b: a << min(b, 64),
    0x2A: lambda a, b: a >= b,
}


class _Rule(NamedTuple):
    """A value is `base`, a register or the CFA, plus `offset`; or what `expression` gives."""

    base: int
    offset: int = 0
    in_memory: bool = False  # that is the value's address
    expression: bytes = b""


class FrameRules:
    """What holds `distance` bytes into a function. Nonsense raises ValueError or LookupError."""

    def __init__(self, common: bytes, own: bytes, scales: tuple[int, int], distance: int) -> None:
        self._code_scale, self._data_scale = scales
        self._rules: dict[int, _Rule | None] = {}  # None is undefined
        self._initial: dict[int, _Rule | None] = {}
        self._run(common, distance)
        self._initial = dict(self._rules)
        self._run(own, distance)

    def caller(self, registers: Mapping[int, int], load: Callable[[int], int]) -> dict[int, int]:
        """A register without a rule is taken to be unchanged. The outermost frame gives no RIP."""
        known = dict(registers)

        def value(rule: _Rule) -> int:
            if rule.expression:
                number = _evaluate(rule.expression, known, load)
            else:
                number = known[rule.base] + rule.offset & _WORD
            return load(number) if rule.in_memory else number

        known[_CFA] = value(self._rules[_CFA] or _Rule(RSP))
        caller = {**registers, RSP: known[_CFA]}
        del caller[RIP]
        for number, rule in self._rules.items():
            if rule is None:
                caller.pop(number, None)
            elif number != _CFA:
                caller[number] = value(rule)
        return caller

    def _run(self, code: bytes, distance: int) -> None:
        at = 0
        remembered = []

        def number(read: Callable[[bytes, int], tuple[int, int]] = uleb) -> int:
            nonlocal at
            value, at = read(code, at)
            return value

        def block() -> bytes:
            nonlocal at
            size = number()
            at += size
            return code[at - size : at]

        while at < len(code) and distance >= 0:
            operation, operand = code[at], code[at] & 0x3F
            at += 1
            cfa = self._rules.get(_CFA) or _Rule(RSP)
            if operation >> 6 == _ADVANCE:
                distance -= operand * self._code_scale
            elif operation >> 6 == _OFFSET:
                self._rules[operand] = _Rule(_CFA, number() * self._data_scale, in_memory=True)
            elif operation >> 6 == _RESTORE or operation == _RESTORE_EXTENDED:
                register = operand if operation >> 6 else number()
                self._rules.pop(register, None)
                if register in self._initial:
                    self._rules[register] = self._initial[register]
            elif size := _ADVANCE_SIZES.get(operation):
                distance -= fixed(code, at, size) * self._code_scale
                at += size
            elif operation in (_OFFSET_EXTENDED, _OFFSET_SF, _VAL_OFFSET, _VAL_OFFSET_SF):
                register = number()
                offset = number(sleb if operation in (_OFFSET_SF, _VAL_OFFSET_SF) else uleb)
                in_memory = operation < _VAL_OFFSET
                self._rules[register] = _Rule(_CFA, offset * self._data_scale, in_memory)
            elif operation == _UNDEFINED:
                self._rules[number()] = None
            elif operation == _SAME_VALUE:
                self._rules.pop(number(), None)
            elif operation == _REGISTER:
                register = number()
                self._rules[register] = _Rule(number())
            elif operation in (_EXPRESSION, _VAL_EXPRESSION):
                register = number()
                self._rules[register] = _Rule(_CFA, 0, operation == _EXPRESSION, block())
            elif operation == _REMEMBER:
                remembered.append(dict(self._rules))
            elif operation == _RECALL:
                self._rules = remembered.pop()
            elif operation == _DEF_CFA:
                self._rules[_CFA] = _Rule(number(), number())
            elif operation == _DEF_CFA_SF:
                self._rules[_CFA] = _Rule(number(), number(sleb) * self._data_scale)
            elif operation == _DEF_CFA_REGISTER:
                self._rules[_CFA] = _Rule(number(), cfa.offset)
            elif operation == _DEF_CFA_OFFSET:
                self._rules[_CFA] = _Rule(cfa.base, number())
            elif operation == _DEF_CFA_OFFSET_SF:
                self._rules[_CFA] = _Rule(cfa.base, number(sleb) * self._data_scale)
            elif operation == _DEF_CFA_EXPRESSION:
                self._rules[_CFA] = _Rule(RSP, expression=block())
            elif operation == _ARGS_SIZE:
                number()
            elif operation != _NOP:
                raise ValueError("unknown call-frame instruction")


def _evaluate(code: bytes, known: Mapping[int, int], load: Callable[[int], int]) -> int:
    stack = [known[_CFA]] if _CFA in known else []
    at = 0
    while at < len(code):
        operation = code[at]
        at += 1
        if _LIT0 <= operation < _LIT0 + 32:
            value = operation - _LIT0
        elif _BREG0 <= operation < _BREG0 + 32:
            offset, at = sleb(code, at)
            value = known[operation - _BREG0] + offset
        elif operation == _PLUS_UCONST:
            offset, at = uleb(code, at)
            value = stack.pop() + offset
        elif operation == _DEREF:
            value = load(stack.pop())
        else:
            right = stack.pop()
            value = _BINARY[operation](stack.pop(), right)
        stack.append(value & _WORD)
    return stack[-1]
