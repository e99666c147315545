"""Finds the bytes that an instruction reads or writes, where they may be in the heap."""

from typing import Final

from iced_x86 import (
    Instruction,
    InstructionInfo,
    InstructionInfoFactory,
    MemorySizeExt,
    Mnemonic,
    OpAccess,
    OpKind,
    Register,
    RegisterExt,
)

from adidbg.abi.patch import MASK_OPMASK, MASK_VECTOR, NO_REGISTER, SiteKind
from adidbg.arch.x86_64.registers import GENERAL, RDI, RSI

WIDEST: Final = 64
_READ: Final = SiteKind.READ
_WRITE: Final = SiteKind.WRITE
_READING_KINDS: Final = (SiteKind.READ, SiteKind.REP_CMPS, SiteKind.REP_SCAS)


class MemoryAccess:
    """`size` bytes at base + index * scale + displacement. The fields mean what a Site's do."""

    def __init__(
        self,
        kind: SiteKind,
        size: int = 0,
        base: int = NO_REGISTER,
        index: int = NO_REGISTER,
        scale: int = 1,
        displacement: int = 0,
        mask: int = 0,
        element: int = 0,
    ) -> None:
        self.kind: Final = kind
        self.size: Final = size
        self.base: Final = base
        self.index: Final = index
        self.scale: Final = scale
        self.displacement: Final = displacement
        self.mask: Final = mask
        self.element: Final = element
        # False for the other kinds, of which only the runtime can judge.
        self.has_address: Final = kind is _READ or kind is _WRITE
        self.registers: Final = (1 << min(base, 16) | 1 << min(index, 16)) & GENERAL  # as a mask

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MemoryAccess) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def __repr__(self) -> str:
        return f"MemoryAccess{self._values()}"

    @property
    def only_reads(self) -> bool:
        return self.kind in _READING_KINDS

    def at(self, displacement: int) -> "MemoryAccess":
        kind, size, mask, element = self.kind, self.size, self.mask, self.element
        return MemoryAccess(
            kind, size, self.base, self.index, self.scale, displacement, mask, element
        )

    def _values(self) -> tuple[object, ...]:
        address = self.base, self.index, self.scale, self.displacement
        return self.kind, self.size, address, self.mask, self.element


def _mnemonics(*prefixes: str) -> frozenset[int]:
    return frozenset(value for name, value in vars(Mnemonic).items() if name.startswith(prefixes))


_NO_DATA: Final = _mnemonics("PREFETCH", "CLFLUSH", "CLWB", "CLDEMOTE", "BND", "UD0", "UD1")
# Their bytes are not those that the operand and the mask name.
_IRREGULAR: Final = _mnemonics(
    "VCOMPRESS", "VPCOMPRESS", "VEXPAND", "VPEXPAND", "MASKMOV", "VMASKMOVDQU", "XLAT", "TILE"
)
_BIT_TESTS: Final = frozenset((Mnemonic.BT, Mnemonic.BTS, Mnemonic.BTR, Mnemonic.BTC))
_VECTOR_MASKED: Final[dict[int, int]] = {
    Mnemonic.VMASKMOVPS: 4,
    Mnemonic.VMASKMOVPD: 8,
    Mnemonic.VPMASKMOVD: 4,
    Mnemonic.VPMASKMOVQ: 8,
}
_REPEATED: Final = {
    mnemonic: kind
    for stem, kind in (
        ("MOVS", SiteKind.REP_MOVS),
        ("STOS", SiteKind.REP_STOS),
        ("CMPS", SiteKind.REP_CMPS),
        ("SCAS", SiteKind.REP_SCAS),
    )
    for mnemonic in (getattr(Mnemonic, stem + width) for width in "BWDQ")
}
_STRING_OPERANDS: Final[dict[int, int]] = {OpKind.MEMORY_SEG_RSI: RSI, OpKind.MEMORY_ESRDI: RDI}
_NUMBERS: Final[dict[int, int]] = {Register.RAX + number: number for number in range(16)}
_NUMBERS[Register.NONE] = NO_REGISTER
_NEVER_HEAP: Final = (Register.RSP, Register.RIP, Register.ESP, Register.EIP)
_LOADS: Final = (Mnemonic.MOV, Mnemonic.POP)
_READS: Final = (OpAccess.READ, OpAccess.COND_READ)
_FACTORY: Final = InstructionInfoFactory()


