"""Emulates the instructions that work on general registers and do not transfer control."""

from collections.abc import Callable

from adidbg.abi.uninit import Use
from adidbg.arch.x86_64.emulator.instruction import (
    FIRST_VECTOR,
    IMMEDIATE,
    MEMORY,
    REGISTER,
    Instruction,
    Operand,
)
from adidbg.arch.x86_64.emulator.lanes import Stop, Value, known, lift, low, mask_of, real, signed
from adidbg.arch.x86_64.emulator.machine import CF, DF, OF, PF, SF, ZF, Comparison, Machine
from adidbg.arch.x86_64.registers import RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP

Handler = Callable[[Machine, Instruction], None]
HANDLERS: dict[str, Handler] = {}

_PARITY = [PF * (~byte.bit_count() & 1) for byte in range(256)]
_MOST_REPEATS = 1024
_BITWISE: dict[str, Callable[[int, int], int]] = {
    "and": int.__and__,
    "test": int.__and__,
    "or": int.__or__,
    "xor": int.__xor__,
    "andn": lambda a, b: ~a & b,
}
_ROUNDING_AT_RESET = {"fnstcw": 0x37F, "stmxcsr": 0x1F80}


def _handles(names: str) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        HANDLERS.update(dict.fromkeys(names.split(), handler))
        return handler

    return register


def _flags_of(result: int, size: int) -> int:
    return (0 if result else ZF) | SF * (result >> 8 * size - 1) | _PARITY[result & 0xFF]


def _set_flags(machine: Machine, flags: Value, size: int) -> None:
    machine.flags = flags
    if isinstance(flags, tuple):
        machine.compared = size


def _sources(machine: Machine, instruction: Instruction) -> tuple[Value, Value, int]:
    """The last two operands, and the size of the first."""
    *_, left, right = instruction.operands
    size = instruction.operands[0].size
    return machine.get(instruction, left), low(machine.get(instruction, right), size), size


def _picks_bits(machine: Machine, *values: Value) -> None:
    machine.has_picked_bits |= tuple in map(type, values)


def _part(number: int, size: int) -> Operand:
    return Operand(REGISTER, size, number)


@_handles(
    "nop endbr64 pause mfence lfence sfence cld rdsspq rdsspd"
    " prefetcht0 prefetcht1 prefetcht2 prefetchnta prefetchw"
)
def _nothing(machine: Machine, instruction: Instruction) -> None:
    pass


@_handles("mov movzx movnti")
def _move(machine: Machine, instruction: Instruction) -> None:
    target, source = instruction.operands
    machine.put(instruction, target, machine.get(instruction, source))


@_handles("movsx movsxd")
def _extend(machine: Machine, instruction: Instruction) -> None:
    target, source = instruction.operands
    value = lift(signed, machine.get(instruction, source), source.size)
    machine.put(instruction, target, value)


@_handles("cbw cwde cdqe")
def _extend_in_place(machine: Machine, instruction: Instruction) -> None:
    size = {"cbw": 1, "cwde": 2, "cdqe": 4}[instruction.name]
    value = lift(signed, low(machine.register(RAX), size), size)
    machine.put(instruction, _part(RAX, 2 * size), value)


@_handles("cwd cdq cqo")
def _extend_to_pair(machine: Machine, instruction: Instruction) -> None:
    size = {"cwd": 2, "cdq": 4, "cqo": 8}[instruction.name]
    sign = lift(lambda v: -(v >> 8 * size - 1 & 1), machine.register(RAX))
    machine.put(instruction, _part(RDX, size), sign)


@_handles("lea")
def _load_address(machine: Machine, instruction: Instruction) -> None:
    machine.put(instruction, instruction.operands[0], machine.effective(instruction))


@_handles("push")
def _push(machine: Machine, instruction: Instruction) -> None:
    machine.push(machine.get(instruction, instruction.operands[0]))


@_handles("pop")
def _pop(machine: Machine, instruction: Instruction) -> None:
    machine.put(instruction, instruction.operands[0], machine.pop())


@_handles("leave")
def _leave(machine: Machine, instruction: Instruction) -> None:
    machine.set_register(RSP, machine.register(RBP))
    machine.set_register(RBP, machine.pop())


