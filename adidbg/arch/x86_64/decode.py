"""Decodes machine code into lists of what the patcher needs to know.

Instructions that differ only in a displacement or an immediate have one shape. Programs repeat
themselves, so iced is asked only about each new shape, and the rest are found in a trie of bytes.
"""

from functools import lru_cache
from typing import Final, NamedTuple

from iced_x86 import (
    Code,
    Decoder,
    EncodingKind,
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

from adidbg.abi.patch import SiteKind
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
from adidbg.arch.x86_64.patterns import LONGEST_INSTRUCTION
from adidbg.arch.x86_64.registers import (
    FLAGS,
    FLAGS_SHIFT,
    GENERAL,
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

SYSCALL_BYTES: Final = bytes((0x0F, 0x05))
# rol rdi, 3; rol rdi, 13; rol rdi, 61; rol rdi, 51; xchg rbx, rbx
CLIENT_REQUEST: Final = bytes.fromhex("48c1c703 48c1c70d 48c1c73d 48c1c733 4887db")
LOCK_PREFIX: Final = 0xF0
_ENDBR64: Final = bytes((0xF3, 0x0F, 0x1E, 0xFA))
_BND_PREFIX: Final = bytes((0xF2,))


class Op:
    """An instruction apart from its address. Register sets are masks that include the flags."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.reads = 0
        self.writes = 0  # wholly, partly or perhaps
        self.kills = 0  # wholly and surely
        self.accesses: tuple[MemoryAccess, ...] | None = ()  # as `classify` gives them
        self.relative = False  # it has a branch target or a rip-relative operand
        self.rip_field = 0  # where in its bytes a rip-relative displacement starts
        self.rel32 = 0  # where that starts, or a branch's displacement if it has 32 bits
        self.takes_address = False  # lea
        self.adds = False  # its result may be a base plus an offset
        self.is_static = False  # its result is an address relative to rip
        self.summed = 0  # if its result is a copy or a sum of these registers and a constant
        self.narrows = 0  # the registers that it leaves with a value of 32 bits, or one extended
        self.condition = 0  # of a BRANCH, as encoded
        self.constant = 0  # what it moves or pushes
        self.stack_reach = 0  # how far below rsp its operand lies
        self.copies_rsp = False  # or otherwise reaches the stack further than `stack_reach` tells
        self.frame_reach = 0  # these two are the same for rbp
        self.copies_rbp = False
        self.sets_frame = False  # mov rbp, rsp
        self.reserves = 0  # the bytes by which a push or a subtraction lowers rsp
        self.padding = False

    def copy(self) -> "Op":
        """Ops are shared, so only a copy may be changed."""
        op = Op(self.flow)
        op.reads, op.writes, op.kills = self.reads, self.writes, self.kills
        op.accesses, op.takes_address, op.adds = self.accesses, self.takes_address, self.adds
        op.relative, op.rip_field, op.rel32 = self.relative, self.rip_field, self.rel32
        op.condition, op.constant, op.padding = self.condition, self.constant, self.padding
        op.stack_reach, op.copies_rsp = self.stack_reach, self.copies_rsp
        op.frame_reach, op.copies_rbp = self.frame_reach, self.copies_rbp
        op.is_static, op.summed, op.narrows = self.is_static, self.summed, self.narrows
        op.sets_frame, op.reserves = self.sets_frame, self.reserves
        return op


class Listing(NamedTuple):
    addresses: list[int]  # one more than there are instructions: the last is the end
    ops: list[Op]
    targets: dict[int, int]  # by index, for each relative Op


class _Shape:
    """Says where an instruction's numbers are, and makes the Op for each value of them.

    Offsets count from the instruction's start. A number that makes no difference has size 0.
    """

    def __init__(self, op: Op, length: int) -> None:
        self.op = op
        self.length = length
        self.target_at = 0
        self.target_size = 0
        self.displacement_at = 0
        self.displacement_size = 0
        self.base = 0  # as iced numbers it
        self.immediate_size = 0  # it ends the instruction
        self.constant_mask = 0  # of the bits of the sign-extended immediate that are `constant`
        self.reserves_sign = 0  # by which the immediate gives `reserves`
        self._ops: dict[int, Op] | None = None

    def op_at(self, code: bytes, start: int) -> Op:
        displacement = immediate = 0
        if self.displacement_size:
            displacement = signed_at(code, start + self.displacement_at, self.displacement_size)
        if self.immediate_size:
            end = start + self.length
            immediate = signed_at(code, end - self.immediate_size, self.immediate_size)
        if self._ops is None:
            self._ops = {}
        key = (immediate << 32) + displacement
        op = self._ops.get(key)
        if op is None:
            op = self._ops[key] = self._new_op(displacement, immediate)
        return op

    def _new_op(self, displacement: int, immediate: int) -> Op:
        _TRIE.size += 1
        op = self.op.copy()
        op.constant = immediate & self.constant_mask
        op.reserves += max(0, self.reserves_sign * immediate)
        if self.displacement_size:
            op.stack_reach = max(0, -displacement) if self.base == _RSP else 0
            op.frame_reach = max(0, -displacement) if self.base == _RBP else 0
            if op.accesses:
                op.accesses = (op.accesses[0].at(displacement),)
        return op


class _Node:
    def __init__(self, children: int, step: int) -> None:
        self.children = children  # where they start in the trie's table
        self.step = step  # from its byte to the next that tells shapes apart


class _Trie:
    def __init__(self) -> None:
        self.size = 0  # in Ops
        self._table = _NO_CHILDREN.copy()  # the root's children come first

    def clear(self) -> None:
        self.size, self._table = 0, _NO_CHILDREN.copy()

    def find(self, code: bytes, start: int) -> _Shape | None:
        table, children, at, end = self._table, 0, start, len(code)
        while at < end:
            child = table[children + code[at]]
            if not isinstance(child, _Node):
                return child if child is not None and start + child.length <= end else None
            children = child.children
            at += child.step
        return None

    def add(self, raw: bytes, shape: _Shape, gap_at: int, gap_size: int, end: int) -> None:
        """The bytes up to `end` make the shape, other than those of one gap."""
        if gap_size and gap_at + gap_size == end:
            end = gap_at
        table, children, at = self._table, 0, 0
        while at < end - 1:
            child = table[children + raw[at]]
            if not isinstance(child, _Node):
                child = _Node(len(table), 1 + gap_size if at + 1 == gap_at else 1)
                table[children + raw[at]] = child
                table += _NO_CHILDREN
                self.size += _OPS_PER_NODE
            children = child.children
            at += child.step
        table[children + raw[at]] = shape
        self.size += 1


_NO_CHILDREN: Final[list[_Node | _Shape | None]] = [None] * 256
_OPS_PER_NODE: Final = 8  # that take as much memory
_MOST_OPS: Final = 300_000
_TRIE: Final = _Trie()
_FACTORY: Final = InstructionInfoFactory()
_INVALID: Final = Op(INVALID)
_RSP: Final[int] = Register.RSP
_RBP: Final[int] = Register.RBP


def decode(code: bytes, address: int) -> Listing:
    trie = _TRIE
    if trie.size > _MOST_OPS:
        trie.clear()
    addresses = [address]
    ops: list[Op] = []
    targets: dict[int, int] = {}
    start = 0
    while start < len(code):
        shape = trie.find(code, start)
        if shape is None:
            shape = _learn(code[start : start + LONGEST_INSTRUCTION])
        end = start + shape.length
        if shape.target_size:
            distance = signed_at(code, start + shape.target_at, shape.target_size)
            targets[len(ops)] = address + end + distance
        varies = shape.displacement_size or shape.immediate_size
        ops.append(shape.op_at(code, start) if varies else shape.op)
        addresses.append(address + end)
        start = end
    if CLIENT_REQUEST in code:
        for index, op in enumerate(ops):
            if code.startswith(CLIENT_REQUEST, addresses[index] - address):
                ops[index] = _as_client_request(op)
    return Listing(addresses, ops, targets)


def _as_client_request(first: Op) -> Op:
    """Its first instruction stands for it: rax points to the request, and rdx gets the answer."""
    op = first.copy()
    op.accesses = (MemoryAccess(SiteKind.CLIENT_REQUEST),)
    op.reads |= mask_of(RAX, RDX)
    op.writes |= mask_of(RDX)
    return op


def straight_ops(code: bytes, size: int) -> list[Op]:
    """Those before the first branch, call or return, as far as they lie in the first `size` bytes.

    They lack their numbers. `code` should go on for another instruction's length.
    """
    ops: list[Op] = []
    start = 0
    while start < size and start < len(code):
        shape = _TRIE.find(code, start) or _learn(code[start : start + LONGEST_INSTRUCTION])
        start += shape.length
        if shape.op.flow > LANDING or start > size:
            break
        ops.append(shape.op)
    return ops


def signed_at(code: bytes, at: int, size: int) -> int:
    if size == 1:
        return (code[at] ^ 0x80) - 0x80
    if size == 4:
        top = (code[at + 3] ^ 0x80) - 0x80
        return code[at] + (code[at + 1] << 8) + (code[at + 2] << 16) + top * (1 << 24)
    return int.from_bytes(code[at : at + size], "little", signed=True)


def starts_instruction(code: bytes, offset: int) -> bool:
    """Faster than `decode`, since it finds only the lengths."""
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


# iced's number for each part of a general register: its bit, and whether a write replaces it all.
_PARTS: Final[dict[int, tuple[int, bool]]] = {
    part: (1 << RegisterExt.number(RegisterExt.full_register(part)), RegisterExt.size(part) >= 4)
    for name, part in vars(Register).items()
    if name.isupper() and RegisterExt.is_gpr(part)
}
_READING: Final = (OpAccess.READ, OpAccess.COND_READ, OpAccess.READ_WRITE, OpAccess.READ_COND_WRITE)
_NOT_WRITING: Final = (OpAccess.READ, OpAccess.COND_READ, OpAccess.NONE, OpAccess.NO_MEM_ACCESS)
_SHIFTS: Final = {
    Mnemonic.SHL,
    Mnemonic.SAL,
    Mnemonic.SHR,
    Mnemonic.SAR,
    Mnemonic.SHLD,
    Mnemonic.SHRD,
    Mnemonic.ROL,
    Mnemonic.ROR,
    Mnemonic.RCL,
    Mnemonic.RCR,
}
_STEERED_BY_IMMEDIATE: Final = {*_SHIFTS, Mnemonic.ENTER}  # a shift by 0 leaves the flags alone
_ADDITIONS: Final = (Mnemonic.ADD, Mnemonic.SUB, Mnemonic.LEA)
_REPLACING: Final = (OpAccess.WRITE, OpAccess.READ_WRITE)
_EXTENSIONS: Final = (Mnemonic.MOVSX, Mnemonic.MOVSXD, Mnemonic.MOVZX)
_SUMS: Final = {
    Code.LEA_R64_M,
    *(Code.MOV_R64_RM64, Code.MOV_RM64_R64, Code.ADD_R64_RM64, Code.ADD_RM64_R64),
    *(Code.ADD_RM64_IMM8, Code.ADD_RM64_IMM32, Code.ADD_RAX_IMM32),
}
_STACK_SWITCHES: Final = (Mnemonic.MOV, Mnemonic.XCHG, Mnemonic.PUSH, Mnemonic.POP)
_CONSTANT_MASKS: Final[dict[int, int]] = {
    Code.MOV_R32_IMM32: (1 << 32) - 1,
    Code.MOV_RM32_IMM32: (1 << 32) - 1,
    Code.MOV_R64_IMM64: (1 << 64) - 1,
    Code.MOV_RM64_IMM32: (1 << 64) - 1,
    Code.PUSHQ_IMM32: (1 << 64) - 1,
}
_STACK_ADJUSTMENTS: Final[dict[int, int]] = {
    Code.SUB_RM64_IMM8: 1,
    Code.SUB_RM64_IMM32: 1,
    Code.ADD_RM64_IMM8: -1,
}
# Older processors run the last two as the first two, which write nothing for a source of zero.
_BIT_SCANS: Final = (Mnemonic.BSF, Mnemonic.BSR, Mnemonic.TZCNT, Mnemonic.LZCNT)
_SYSCALL_READS: Final = mask_of(RAX, RDI, RSI, RDX, R10, R8, R9)


def _learn(code: bytes) -> _Shape:
    """The shape of the instruction that the code starts with."""
    decoder = Decoder(64, code)
    instruction = decoder.decode()
    kind: int = instruction.code
    if kind == Code.INVALID:
        return _Shape(_INVALID, len(instruction))
    offsets = decoder.get_constant_offsets(instruction)
    base: int = instruction.memory_base
    op = _analyse(instruction, base)
    shape = _Shape(op, len(instruction))
    at, size = offsets.displacement_offset, offsets.displacement_size
    end = offsets.immediate_offset or shape.length
    if instruction.op0_kind == OpKind.NEAR_BRANCH64:
        shape.target_at, shape.target_size = end, offsets.immediate_size
    elif base == Register.RIP:
        shape.target_at, shape.target_size = at, size
        op.rip_field = at
    elif size == 1 and instruction.encoding == EncodingKind.EVEX:
        size = 0  # it is scaled, so each value is given a shape of its own
        reach = max(0, -displacement_of(instruction))
        op.stack_reach = reach if base == _RSP else 0
        op.frame_reach = reach if base == _RBP else 0
    elif op.accesses or op.flow or (base in (_RSP, _RBP) and not op.padding):
        # Distinct indirect calls are counted by their Ops.
        shape.displacement_at, shape.displacement_size, shape.base = at, size, base
    op.relative = shape.target_size > 0
    op.rel32 = shape.target_at if shape.target_size == 4 else 0
    if end < shape.length:
        shape.constant_mask = _CONSTANT_MASKS.get(kind, 0)
        if kind in _STACK_ADJUSTMENTS and instruction.op0_register == _RSP:
            shape.reserves_sign = _STACK_ADJUSTMENTS[kind]
        if shape.constant_mask or shape.reserves_sign:
            shape.immediate_size = shape.length - end
        elif instruction.mnemonic in _STEERED_BY_IMMEDIATE:
            end = shape.length
    elif kind == Code.PUSH_R64:
        op.reserves = 8
    _TRIE.add(code, shape, at, size, end)
    return shape


def _analyse(instruction: Instruction, base: int) -> Op:
    """All that depends on no displacement or immediate."""
    mnemonic = instruction.mnemonic
    is_rip_relative = base == Register.RIP
    if mnemonic == Mnemonic.NOP and not is_rip_relative:
        op = Op(NEXT)
        op.padding = True
        return op
    info = _FACTORY.info(instruction)
    op = Op(FIXED if base == Register.EIP else _flow(instruction))
    op.accesses = classify(instruction, info)
    _note_registers(op, instruction, info)
    first: int = instruction.op0_register
    second: int = instruction.op1_register
    index: int = instruction.memory_index
    op.takes_address = mnemonic == Mnemonic.LEA
    op.adds = mnemonic in _ADDITIONS and not is_rip_relative
    _note_result(op, instruction, info)
    op.sets_frame = first == _RBP and second == _RSP and mnemonic == Mnemonic.MOV
    # Whether it gives a way to memory near its base that its displacement does not tell.
    # clang counts loops up to zero, so an index may be negative.
    copies_base = (op.takes_address and first != _RSP) or index != Register.NONE
    op.copies_rsp = copies_base if base == _RSP else _RSP in (second, index) and not op.sets_frame
    op.copies_rbp = copies_base if base == _RBP else _RBP in (second, index)
    if first == _RSP and mnemonic in _STACK_SWITCHES:
        op.copies_rsp = True
    if op.flow:
        op.padding = mnemonic == Mnemonic.INT3
        op.condition = instruction.condition_code - 1
    elif op.accesses:
        # If the access faults, a handler may skip it, and the old value then stays.
        op.kills &= FLAGS
    return op


def _note_result(op: Op, instruction: Instruction, info: InstructionInfo) -> None:
    first: int = instruction.op0_register
    part = _PARTS.get(first)
    if part is None or not part[1] or info.op_access(0) not in _REPLACING:
        return
    kind: int = instruction.code
    if instruction.mnemonic in _BIT_SCANS:
        return
    if RegisterExt.size(instruction.op0_register) == 4 or instruction.mnemonic in _EXTENSIONS:
        op.narrows = part[0]
    elif kind == Code.LEA_R64_M and instruction.memory_base == Register.RIP:
        op.is_static = True
    elif kind in _SUMS and (op.takes_address or instruction.op1_kind != OpKind.MEMORY):
        op.summed = op.reads & GENERAL


def _note_registers(op: Op, instruction: Instruction, info: InstructionInfo) -> None:
    if op.flow == SYSCALL:
        op.reads = _SYSCALL_READS
        op.writes = op.kills = mask_of(RAX, RCX, R11)
        return
    reads = instruction.rflags_read << FLAGS_SHIFT & FLAGS
    writes = kills = instruction.rflags_modified << FLAGS_SHIFT & FLAGS
    for used in info.used_registers():
        part = _PARTS.get(used.register)
        if part is not None:
            bit, whole = part
            use = used.access
            if use in _READING:
                reads |= bit
            if use not in _NOT_WRITING:
                writes |= bit
                if whole and use == OpAccess.WRITE:
                    kills |= bit
    # A count of zero leaves the flags as they were.
    mnemonic = instruction.mnemonic
    if reads >> RCX & 1 and (mnemonic in _SHIFTS or instruction.is_string_instruction):
        kills &= ~FLAGS
    if mnemonic in _BIT_SCANS:
        kills &= FLAGS
    op.reads, op.writes, op.kills = reads, writes, kills


def _flow(instruction: Instruction) -> Flow:
    mnemonic, control = instruction.mnemonic, instruction.flow_control
    if mnemonic == Mnemonic.HLT or control == FlowControl.EXCEPTION:
        return TRAP
    if control == FlowControl.NEXT:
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
