"""Executes one instruction, and tells what it does with control."""

from collections.abc import Callable

from adidbg.abi.uninit import Use
from adidbg.arch.x86_64.emulator import integer, vector
from adidbg.arch.x86_64.emulator.instruction import NONE, Instruction
from adidbg.arch.x86_64.emulator.lanes import Stop, Used, Value, known, lift, real
from adidbg.arch.x86_64.emulator.machine import Machine
from adidbg.arch.x86_64.registers import R8, R9, R10, R11, RAX, RBP, RCX, RDI, RDX, RSI, WORD_SIZE

ARGUMENTS = (RDI, RSI, RDX, RCX, R8, R9)
SYSTEM_CALL_ARGUMENTS = (RDI, RSI, RDX, R10, R8, R9)
SYSTEM_CALL_OVERWRITES = (RAX, RCX, R11)
RESULT = SYSTEM_CALL_NUMBER = RAX
WENT_ON, JUMPED, CALLED, RETURNED, AT_SYSTEM_CALL, AT_VARYING_BRANCH = range(6)

_LONGEST_DETOUR = 8


def frame_pointer(machine: Machine) -> int:
    return real(machine.registers[RBP])


def leave_function(machine: Machine) -> None:
    machine.pc = known(machine.pop(), Use.JUMP, WORD_SIZE)


def step(machine: Machine, instruction: Instruction) -> int:
    """The last two outcomes leave the machine as it was."""
    name = instruction.name
    if not name:
        raise Stop("operands")
    if not instruction.goes_on:
        return _transfer(machine, instruction)
    if instruction.is_string:
        integer.move_string(machine, instruction)
    elif instruction.is_vector:
        vector.execute(machine, instruction)
    elif handler := integer.HANDLERS.get(name):
        handler(machine, instruction)
    elif instruction.condition != NONE and name.startswith(("set", "cmov")):
        integer.set_or_move(machine, instruction)
    else:
        raise Stop(name)
    machine.pc += instruction.length
    return WENT_ON


def _transfer(machine: Machine, instruction: Instruction) -> int:
    name, following = instruction.name, machine.pc + instruction.length
    if name == "ret" and not instruction.operands:
        leave_function(machine)
        return RETURNED
    if name == "syscall":
        return AT_SYSTEM_CALL
    if name in ("jmp", "call"):
        target = known(machine.get(instruction, instruction.operands[0]), Use.JUMP, WORD_SIZE)
        if name == "call":
            machine.push(following)
        machine.pc = target
        return CALLED if name == "call" else JUMPED
    if instruction.condition == NONE or not name.startswith("j"):
        raise Stop(name)
    taken = machine.holds(instruction.condition)
    if isinstance(taken, tuple):
        return AT_VARYING_BRANCH
    machine.pc = real(machine.get(instruction, instruction.operands[0])) if taken else following
    return JUMPED if taken else WENT_ON


def _detour(
    machine: Machine, pc: int, fetch: Callable[[int], Instruction]
) -> dict[int, tuple[list[Value], Value]]:
    """The registers and flags at each place that is reached without any other effect."""
    trial = machine.trial(pc)
    states: dict[int, tuple[list[Value], Value]] = {}
    for _ in range(_LONGEST_DETOUR):
        states.setdefault(trial.pc, (trial.registers.copy(), trial.flags))
        try:
            if step(trial, fetch(trial.pc)) not in (WENT_ON, JUMPED):
                break
        except (Stop, Used):
            break
    return states


def rejoin(machine: Machine, fetch: Callable[[int], Instruction], trap: Used) -> bool:
    """Goes past a varying branch whose two ways meet again with nothing changed.

    Compilers test the halves of `has_value && value > 3` in either order. A register that the two
    ways leave different raises `trap` if it is read.
    """
    branch = fetch(machine.pc)
    taken = _detour(machine, real(machine.get(branch, branch.operands[0])), fetch)
    not_taken = _detour(machine, machine.pc + branch.length, fetch)
    meeting = next((pc for pc in taken if pc in not_taken and pc != machine.pc), None)
    if meeting is None or machine.traps:
        return False
    (registers, flags), (others, other_flags) = taken[meeting], not_taken[meeting]
    holds = machine.holds(branch.condition)
    machine.flags = lift(lambda chosen, a, b: a if chosen else b, holds, flags, other_flags)
    machine.pc, machine.registers = meeting, registers if real(holds) else others
    machine.traps = {at: trap for at, value in enumerate(registers) if value != others[at]}
    return True
