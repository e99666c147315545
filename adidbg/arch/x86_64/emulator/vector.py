"""Emulates the SSE and AVX instructions that compilers commonly emit."""

import math
import operator
import re
import struct
from collections.abc import Callable
from functools import cache

from adidbg.arch.x86_64.emulator.instruction import IMMEDIATE, MEMORY, Instruction
from adidbg.arch.x86_64.emulator.lanes import Stop, lift, low, mask_of, signed
from adidbg.arch.x86_64.emulator.machine import CF, PF, ZF, Machine

# Of the first source, the second, and the immediate, for 16 bytes of each.
Function = Callable[[int, int, int], int]

MOVES = {
    *("movups", "movaps", "movupd", "movapd", "movdqu", "movdqa", "lddqu"),
    *("movntdq", "movntps", "movntpd", "movd", "movq"),
}
_HALF = 16
_WIDTHS = {"b": 1, "w": 2, "d": 4, "q": 8}
_REAL_WIDTHS = {"s": 4, "d": 8}
_FORMATS = {4: struct.Struct("<f"), 8: struct.Struct("<d")}
_BITWISE: dict[str, Callable[[int, int], int]] = {
    "and": operator.and_,
    "andn": lambda a, b: ~a & b,
    "or": operator.or_,
    "xor": operator.xor,
}
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if b else a * math.copysign(math.inf, b),
    "min": lambda a, b: min(b, a),
    "max": lambda a, b: max(b, a),
    "sqrt": lambda _, b: math.sqrt(b) if b >= 0 else math.nan,
}
_PREDICATES: tuple[Callable[[float, float], bool], ...] = (
    operator.eq,
    operator.lt,
    operator.le,
    lambda a, b: math.isnan(a) or math.isnan(b),
)
_ALIASES = {
    "unpcklps": "punpckldq",
    "unpckhps": "punpckhdq",
    "unpcklpd": "punpcklqdq",
    "unpckhpd": "punpckhqdq",
    "movlhps": "punpcklqdq",
    "movhps": "punpcklqdq",
    "movhpd": "punpcklqdq",
}


def _to_real(bits: int, size: int) -> float:
    return float(_FORMATS[size].unpack((bits & mask_of(size)).to_bytes(size, "little"))[0])


def _to_bits(number: float, size: int) -> int:
    try:
        return int.from_bytes(_FORMATS[size].pack(number), "little")
    except OverflowError:
        return _to_bits(math.copysign(math.inf, number), size)


def _split(value: int, width: int, size: int = _HALF) -> list[int]:
    return [value >> 8 * at & mask_of(width) for at in range(0, size, width)]


def _join(parts: list[int], width: int) -> int:
    return sum((part & mask_of(width)) << 8 * width * at for at, part in enumerate(parts))


def _each(width: int, function: Function) -> Function:
    def apply(a: int, b: int, immediate: int) -> int:
        pairs = zip(_split(a, width), _split(b, width), strict=True)
        return _join([function(x, y, immediate) for x, y in pairs], width)

    return apply


def _first(width: int, function: Function) -> Function:
    mask = mask_of(width)
    return lambda a, b, immediate: a & ~mask | function(a & mask, b, immediate) & mask


def _on_reals(name: str, width: int) -> Function:
    def compare(a: int, b: int, predicate: int) -> int:
        if predicate > 7:
            raise Stop("predicate")
        holds = _PREDICATES[predicate & 3](_to_real(a, width), _to_real(b, width))
        return -(holds != predicate >> 2)

    def compute(a: int, b: int, _: int) -> int:
        return _to_bits(_ARITHMETIC[name](_to_real(a, width), _to_real(b, width)), width)

    return compare if name == "cmp" else compute