def classify(
    instruction: Instruction, info: InstructionInfo | None = None
) -> tuple[MemoryAccess, ...] | None:
    """The accesses that may reach the heap, or None if there is one that cannot be described.

    Operands relative to rip, rsp, fs or gs, and absolute ones, are not in the heap. Whether rbp
    is a frame pointer is for the caller to know.
    """
    mnemonic, base = instruction.mnemonic, instruction.memory_base
    if mnemonic == Mnemonic.SYSCALL:
        return (MemoryAccess(SiteKind.SYSCALL),)
    if mnemonic == Mnemonic.WRGSBASE:
        source = _NUMBERS.get(instruction.op0_register, NO_REGISTER)
        return (MemoryAccess(SiteKind.SET_GS, base=source),)
    if mnemonic == Mnemonic.LGS or (mnemonic in _LOADS and instruction.op0_register == Register.GS):
        return (MemoryAccess(SiteKind.SET_GS),)
    if instruction.segment_prefix in (Register.FS, Register.GS):
        return ()
    if instruction.is_string_instruction:
        return _string_accesses(instruction, info or _FACTORY.info(instruction))
    if base in _NEVER_HEAP:
        return ()
    if mnemonic in _IRREGULAR and instruction.op0_kind == OpKind.MEMORY_SEG_RDI:
        return None
    if base == instruction.memory_index == Register.NONE:
        return ()
    for operand in range(instruction.op_count):
        if instruction.op_kind(operand) == OpKind.MEMORY:
            use = (info or _FACTORY.info(instruction)).op_access(operand)
            if use in (OpAccess.NONE, OpAccess.NO_MEM_ACCESS) or mnemonic in _NO_DATA:
                break
            return _operand_access(instruction, _READ if use in _READS else _WRITE)
    return ()


def _operand_access(instruction: Instruction, kind: SiteKind) -> tuple[MemoryAccess, ...] | None:
    mnemonic = instruction.mnemonic
    base, index = _NUMBERS.get(instruction.memory_base), _NUMBERS.get(instruction.memory_index)
    size = MemorySizeExt.size(instruction.memory_size)
    if base is None or index is None or not 0 < size <= WIDEST or mnemonic in _IRREGULAR:
        return None
    if mnemonic in _BIT_TESTS and instruction.op1_kind == OpKind.REGISTER:
        return None
    mask = element = 0
    if instruction.op_mask != Register.NONE:
        mask = MASK_OPMASK + RegisterExt.number(instruction.op_mask)
        element = MemorySizeExt.element_size(instruction.memory_size)
    elif mnemonic in _VECTOR_MASKED:
        mask = MASK_VECTOR + RegisterExt.number(instruction.op1_register)
        element = _VECTOR_MASKED[mnemonic]
    scale = instruction.memory_index_scale
    displacement = displacement_of(instruction)
    return (MemoryAccess(kind, size, base, index, scale, displacement, mask, element),)


def displacement_of(instruction: Instruction) -> int:
    return (instruction.memory_displacement + (1 << 31) & 0xFFFF_FFFF) - (1 << 31)


def _string_accesses(
    instruction: Instruction, info: InstructionInfo
) -> tuple[MemoryAccess, ...] | None:
    size = MemorySizeExt.size(instruction.memory_size)
    accesses = tuple(
        MemoryAccess(
            SiteKind.READ if info.op_access(operand) in _READS else SiteKind.WRITE, size, base
        )
        for operand in range(instruction.op_count)
        if (base := _STRING_OPERANDS.get(instruction.op_kind(operand))) is not None
    )
    if not accesses:  # 32-bit addresses
        return None
    if not instruction.has_rep_prefix and not instruction.has_repne_prefix:
        return accesses
    kind = _REPEATED.get(instruction.mnemonic)
    if kind is None:
        return None
    compares = kind in (SiteKind.REP_CMPS, SiteKind.REP_SCAS)
    return (MemoryAccess(kind, size, mask=int(compares and instruction.has_repe_prefix)),)
