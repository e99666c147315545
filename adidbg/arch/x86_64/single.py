"""Decodes single instructions, for the engines that meet code as it runs."""

from collections import Counter
from dataclasses import dataclass

from iced_x86 import Code, Decoder, FlowControl, Instruction, OpKind, Register

from adidbg.arch.x86_64.access import MemoryAccess, classify, displacement_of
from adidbg.arch.x86_64.patterns import LONGEST_INSTRUCTION

DISPATCH_BASE = "r11"  # see `checks.jump_to_interceptor`
_NAMES = {
    number: name.lower()
    for name, number in vars(Register).items()
    if isinstance(number, int) and Register.RAX <= number <= Register.R15
}


@dataclass(frozen=True, slots=True)
class Decoded:
    address: int
    end: int
    accesses: tuple[MemoryAccess, ...]  # those that can be described
    direct_call: bool
    indirect_call: bool
    link: int | None  # the address, relative to the pc, that it jumps or calls through
    dispatch_offset: int | None  # if it jumps through a word near DISPATCH_BASE, how far from that
    successors: tuple[int, ...]  # in its own function; none if only the registers tell
    stored: str | int | None  # the register, or the constant, of a `mov` of a word to memory


def _successors(instruction: Instruction) -> tuple[int, ...]:
    flow = instruction.flow_control
    if flow in (FlowControl.RETURN, FlowControl.INDIRECT_BRANCH) or instruction.is_invalid:
        return ()
    if flow == FlowControl.UNCONDITIONAL_BRANCH:
        return (instruction.near_branch_target,)
    if flow == FlowControl.CONDITIONAL_BRANCH:
        return instruction.next_ip, instruction.near_branch_target
    return (instruction.next_ip,)


def _stored(instruction: Instruction) -> str | int | None:
    if instruction.op0_kind != OpKind.MEMORY or instruction.memory_base == Register.RSP:
        return None
    if instruction.code == Code.MOV_RM64_R64:
        return _NAMES[instruction.op1_register]
    return instruction.immediate(1) if instruction.code == Code.MOV_RM64_IMM32 else None


def _decoded(instruction: Instruction) -> Decoded:
    indirect = instruction.is_call_near_indirect or instruction.is_jmp_near_indirect
    base = instruction.memory_base if indirect and not instruction.memory_index else None
    return Decoded(
        address=instruction.ip,
        end=instruction.next_ip,
        accesses=classify(instruction) or (),
        direct_call=instruction.is_call_near,
        indirect_call=instruction.is_call_near_indirect,
        link=instruction.memory_displacement if base == Register.RIP else None,
        dispatch_offset=displacement_of(instruction) if base == Register.R11 else None,
        successors=_successors(instruction),
        stored=_stored(instruction),
    )


def decode_one(code: bytes, address: int) -> Decoded:
    return _decoded(Decoder(64, code, ip=address).decode())


def last_before(code: bytes, end: int) -> Decoded | None:
    """The last instruction of `code`, which ends at `end` and may start in the middle of one.

    Decodings from different starts soon agree, so the commonest answer is taken.
    """
    start = end - len(code)
    votes: Counter[int] = Counter()
    for skipped in range(min(len(code), 2 * LONGEST_INSTRUCTION)):
        *_, last = Decoder(64, code[skipped:], ip=start + skipped)
        if not last.is_invalid:
            votes[last.ip] += 1
    if not votes:
        return None
    address = votes.most_common(1)[0][0]
    return decode_one(code[address - start :], address)