def _on_integers(name: str, width: int) -> Function:
    forms: dict[str, Function] = {
        "add": lambda a, b, _: a + b,
        "sub": lambda a, b, _: a - b,
        "mull": lambda a, b, _: a * b,
        "cmpeq": lambda a, b, _: -(a == b),
        "cmpgt": lambda a, b, _: -(signed(a, width) > signed(b, width)),
        "minu": lambda a, b, _: min(a, b),
        "maxu": lambda a, b, _: max(a, b),
        "mins": lambda a, b, _: min(signed(a, width), signed(b, width)),
        "maxs": lambda a, b, _: max(signed(a, width), signed(b, width)),
    }
    return _each(width, forms[name])


def _interleaving(width: int, is_upper: bool) -> Function:
    def apply(a: int, b: int, _: int) -> int:
        halves = (_split(each >> 64 * is_upper, width, 8) for each in (a, b))
        return _join([part for pair in zip(*halves, strict=True) for part in pair], width)

    return apply


def _picked(sources: tuple[int, ...], width: int, selectors: int) -> int:
    """The nth element is one of the nth source's."""
    bits = len(sources) // 2
    chosen = (selectors >> bits * at & (1 << bits) - 1 for at in range(len(sources)))
    return _join([s >> 8 * width * n for s, n in zip(sources, chosen, strict=True)], width)


_FIXED: dict[str, Function] = {
    "movss": _first(4, lambda _, b, __: b),
    "movsd": _first(8, lambda _, b, __: b),
    "movlps": _first(8, lambda _, b, __: b),
    "movlpd": _first(8, lambda _, b, __: b),
    "movhlps": _first(8, lambda _, b, __: b >> 64),
    "movddup": lambda _, b, __: _join([b, b], 8),
    "pshufd": lambda _, b, n: _picked((b, b, b, b), 4, n),
    "pshuflw": lambda _, b, n: b >> 64 << 64 | _picked((b, b, b, b), 2, n),
    "shufps": lambda a, b, n: _picked((a, a, b, b), 4, n),
    "shufpd": lambda a, b, n: _picked((a, b), 8, n),
    "psrldq": lambda _, b, n: b >> 8 * n,
    "pslldq": lambda _, b, n: b << 8 * n,
    "palignr": lambda a, b, n: (a << 128 | b) >> 8 * n,
    "pshufb": lambda a, b, _: _join([0 if n > 127 else a >> n % 16 * 8 for n in _split(b, 1)], 1),
    "cvtss2sd": _first(8, lambda _, b, __: _to_bits(_to_real(b, 4), 8)),
    "cvtsd2ss": _first(4, lambda _, b, __: _to_bits(_to_real(b, 8), 4)),
}
_ONLY_FOR_ONE_HALF = ("movddup", "shufpd")


@cache
def _function(name: str, source_size: int, has_immediate: bool) -> Function | None:
    name = _ALIASES.get(name, name)
    if name in _FIXED:
        return _FIXED[name]
    if found := re.fullmatch(r"p(andn?|x?or)|(andn?|x?or)p[sd]", name):
        bitwise = _BITWISE[found[1] or found[2]]
        return lambda a, b, _: bitwise(a, b)
    if found := re.fullmatch(r"(add|sub|mul|div|min|max|sqrt|cmp)([sp])([sd])", name):
        width = _REAL_WIDTHS[found[3]]
        return (_first if found[2] == "s" else _each)(width, _on_reals(found[1], width))
    if found := re.fullmatch(r"p(add|sub|mull|cmpeq|cmpgt|min[us]|max[us])([bwdq])", name):
        return _on_integers(found[1], _WIDTHS[found[2]])
    if found := re.fullmatch(r"punpck([lh])([bwdq])(w|d|q|dq)", name):
        return _interleaving(_WIDTHS[found[2]], found[1] == "h")
    if has_immediate and (found := re.fullmatch(r"ps(ll|rl|ra)([wdq])", name)):
        width, kind = _WIDTHS[found[2]], found[1]
        cast = signed if kind == "ra" else lambda value, _: value
        return _each(width, lambda _, b, n: b << n if kind == "ll" else cast(b, width) >> n)
    if found := re.fullmatch(r"pinsr([bwdq])", name):
        bits, mask = 8 * _WIDTHS[found[1]], mask_of(_WIDTHS[found[1]])
        return lambda a, b, n: a & ~(mask << n * bits % 128) | (b & mask) << n * bits % 128
    if found := re.fullmatch(r"cvtsi2s([sd])", name):
        width = _REAL_WIDTHS[found[1]]
        return _first(width, lambda _, b, __: _to_bits(signed(b, source_size), width))
    return None


