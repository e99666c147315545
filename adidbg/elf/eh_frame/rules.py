"""Interprets call-frame instructions, which tell where a function has its caller's registers.

Nonsense raises ValueError or LookupError.
"""

from collections.abc import Callable, Iterator, Mapping

from adidbg import arch
from adidbg.elf.dwarf.codes import Cfa, DwOp
from adidbg.elf.dwarf.encoding import Cursor

CFA = -1  # the canonical frame address, which has a rule as if it were a register

_ADVANCE_SIZES = {Cfa.ADVANCE_LOC1: 1, Cfa.ADVANCE_LOC2: 2, Cfa.ADVANCE_LOC4: 4}
# Enough for signal frames, realigned stacks and the PLT.
_BINARY: dict[int, Callable[[int, int], int]] = {
    DwOp.AND: lambda a, b: a & b,
    DwOp.MINUS: lambda a, b: a - b,
    DwOp.MUL: lambda a, b: a * b,
    DwOp.PLUS: lambda a, b: a + b,
    DwOp.SHL: lambda a, b: a << min(b, 64),
    DwOp.GE: lambda a, b: a >= b,
}

# A register or the CFA, and an offset from it; whether that is only the value's address; and an
# expression, which if there is one replaces the first two. A tuple, because the patcher makes many.
Rule = tuple[int, int, bool, bytes]
Rules = dict[int, Rule | None]  # by register; None is undefined

_NO_REGISTER = -2
_NO_CFA: Rule = (_NO_REGISTER, 0, False, b"")


class CfiInterpreter:
    """For the functions of one CIE, whose own instructions are `common`."""

    def __init__(self, common: bytes, code_scale: int, data_scale: int) -> None:
        self._code_scale, self._data_scale = code_scale, data_scale
        self._initial: Rules = {}
        *_, (_, self._initial) = self.rows(common)

    def rules_at(self, code: bytes, distance: int) -> Rules:
        """What holds so many bytes into the function."""
        return next(rules for end, rules in self.rows(code) if distance < end)

    def rows(self, code: bytes) -> Iterator[tuple[int, Rules]]:
        """Each set of rules, good until the next is taken, after the offset at which it ends."""
        cursor, scale = Cursor(code), self._data_scale
        number, signed = cursor.uleb, cursor.sleb
        rules = dict(self._initial)
        remembered = []
        offset = 0
        while cursor.at < len(code):
            operation = cursor.byte()
            group, operand = operation & 0xC0, operation & 0x3F
            if group == Cfa.ADVANCE_LOC:
                offset += operand * self._code_scale
                yield offset, rules
            elif group == Cfa.OFFSET:
                rules[operand] = (CFA, number() * scale, True, b"")
            elif operation == Cfa.NOP:
                continue
            elif operation in (Cfa.DEF_CFA_OFFSET, Cfa.DEF_CFA_OFFSET_SF):
                distance = number() if operation == Cfa.DEF_CFA_OFFSET else signed() * scale
                rules[CFA] = ((rules.get(CFA) or _NO_CFA)[0], distance, False, b"")
            elif operation == Cfa.DEF_CFA_REGISTER:
                rules[CFA] = (number(), (rules.get(CFA) or _NO_CFA)[1], False, b"")
            elif operation == Cfa.DEF_CFA:
                rules[CFA] = (number(), number(), False, b"")
            elif size := _ADVANCE_SIZES.get(operation):
                offset += cursor.fixed(size) * self._code_scale
                yield offset, rules
            elif operation == Cfa.REMEMBER_STATE:
                remembered.append(dict(rules))
            elif operation == Cfa.RESTORE_STATE:
                rules = remembered.pop()
            elif group == Cfa.RESTORE or operation == Cfa.RESTORE_EXTENDED:
                register = operand if group else number()
                rules.pop(register, None)
                if register in self._initial:
                    rules[register] = self._initial[register]
            elif operation == Cfa.DEF_CFA_SF:
                rules[CFA] = (number(), signed() * scale, False, b"")
            elif operation == Cfa.DEF_CFA_EXPRESSION:
                rules[CFA] = (_NO_REGISTER, 0, False, cursor.block())
            elif operation == Cfa.SAME_VALUE:
                rules.pop(number(), None)
            elif operation == Cfa.AARCH64_NEGATE_RA_STATE:
                continue  # a signature is taken off whether or not there is one
            elif operation == Cfa.GNU_ARGS_SIZE:
                number()
            else:
                register = number()
                rules[register] = self._rule(operation, cursor)
        yield 1 << 64, rules

    def _rule(self, operation: int, cursor: Cursor) -> Rule | None:
        """For the rarer instructions that name a register, and then say where it is."""
        if operation in (Cfa.OFFSET_EXTENDED, Cfa.VAL_OFFSET):
            return CFA, cursor.uleb() * self._data_scale, operation == Cfa.OFFSET_EXTENDED, b""
        if operation in (Cfa.OFFSET_EXTENDED_SF, Cfa.VAL_OFFSET_SF):
            return CFA, cursor.sleb() * self._data_scale, operation == Cfa.OFFSET_EXTENDED_SF, b""
        if operation in (Cfa.EXPRESSION, Cfa.VAL_EXPRESSION):
            return CFA, 0, operation == Cfa.EXPRESSION, cursor.block()
        if operation == Cfa.REGISTER:
            return cursor.uleb(), 0, False, b""
        if operation == Cfa.UNDEFINED:
            return None
        raise ValueError("unknown call-frame instruction")


def frame_register(rules: Rules) -> int:
    """The one that the CFA is found by. If gcc realigns a stack, it loads the CFA through one."""
    base, _, _, expression = rules.get(CFA) or _NO_CFA
    return expression[0] - DwOp.BREG0 if expression else base


def caller_registers(
    rules: Rules, registers: Mapping[int, int], load: Callable[[int], int]
) -> dict[int, int]:
    """A register without a rule is taken to be unchanged. The outermost frame gives no pc."""
    known = dict(registers)

    def value(rule: Rule) -> int:
        base, offset, in_memory, expression = rule
        number = _evaluate(expression, known, load) if expression else known[base] + offset
        return load(number & arch.WORD_MASK) if in_memory else number & arch.WORD_MASK

    known[CFA] = value(rules[CFA] or _NO_CFA)
    numbers = arch.DWARF_NUMBERS
    caller = {**registers, numbers[arch.SP]: known[CFA]}
    del caller[numbers[arch.PC]]
    for number, rule in rules.items():
        if rule is None:
            caller.pop(number, None)
        elif number != CFA:
            caller[number] = value(rule)
    if arch.LINK_REGISTER and numbers[arch.LINK_REGISTER] in caller:
        caller.setdefault(numbers[arch.PC], caller[numbers[arch.LINK_REGISTER]])
    return caller


def _evaluate(code: bytes, known: Mapping[int, int], load: Callable[[int], int]) -> int:
    stack = [known[CFA]] if CFA in known else []
    cursor = Cursor(code)
    while cursor.at < len(code):
        operation = cursor.byte()
        if DwOp.LIT0 <= operation < DwOp.LIT0 + 32:
            value = operation - DwOp.LIT0
        elif DwOp.BREG0 <= operation < DwOp.BREG0 + 32:
            value = known[operation - DwOp.BREG0] + cursor.sleb()
        elif operation == DwOp.PLUS_UCONST:
            value = stack.pop() + cursor.uleb()
        elif operation == DwOp.DEREF:
            value = load(stack.pop())
        else:
            right = stack.pop()
            value = _BINARY[operation](stack.pop(), right)
        stack.append(value & arch.WORD_MASK)
    return stack[-1]
