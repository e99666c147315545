"""Decodes machine code into lists of what the patcher needs to know.

Programs repeat themselves, so each distinct instruction is analysed once and its Op is shared.
Those that differ only in a displacement or an immediate have one shape, and one analysis.
"""

from dataclasses import dataclass, fields
from functools import cache, lru_cache
from operator import attrgetter
from typing import NamedTuple

from iced_x86 import (
    Code,
    ConstantOffsets,
    Decoder,
    FlowControl,
    Instruction,
    InstructionInfo,
    InstructionInfoFactory,
    Mnemonic,
    OpAccess,
    OpKind,
    Register,
    RegisterExt,
)

from adidbg.arch.x86_64.access import MemoryAccess, classify, displacement_of
from adidbg.arch.x86_64.encode import JMP_THROUGH_RIP
from adidbg.arch.x86_64.flow import (
    BRANCH,
    CALL,
    FIXED,
    INDIRECT_CALL,
    INDIRECT_JUMP,
    INVALID,
    JUMP,
    LANDING,
    NEXT,
    RETURN,
    SYSCALL,
    TRAP,
    Flow,
)
from adidbg.arch.x86_64.registers import (
    FLAGS,
    FLAGS_SHIFT,
    R8,
    R9,
    R10,
    R11,
    RAX,
    RCX,
    RDI,
    RDX,
    RSI,
    mask_of,
)

SYSCALL_BYTES = bytes((0x0F, 0x05))
LOCK_PREFIX = 0xF0
_ENDBR64 = bytes((0xF3, 0x0F, 0x1E, 0xFA))
_BND_PREFIX = bytes((0xF2,))


@dataclass(slots=True, eq=False)
class Op:
    """An instruction apart from its address. Register sets are masks that include the flags."""

    flow: Flow
    reads: int = 0
    writes: int = 0  # wholly, partly or perhaps
    kills: int = 0  # wholly and surely
    accesses: tuple[MemoryAccess, ...] | None = ()  # as `classify` gives them
    relative: bool = False  # it has a branch target or a rip-relative operand
    rip_field: int = 0  # where in its bytes a rip-relative displacement starts
    rel32: int = 0  # where that starts, or a branch's displacement if it has 32 bits
    takes_address: bool = False  # lea
    adds: bool = False  # its result may be a base plus an offset
    condition: int = 0  # of a BRANCH, as encoded
    constant: int = 0  # what it moves or pushes
    stack_reach: int = 0  # how far below rsp its operand lies
    copies_rsp: bool = False  # or otherwise reaches the stack further than `stack_reach` tells
    frame_reach: int = 0  # these two are the same for rbp
    copies_rbp: bool = False
    sets_frame: bool = False  # mov rbp, rsp
    reserves: int = 0  # the bytes by which a push or a subtraction lowers rsp
    padding: bool = False


class Listing(NamedTuple):
    addresses: list[int]  # one more than there are instructions: the last is the end
    ops: list[Op]
    targets: dict[int, int]  # by index, for each relative Op


_CACHE_LIMIT = 200_000
_by_bytes: dict[bytes, Op] = {}
_by_bytes_around_target: dict[tuple[bytes, bytes], Op] = {}
_by_opcode: dict[bytes, Op] = {}  # those that end with a rel32, by what comes before it
_by_shape: dict[tuple[bytes, bytes], Op] = {}
_FACTORY = InstructionInfoFactory()
_mask = cache(int)  # one object for each value, which so stays in the processor's cache
_values_of = attrgetter(*(field.name for field in fields(Op)))


def decode(code: bytes, address: int) -> Listing:
    if len(_by_bytes) > _CACHE_LIMIT:
        for table in _by_bytes, _by_bytes_around_target, _by_opcode, _by_shape:
            table.clear()
    addresses, targets = [address], {}
    ops: list[Op] = []
    known, known_opcode = _by_bytes.get, _by_opcode.get
    decoder = Decoder(64, code, ip=address)
    start = 0
    for instruction in decoder:
        end = start + len(instruction)
        raw = code[start:end]
        op = known(raw) or known_opcode(raw[:-4]) or _learn(decoder, instruction, raw)
        if op.relative:
            target = (
                instruction.memory_displacement if op.rip_field else instruction.near_branch_target
            )
            # A table's address, less a large constant, may lie below the module's address 0.
            targets[len(ops)] = target if target < 1 << 63 else target - (1 << 64)
        ops.append(op)
        addresses.append(address + end)
        start = end
    return Listing(addresses, ops, targets)


def starts_instruction(code: bytes, offset: int) -> bool:
    """Twenty times as fast as `decode`, since it finds only the lengths."""
    decoder = Decoder(64, code)
    instruction = Instruction()
    while decoder.position < offset:
        decoder.decode_out(instruction)
    return decoder.position == offset