def _truncated(bits: int, width: int, size: int) -> int:
    number, limit = _to_real(bits, width), 1 << 8 * size - 1
    return int(number) if abs(number) < limit else limit


def _whole(instruction: Instruction, size: int) -> Callable[[int], int] | None:
    """For an instruction whose result depends on one source, which has this size."""
    name, (target, source, *rest) = instruction.name, instruction.operands
    selector = rest[0].number if rest else 0
    if name in MOVES:
        return mask_of(_WIDTHS[name[3]] if len(name) == 4 else target.size).__and__
    in_memory = target.kind == MEMORY or (source.kind == MEMORY and name[3:4] == "s")
    if in_memory and name in ("movss", "movsd", "movlps", "movlpd", "movhps", "movhpd"):
        return lambda value: value >> 64 * (name[3] == "h")
    if name in ("pmovmskb", "movmskps", "movmskpd"):
        width = 1 if name[0] == "p" else _REAL_WIDTHS[name[-1]]
        top = 8 * width - 1
        return lambda v: sum(x >> top << at for at, x in enumerate(_split(v, width, size)))
    if name[:-1] == "pextr":
        width = _WIDTHS[name[-1]]
        return lambda value: _split(value, width)[selector % (_HALF // width)]
    if name in ("extracti128", "extractf128"):
        return lambda value: value >> 128 * (selector & 1)
    if name[:-1] == "pbroadcast" or name[:-1] == "broadcasts":
        width = (_WIDTHS if name[0] == "p" else _REAL_WIDTHS)[name[-1]]
        return lambda value: _join([value] * (target.size // width), width)
    if name in ("cvttsd2si", "cvttss2si"):
        return lambda value: _truncated(value, _REAL_WIDTHS[name[5]], target.size)
    return None


def _order(a: int, b: int, width: int) -> int:
    x, y = _to_real(a, width), _to_real(b, width)
    return 0 if x > y else CF if x < y else ZF if x == y else ZF | PF | CF


def execute(machine: Machine, instruction: Instruction) -> None:
    name, operands = instruction.name, instruction.operands
    if len(operands) < 2:
        raise Stop(name)
    target = operands[0]
    if whole := _whole(instruction, operands[1].size):
        machine.put(instruction, target, lift(whole, machine.get(instruction, operands[1])))
        return
    has_immediate = operands[-1].kind == IMMEDIATE
    immediate = operands[-1].number & 0xFF if has_immediate else 0
    sources = operands[:-1] if has_immediate else operands
    first, second = (machine.get(instruction, each) for each in (sources * 2)[-2:])
    if name.removeprefix("u") in ("comiss", "comisd"):
        machine.compared = _REAL_WIDTHS[name[-1]]
        machine.flags = lift(_order, first, second, machine.compared)
        return
    function = _function(name, sources[-1].size, has_immediate)
    if function is None or (target.size > _HALF and name in _ONLY_FOR_ONE_HALF):
        raise Stop(name)
    machine.has_picked_bits |= name[0] == "p" and tuple in (type(first), type(second))

    def apply(a: int, b: int) -> int:
        pairs = zip(_split(a, _HALF, target.size), _split(b, _HALF, target.size), strict=True)
        return _join([function(x, y, immediate) for x, y in pairs], _HALF)

    result = low(lift(apply, first, second), target.size)
    if "xor" in name and isinstance(result, tuple):  # as for the integer instruction
        machine.keeps_stores = False
    machine.put(instruction, target, result)