@_handles("xchg")
def _exchange(machine: Machine, instruction: Instruction) -> None:
    if instruction.operands == [_part(RBX, 8)] * 2:
        raise Stop("client request")
    first, second, _ = _sources(machine, instruction)
    machine.put(instruction, instruction.operands[0], second)
    machine.put(instruction, instruction.operands[1], first)


def _sum(machine: Machine, left: Value, right: Value, carry: Value, sign: int, size: int) -> Value:
    """Sets the flags."""
    mask, top = mask_of(size), 8 * size - 1

    def flags(a: int, b: int, c: int) -> int:
        exact = a + sign * (b + c)
        result = exact & mask
        overflow = ((a ^ result) & (a ^ b if sign < 0 else ~(a ^ b))) >> top & 1
        return _flags_of(result, size) | (exact != result) * CF | overflow * OF

    _set_flags(machine, lift(flags, left, right, carry), size)
    return lift(lambda a, b, c: a + sign * (b + c), left, right, carry)


def _note_comparison(machine: Machine, left: Value, right: Value, size: int) -> None:
    value, other = (left, right) if isinstance(left, tuple) else (right, left)
    if isinstance(value, tuple) and lift(ZF.__and__, machine.flags) == 0:
        distance = signed(real(other) - value[0] & mask_of(size), size)
        machine.comparisons.append(Comparison(machine.steps, value, distance))


@_handles("add adc sub sbb cmp xadd")
def _add(machine: Machine, instruction: Instruction) -> None:
    name, (target, source) = instruction.name, instruction.operands
    left, right, size = _sources(machine, instruction)
    carry = lift(CF.__and__, machine.flags) if name in ("adc", "sbb") else 0
    sign = 1 if "a" in name else -1
    result = _sum(machine, left, right, carry, sign, size)
    if size < 4:
        _picks_bits(machine, left, right)
    if sign < 0:
        _note_comparison(machine, left, right, size)
    if name != "cmp":
        machine.put(instruction, target, result)
    if name == "xadd":
        machine.put(instruction, source, left)


@_handles("inc dec neg")
def _count(machine: Machine, instruction: Instruction) -> None:
    (target,), before = instruction.operands, machine.flags
    value = machine.get(instruction, target)
    if instruction.name == "neg":
        result = _sum(machine, 0, value, 0, -1, target.size)
    else:
        result = _sum(machine, value, 1, 0, 1 if instruction.name == "inc" else -1, target.size)
        machine.flags = lift(lambda new, old: new & ~CF | old & CF, machine.flags, before)
    machine.put(instruction, target, result)


@_handles("cmpxchg")
def _compare_and_exchange(machine: Machine, instruction: Instruction) -> None:
    old, new, size = _sources(machine, instruction)
    _sum(machine, low(machine.register(RAX), size), old, 0, -1, size)
    if known(lift(ZF.__and__, machine.flags), Use.BRANCH, size):
        machine.put(instruction, instruction.operands[0], new)
    else:
        machine.put(instruction, _part(RAX, size), old)


@_handles("and or xor test andn")
def _bitwise(machine: Machine, instruction: Instruction) -> None:
    name, (target, *_, source) = instruction.name, instruction.operands
    if name == "xor" and target == source:  # which reads nothing
        left, right, size = 0, 0, target.size  # type: Value, Value, int
    else:
        left, right, size = _sources(machine, instruction)
    if target != source or size < 4:
        _picks_bits(machine, left, right)
    result = lift(_BITWISE[name], left, right)
    # The other operand may cancel these bits, having come from an earlier load of them.
    if name == "xor" and source.kind != IMMEDIATE and isinstance(result, tuple):
        machine.keeps_stores = False
    _set_flags(machine, lift(_flags_of, result, size), size)
    if name != "test":
        machine.put(instruction, target, result)


def _byte_swap(value: int, size: int) -> int:
    return int.from_bytes(value.to_bytes(size, "little"), "big")


@_handles("not bswap movbe")
def _rearrange(machine: Machine, instruction: Instruction) -> None:
    target, value = instruction.operands[0], machine.get(instruction, instruction.operands[-1])
    if instruction.name == "not":
        machine.put(instruction, target, lift(int.__invert__, value))
    else:
        machine.put(instruction, target, lift(_byte_swap, value, target.size))