def is_plt_entry(code: bytes) -> bool:
    """Whether the code starts with `[endbr64]; [bnd] jmp [rip + slot]`."""
    return code.removeprefix(_ENDBR64).removeprefix(_BND_PREFIX).startswith(JMP_THROUGH_RIP)


@lru_cache(maxsize=1 << 16)
def is_implausible(raw: bytes) -> bool:
    """Whether an instruction is one that data decodes to, and that no program runs."""
    instruction = Decoder(64, raw).decode()
    privileged = instruction.is_privileged and instruction.mnemonic != Mnemonic.HLT
    return privileged or instruction.code == Code.INVALID or not any(raw)


_INVALID = Op(INVALID)


def _learn(decoder: Decoder, instruction: Instruction, raw: bytes) -> Op:
    if instruction.code == Code.INVALID:
        return _INVALID
    offsets = decoder.get_constant_offsets(instruction)
    rip_field = 0
    if instruction.op0_kind == OpKind.NEAR_BRANCH64:
        short = offsets.immediate_size < 4
        key = raw[: offsets.immediate_offset], b""
    elif instruction.memory_base == Register.RIP:
        short = False
        rip_field = offsets.displacement_offset
        key = raw[:rip_field], raw[rip_field + 4 :]
    else:
        op = _by_bytes[raw] = _from_shape(instruction, raw, offsets)
        return op
    shared = _by_bytes_around_target.get(key)
    if shared is None:
        shared = _by_bytes_around_target[key] = _analyse(instruction, rip_field)
        shared.rel32 = 0 if short else len(key[0])
    if short:
        _by_bytes[raw] = shared
    elif not key[1]:
        _by_opcode[key[0]] = shared
    return shared


def _from_shape(instruction: Instruction, raw: bytes, offsets: ConstantOffsets) -> Op:
    end = offsets.immediate_offset or len(raw)
    if instruction.mnemonic in _STEERED_BY_IMMEDIATE:
        end = len(raw)
    start = offsets.displacement_offset or end
    key = raw[:start], raw[start + offsets.displacement_size : end]
    model = _by_shape.get(key)
    if model is None:
        model = _by_shape[key] = _analyse(instruction, 0)
        return model
    numbers = _numbers(instruction)
    same = numbers == (model.constant, model.stack_reach, model.frame_reach, model.reserves)
    if same and not model.accesses and not model.flow:  # distinct calls are counted by their Ops
        return model
    op = Op(*_values_of(model))
    op.constant, op.stack_reach, op.frame_reach, op.reserves = numbers
    if op.accesses and start < end:
        op.accesses = (op.accesses[0].at(displacement_of(instruction)),)
    return op


# iced's number for each part of a general register: its bit, and whether a write replaces it all.
_PARTS: dict[int, tuple[int, bool]] = {
    part: (1 << RegisterExt.number(RegisterExt.full_register(part)), RegisterExt.size(part) >= 4)
    for name, part in vars(Register).items()
    if name.isupper() and RegisterExt.is_gpr(part)
}
_READING = (OpAccess.READ, OpAccess.COND_READ, OpAccess.READ_WRITE, OpAccess.READ_COND_WRITE)
_NOT_WRITING = (OpAccess.READ, OpAccess.COND_READ, OpAccess.NONE, OpAccess.NO_MEM_ACCESS)
_SHIFTS = {Mnemonic.SHL, Mnemonic.SAL, Mnemonic.SHR, Mnemonic.SAR, Mnemonic.SHLD, Mnemonic.SHRD}
_SHIFTS |= {Mnemonic.ROL, Mnemonic.ROR, Mnemonic.RCL, Mnemonic.RCR}
_STEERED_BY_IMMEDIATE = {*_SHIFTS, Mnemonic.ENTER}  # a shift by 0 leaves the flags alone
_ADDITIONS = (Mnemonic.ADD, Mnemonic.SUB, Mnemonic.LEA)
_STACK_SWITCHES = (Mnemonic.MOV, Mnemonic.XCHG, Mnemonic.PUSH, Mnemonic.POP)
_CONSTANTS = {
    Code.MOV_R32_IMM32: 1,
    Code.MOV_R64_IMM64: 1,
    Code.MOV_RM32_IMM32: 1,
    Code.MOV_RM64_IMM32: 1,
    Code.PUSHQ_IMM32: 0,
}
_STACK_ADJUSTMENTS = {Code.SUB_RM64_IMM8: 1, Code.SUB_RM64_IMM32: 1, Code.ADD_RM64_IMM8: -1}
# Older processors run the last two as the first two, which write nothing for a source of zero.
_BIT_SCANS = (Mnemonic.BSF, Mnemonic.BSR, Mnemonic.TZCNT, Mnemonic.LZCNT)
_SYSCALL_READS = mask_of(RAX, RDI, RSI, RDX, R10, R8, R9)


