"""Writes functions that mix accesses, branches and live flags, with hardly a register to spare.

Each takes two blocks of 128 bytes and a number, and returns a digest of its registers.
"""

from random import Random

REGISTERS = ["rax", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11"]
CONDITIONS = ["z", "nz", "s", "ns", "b", "ae"]
SAVED = ["rbx", "r12", "r13", "r14"]  # the digest, the two blocks, and the turns that are left
LENGTH = 32


def _function(name, code):
    head = f".type {name}, @function; {name}: .cfi_startproc"
    return f"{head}\n{code}\n.cfi_endproc\n.size {name}, . - {name}\n"


def _instruction(random, pointers, values, earlier, later):
    first, second = random.sample(values, 2)
    pointer, condition = random.choice(pointers), random.choice(CONDITIONS)
    memory = f"[{pointer} + {random.choice([0, 8, 16, 56, 64, 72])}]"
    weights = {
        f"mov {first}, {memory}": 10,
        f"mov {memory}, {first}": 4,
        f"{random.choice(['add', 'adc', 'cmp'])} {first}, {random.choice([memory, second])}": 3,
        f"cmov{condition} {first}, {memory}": 2,
        f"lea {first}, [{first} + {second} + 1]": 1,
        f"and {first}, 7; mov {second}, [{pointer} + {first} * 8]": 1,
        f"mov {pointer}, {random.choice(['r12', 'r13'])}": 4,
        f"j{condition} {random.choice(later)}": 10,
        "call nothing": 0.3,
    }
    if earlier:
        weights[f"dec r14; jg {random.choice(earlier)}"] = 1
    return random.choices(list(weights), list(weights.values()))[0]


def _random_function(random, name):
    order = random.sample(REGISTERS, len(REGISTERS))
    pointers, values = order[:2], order[2:]
    labels = {at: f".L{name}_{at}" for at in random.sample(range(LENGTH), 3)}
    lines = [f"push {register}; .cfi_adjust_cfa_offset 8" for register in SAVED]
    lines.append("mov rbx, rdx; mov r12, rdi; mov r13, rsi; mov r14d, 12")
    lines += [f"imul {register}, rbx, {random.randrange(1, 99)}" for register in values]
    lines.append(f"mov {pointers[0]}, r12; mov {pointers[1]}, r13; cmp rbx, 3")
    for at in range(LENGTH):
        lines += [f"{labels[at]}:"] if at in labels else []
        earlier = [label for place, label in labels.items() if place <= at]
        later = [label for place, label in labels.items() if place > at]
        lines.append(_instruction(random, pointers, values, earlier, [*later, f"{name}_exit"]))
    ending = [f"imul rbx, rbx, 31; add rbx, {each}" for each in values[: random.choice([4, 7, 7])]]
    ending += ["mov rax, rbx", *(f"pop {register}" for register in reversed(SAVED)), "ret"]
    other_ending = [f".cfi_adjust_cfa_offset {8 * len(SAVED)}", "inc rbx", *ending]
    return _function(name, "\n".join(lines + ending)) + _function(
        f"{name}_exit", "\n".join(other_ending)
    )


def assembly(seed, count):
    """`functions` lists them, and ends with a null pointer."""
    random, names = Random(seed), [f"f{number}" for number in range(count)]
    return (
        ".intel_syntax noprefix\n"
        + "".join(_random_function(random, name) for name in names)
        + _function("nothing", "ret")
        + f".data; .globl functions; functions: .quad {', '.join(names)}, 0\n"
        + '.section .note.GNU-stack, "", @progbits\n'
    )