@_handles("shl sal shr sar rol ror shlx shrx sarx rorx")
def _shift(machine: Machine, instruction: Instruction) -> None:
    value, count, size = _sources(machine, instruction)
    _picks_bits(machine, value)
    kind, bits, mask = instruction.name[:3], 8 * size, mask_of(size)
    count = lift((63 if size == 8 else 31).__and__, count)

    def shifted(x: int, n: int) -> int:
        if kind[0] == "r":
            n = (n if kind == "rol" else -n) % bits
            return (x << n | x >> bits - n) & mask
        return (x << n if kind[2] == "l" else (signed(x, size) if kind == "sar" else x) >> n) & mask

    def flags(x: int, n: int, old: int) -> int:
        result = shifted(x, n)
        if not n:
            return old
        if kind[0] == "r":
            return old & ~CF | (result if kind == "rol" else result >> bits - 1) & 1
        out = x << n >> bits if kind[2] == "l" else signed(x, size) >> n - 1
        return _flags_of(result, size) | out & 1 | OF * ((x ^ result) >> bits - 1)

    if not instruction.is_vex:
        _set_flags(machine, lift(flags, value, count, machine.flags), size)
    machine.put(instruction, instruction.operands[0], lift(shifted, value, count))


@_handles("shld shrd")
def _shift_pair(machine: Machine, instruction: Instruction) -> None:
    target, source, count = (machine.get(instruction, each) for each in instruction.operands)
    size = instruction.operands[0].size
    bits = 8 * size

    def shifted(x: int, y: int, n: int) -> int:
        n %= bits
        return (x << bits | y) >> bits - n if instruction.name == "shld" else (y << bits | x) >> n

    result = low(lift(shifted, target, source, count), size)
    _set_flags(machine, lift(_flags_of, result, size), size)
    machine.put(instruction, instruction.operands[0], result)


@_handles("bt bts btr btc")
def _test_bit(machine: Machine, instruction: Instruction) -> None:
    target, source = instruction.operands
    if target.kind == MEMORY and source.kind == REGISTER:
        raise Stop("bit string")
    value, number, size = _sources(machine, instruction)
    _picks_bits(machine, value)
    bit = lift(lambda n: 1 << n % (8 * size), number)
    flags = lift(lambda old, x, b: old & ~CF | bool(x & b), machine.flags, value, bit)
    _set_flags(machine, flags, size)
    if instruction.name != "bt":
        change = {"s": "or", "r": "andn", "c": "xor"}[instruction.name[2]]
        machine.put(instruction, target, lift(_BITWISE[change], bit, value))


@_handles("bsf bsr tzcnt lzcnt popcnt")
def _count_bits(machine: Machine, instruction: Instruction) -> None:
    name, (target, source) = instruction.name, instruction.operands
    value, bits = machine.get(instruction, source), 8 * target.size
    _picks_bits(machine, value)

    def count(x: int, old: int) -> int:
        if name == "popcnt":
            return x.bit_count()
        if name == "lzcnt":
            return bits - x.bit_length()
        if not x:
            return bits if name == "tzcnt" else old
        return (x if name == "bsr" else x & -x).bit_length() - 1

    result = lift(count, value, machine.registers[target.number])
    if name.endswith("zcnt"):
        flags = lift(lambda x, n: CF * (not x) | ZF * (not n), value, result)
    else:
        flags = lift(lambda x: ZF * (not x), value)
    _set_flags(machine, flags, target.size)
    machine.put(instruction, target, result)


@_handles("bzhi blsr blsi blsmsk")
def _mask_bits(machine: Machine, instruction: Instruction) -> None:
    target, source, *rest = instruction.operands
    value, size = machine.get(instruction, source), target.size
    _picks_bits(machine, value)
    if rest:
        count = low(machine.get(instruction, rest[0]), 1)
        result = lift(lambda x, n: x & (1 << n) - 1, value, count)
    else:
        forms: dict[str, Callable[[int], int]] = {
            "blsr": lambda x: x & x - 1,
            "blsi": lambda x: x & -x,
            "blsmsk": lambda x: x ^ x - 1,
        }
        result = low(lift(forms[instruction.name], value), size)
    _set_flags(machine, lift(_flags_of, result, size), size)
    machine.put(instruction, target, result)