def _analyse(instruction: Instruction, rip_field: int) -> Op:
    mnemonic = instruction.mnemonic
    if mnemonic == Mnemonic.NOP and not rip_field:
        return Op(NEXT, padding=True)
    info = _FACTORY.info(instruction)
    op = Op(_flow(instruction), accesses=classify(instruction, info), rip_field=rip_field)
    _note_registers(op, instruction, info)
    op.relative = bool(rip_field) or instruction.op0_kind == OpKind.NEAR_BRANCH64
    op.takes_address = mnemonic == Mnemonic.LEA
    op.adds = mnemonic in _ADDITIONS and not rip_field
    op.constant, op.stack_reach, op.frame_reach, op.reserves = _numbers(instruction)
    op.sets_frame = mnemonic == Mnemonic.MOV and (
        (instruction.op0_register, instruction.op1_register) == (Register.RBP, Register.RSP)
    )
    op.copies_rsp = _copies(instruction, Register.RSP) and not op.sets_frame
    op.copies_rbp = _copies(instruction, Register.RBP)
    if instruction.op0_register == Register.RSP and mnemonic in _STACK_SWITCHES:
        op.copies_rsp = True
    if op.flow:
        op.padding = mnemonic == Mnemonic.INT3
        op.condition = instruction.condition_code - 1
    elif op.accesses:
        # If the access faults, a handler may skip it, and the old value then stays.
        op.kills = _mask(op.kills & FLAGS)
    return op


def _copies(instruction: Instruction, register: int) -> bool:
    """Whether it gives a way to memory near `register` that its displacement does not tell."""
    if instruction.memory_base != register:
        return register in (instruction.op1_register, instruction.memory_index)
    if instruction.mnemonic == Mnemonic.LEA and instruction.op0_register != Register.RSP:
        return True
    # clang counts loops up to zero, so an index may be negative.
    return instruction.memory_index != Register.NONE


def _numbers(instruction: Instruction) -> tuple[int, int, int, int]:
    """`constant`, `stack_reach`, `frame_reach` and `reserves`, which vary within a shape."""
    code, base = instruction.code, instruction.memory_base
    operand = _CONSTANTS.get(code)
    constant = 0 if operand is None else instruction.immediate(operand)
    reserves = 8 if code == Code.PUSH_R64 else 0
    if code in _STACK_ADJUSTMENTS and instruction.op0_register == Register.RSP:
        signed = (instruction.immediate(1) + (1 << 63)) % (1 << 64) - (1 << 63)
        reserves = max(0, _STACK_ADJUSTMENTS[code] * signed)
    if base not in (Register.RSP, Register.RBP) or instruction.mnemonic == Mnemonic.NOP:
        return constant, 0, 0, reserves
    reach = max(0, -displacement_of(instruction))
    return (constant, reach, 0, 0) if base == Register.RSP else (constant, 0, reach, 0)


def _note_registers(op: Op, instruction: Instruction, info: InstructionInfo) -> None:
    if op.flow == SYSCALL:
        op.reads = _SYSCALL_READS
        op.writes = op.kills = mask_of(RAX, RCX, R11)
        return
    reads = instruction.rflags_read << FLAGS_SHIFT & FLAGS
    writes = kills = instruction.rflags_modified << FLAGS_SHIFT & FLAGS
    for used in info.used_registers():
        part = _PARTS.get(used.register)
        if part:
            bit, whole = part
            use = used.access
            if use in _READING:
                reads |= bit
            if use not in _NOT_WRITING:
                writes |= bit
                if whole and use == OpAccess.WRITE:
                    kills |= bit
    # A count of zero leaves the flags as they were.
    counted = instruction.mnemonic in _SHIFTS or instruction.is_string_instruction
    if counted and reads >> RCX & 1:
        kills &= ~FLAGS
    if instruction.mnemonic in _BIT_SCANS:
        kills &= FLAGS
    op.reads, op.writes, op.kills = _mask(reads), _mask(writes), _mask(kills)


def _flow(instruction: Instruction) -> Flow:
    mnemonic = instruction.mnemonic
    if instruction.memory_base == Register.EIP:
        return FIXED
    if mnemonic == Mnemonic.HLT or instruction.flow_control == FlowControl.EXCEPTION:
        return TRAP
    if instruction.flow_control == FlowControl.NEXT:
        return LANDING if mnemonic == Mnemonic.ENDBR64 else NEXT
    for flow, applies in (
        (BRANCH, instruction.is_jcc_short_or_near),
        (JUMP, instruction.is_jmp_short_or_near),
        (INDIRECT_JUMP, instruction.is_jmp_near_indirect),
        (RETURN, mnemonic == Mnemonic.RET),
        (CALL, instruction.is_call_near),
        (INDIRECT_CALL, instruction.is_call_near_indirect),
        (SYSCALL, mnemonic == Mnemonic.SYSCALL),
    ):
        if applies:
            return flow
    return FIXED