@_handles("mul imul")
def _multiply(machine: Machine, instruction: Instruction) -> None:
    operands = instruction.operands
    size, mask = operands[0].size, mask_of(operands[0].size)
    cast = signed if instruction.name == "imul" else lambda value, _: value
    if len(operands) > 1:
        left, right, _ = _sources(machine, instruction)
    else:
        left, right = low(machine.register(RAX), size), machine.get(instruction, operands[0])
    product = lift(lambda a, b: cast(a, size) * cast(b, size), left, right)
    _set_flags(machine, lift(lambda p: (CF | OF) * (p != cast(p & mask, size)), product), size)
    if len(operands) > 1:
        machine.put(instruction, operands[0], product)
    elif size == 1:
        machine.put(instruction, _part(RAX, 2), product)
    else:
        machine.put(instruction, _part(RAX, size), product)
        machine.put(instruction, _part(RDX, size), lift(int.__rshift__, product, 8 * size))


@_handles("div idiv")
def _divide(machine: Machine, instruction: Instruction) -> None:
    (source,) = instruction.operands
    size, divisor = source.size, machine.get(instruction, source)
    if size == 1 or not real(divisor):
        raise Stop("division")
    cast = signed if instruction.name == "idiv" else lambda value, _: value
    halves = low(machine.register(RDX), size), low(machine.register(RAX), size)
    dividend = lift(lambda upper, lower: cast(upper << 8 * size | lower, 2 * size), *halves)
    divisor = lift(lambda d: cast(d, size) or 1, divisor)
    quotient = lift(lambda n, d: abs(n) // abs(d) * (-1 if n * d < 0 else 1), dividend, divisor)
    remainder = lift(lambda n, d, q: n - d * q, dividend, divisor, quotient)
    machine.put(instruction, _part(RAX, size), quotient)
    machine.put(instruction, _part(RDX, size), remainder)


@_handles("fnstcw stmxcsr")
def _store_control_word(machine: Machine, instruction: Instruction) -> None:
    machine.put(instruction, instruction.operands[0], _ROUNDING_AT_RESET[instruction.name])


# The dynamic loader does these around its look-up of a function.
@_handles("xsave xsavec xsave64 xsavec64 fxsave fxsave64")
def _save_vectors(machine: Machine, instruction: Instruction) -> None:
    machine.saved_vectors[machine.address(instruction)] = machine.registers[FIRST_VECTOR:]


@_handles("xrstor xrstor64 fxrstor fxrstor64")
def _restore_vectors(machine: Machine, instruction: Instruction) -> None:
    saved = machine.saved_vectors.pop(machine.address(instruction), None)
    if saved is None:
        raise Stop("vectors")
    machine.registers[FIRST_VECTOR:] = saved


@_handles("zeroupper")
def _zero_upper(machine: Machine, instruction: Instruction) -> None:
    machine.registers[FIRST_VECTOR:] = [low(v, 16) for v in machine.registers[FIRST_VECTOR:]]


def set_or_move(machine: Machine, instruction: Instruction) -> None:
    """By a condition. Neither is a use: the result merely varies too."""
    result = holds = machine.holds(instruction.condition)
    if isinstance(holds, tuple):
        machine.touched = machine.steps
    if len(instruction.operands) > 1:
        old, new, _ = _sources(machine, instruction)
        result = lift(lambda chosen, a, b: b if chosen else a, holds, old, new)
    machine.put(instruction, instruction.operands[0], result)


def move_string(machine: Machine, instruction: Instruction) -> None:
    repeats, size = instruction.decoded.has_rep_prefix, instruction.operands[0].size
    count = known(machine.register(RCX), Use.BRANCH, 8) if repeats else 1
    copies = instruction.name.startswith("movs")
    if (
        count > _MOST_REPEATS
        or real(machine.flags) & DF
        or instruction.name[:4] not in ("movs", "stos")
    ):
        raise Stop("string")
    target = known(machine.register(RDI), Use.ADDRESS, 8)
    source = known(machine.register(RSI), Use.ADDRESS, 8) if copies else 0
    for at in range(0, count * size, size):
        value = machine.load(source + at, size) if copies else machine.register(RAX)
        machine.store(target + at, size, value)
    machine.set_register(RDI, target + count * size)
    if copies:
        machine.set_register(RSI, source + count * size)
    if repeats:
        machine.set_register(RCX, 0)
