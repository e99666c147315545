"""Writes the code of stubs: copied instructions, checks, and the rows that describe them."""

from array import array
from typing import Final
from zlib import crc32

from adidbg.abi.layout import codec
from adidbg.abi.patch import (
    COLD_RETURN,
    COLD_SIZE,
    NO_REGISTER,
    RED_ZONE,
    ROW_LINEAR,
    Site,
)
from adidbg.arch.x86_64 import checks, encode
from adidbg.arch.x86_64.access import WIDEST, MemoryAccess
from adidbg.arch.x86_64.decode import Op
from adidbg.arch.x86_64.encode import JUMP_SIZE, REL32, REL32_SIZE, Memory, write_rel32
from adidbg.arch.x86_64.flow import CALL, INDIRECT_CALL, SYSCALL
from adidbg.arch.x86_64.registers import CALLER_SAVED, FLAGS, GENERAL, RAX, REGISTERS, RSP, mask_of
from adidbg.patch.body import Body
from adidbg.patch.piece import Piece

SPILL_SLOTS: Final = 3
_SHIFT: Final = RED_ZONE // 8 + SPILL_SLOTS
NONE_SAVED: Final = bytes((NO_REGISTER,)) * SPILL_SLOTS
_pack_site: Final = codec(Site).pack
_BLANK: Final = bytes(REL32_SIZE)
_TO_NEXT_ENTRY: Final = REL32.pack(COLD_SIZE - COLD_RETURN - JUMP_SIZE)
_COLD_CODE: Final = checks.COLD_HEAD + _TO_NEXT_ENTRY + checks.COLD_GAP


class Check:
    """One look-up, for one access or for several that differ only in displacement."""

    def __init__(self, original: int, access: MemoryAccess) -> None:
        self.low = access.displacement
        self.high = access.displacement + access.size
        self.access = access  # the first
        self.members = [(original, access)]  # each with its instruction's address


class Lookup:
    """What a check has left in its two scratch registers, for the bytes from `low` on."""

    def __init__(self, access: MemoryAccess, low: int, tag: int, entry: int) -> None:
        self.access = access
        self.low = low
        self.tag = tag
        self.entry = entry
        self.scratch = 1 << tag | 1 << entry
        self.registers = access.registers | self.scratch  # a write to one of them ends it

    def serves(self, check: Check) -> bool:
        mine, other = self.access, check.access
        return (
            mine.base == other.base
            and mine.index == other.index
            and mine.scale == other.scale
            and self.low <= check.low
            and check.high <= self.low + WIDEST
        )


class StubWriter:
    """Between its calls rsp is the program's, and some registers may wait in the spill slots."""

    def __init__(self, gs: bool, poisoned: bool = False, marks: bool = False) -> None:
        self.poisoned = poisoned
        self.marks = marks
        self.piece = Piece()
        self.hot = self.piece.hot
        self.red_zone_free = False
        self.spilled = 0  # a mask of `saved`
        self._gs = gs
        self._rows: list[int] = []  # until `finish`
        self._last_row = -1  # its offset
        self.saved = NONE_SAVED  # the register in each spill slot
        self.lookup: Lookup | None = None
        self._intact = 0  # those of `spilled` that still hold the program's values as well
        self._shift = 0
        self._linear_at = -1  # the next byte's original address, if the last row is linear

    def mark(self, original: int, linear: int = 0) -> None:
        """Says that what is written next stands just before the instruction at `original`."""
        rows, offset, saved = self._rows, len(self.hot), self.saved
        state = self._shift | linear | saved[0] << 8 | saved[1] << 16 | saved[2] << 24
        self._linear_at = -1
        if offset == self._last_row:
            rows[-2] = original
            rows[-1] = state
        elif linear or not rows or rows[-2] != original or rows[-1] != state:
            rows.append(offset)
            rows.append(original)
            rows.append(state)
            self._last_row = offset

    def align(self, original: int, boundary: int) -> None:
        self.piece.alignment = max(self.piece.alignment, boundary)
        if size := -len(self.hot) % boundary:
            self.mark(original)
            self.hot += encode.nops(size)

    def pass_over(self, original: int) -> None:
        """Stands for a nop of any length, at which a signal handler may choose to go on."""
        self.mark(original)
        self.hot += encode.nops(1)

    def finish(self) -> Piece:
        """Ends the last row, which if linear would take in whatever comes after the piece."""
        if self._linear_at >= 0:
            self.jump_back(self._linear_at)
        self.piece.rows = array("I", self._rows).tobytes()
        return self.piece

    def copy(self, body: Body, at: int) -> None:
        """Copies an instruction that means the same anywhere, once its operand is adjusted."""
        op, original, end = body.ops[at], body.addresses[at], body.addresses[at + 1]
        replaced = 0
        if self.spilled:
            replaced = self.spilled & op.kills & ~op.reads
            if op.flow or op.writes >> RSP & 1 or op.stack_reach:
                self.restore(original)
            elif needed := (op.reads | op.writes) & self.spilled & ~replaced:
                self.restore(original, needed)
        if self._linear_at != original:
            self.mark(original, ROW_LINEAR)
        if op.rip_field:
            after = end - original - op.rip_field - REL32_SIZE
            self.piece.to_original += [len(self.hot) + op.rip_field, body.targets[at] - after]
        start = body.start
        self.hot += body.code[original - start : end - start]
        self._linear_at = end
        if replaced:
            self._forget(replaced)
        self._overwrite(op.writes)

    def copy_plain(self, body: Body, first: int, end: int) -> None:
        """As `copy` for each, if none disturbs a spill or has an operand to adjust."""
        original, start = body.addresses[first], body.start
        if self._linear_at != original:
            self.mark(original, ROW_LINEAR)
        self._linear_at = body.addresses[end]
        self.hot += body.code[original - start : self._linear_at - start]

    def branch(self, original: int, code: bytes) -> None:
        """Writes a branch that stands for the instruction at `original`, or leads to it."""
        self.mark(original)
        self.hot += code

    def branch_out(self, original: int, opcode: bytes, target: int, to_copy: bool = False) -> None:
        """Leaves the stub. After a conditional branch, what was spilled still is."""
        self.arrange(original, NONE_SAVED, keep=opcode not in (encode.JMP, encode.JMP_THROUGH_RIP))
        self.branch(original, opcode + _BLANK)
        fields = self.piece.to_copy if to_copy else self.piece.to_original
        fields.append(len(self.hot) - REL32_SIZE)
        fields.append(target)

    def jump_back(self, original: int) -> None:
        self.branch_out(original, encode.JMP, original)

    def emulate_call(self, body: Body, at: int) -> None:
        """Pushes the return address that the original call would have pushed, and jumps."""
        original, accesses = body.addresses[at], body.ops[at].accesses
        self.restore(original)
        self.mark(original)
        self._step(original, encode.PUSH_RAX, 1, NONE_SAVED)
        self._step(original, encode.PUSH_RAX, 2, bytes((RAX,)) + NONE_SAVED[1:])
        self.hot += encode.lea_rip(RAX) + _BLANK
        self.piece.to_original.extend((len(self.hot) - REL32_SIZE, body.addresses[at + 1]))
        self._step(original, encode.store(Memory(RSP, 8), RAX) + encode.POP_RAX, 1, NONE_SAVED)
        if accesses:
            self.hot += encode.jmp_through(_operand(accesses[0], accesses[0].displacement))
        else:
            opcode = encode.JMP_THROUGH_RIP if body.ops[at].rip_field else encode.JMP
            self.branch_out(original, opcode, body.targets[at])
        self._shift = 0

    def displace(self, body: Body, at: int) -> None:
        """Does what an instruction would do at its original address, and goes on from it."""
        flow = body.ops[at].flow
        if flow in (CALL, INDIRECT_CALL):
            self.emulate_call(body, at)
            return
        self.copy(body, at)
        if flow == SYSCALL:
            self.jump_back(body.addresses[at + 1])

    def check(self, original: int, check: Check, live: int, upcoming: list[Op]) -> None:
        """Writes a check just before `original`. Spills last, unless rsp had to move for them."""
        access = check.access
        if not access.has_address:
            self.restore(original)
            self.branch(original, encode.JMP)
            self._cold_entries(check)
            self.lookup = None  # a client request may change the shadow
            return
        keep_flags, known = bool(live & FLAGS), self.lookup
        if known is not None and not keep_flags and known.serves(check):
            self.mark(original)
            self.hot += checks.recheck(check.high - known.low, known.tag, known.entry)
            self._cold_entries(check)
            return
        # Looking up the base saves a lea. If it lies before the block, the runtime forgives that.
        near = access.index == NO_REGISTER and check.low > 0 and check.high <= WIDEST
        low = 0 if near else check.low
        address = _operand(access, low)
        used = access.registers
        if self.spilled & used:
            self.restore(original, used)
        self.mark(original)
        tag, entry = self._claim(original, keep_flags, live | used, used, upcoming)
        start, rest = checks.check(
            address, check.high - low, tag, entry, self._gs, keep_flags, self.marks
        )
        self.hot += start
        for field in rest.links:
            self.piece.to_links.append(len(self.hot) + field)
        self.hot += rest.code
        self._cold_entries(check)
        can_recheck = self._gs and not (keep_flags or self.marks)
        self.lookup = Lookup(access, low, tag, entry) if can_recheck else None
        if self._shift:
            self.restore(original)

    def borrow(self, original: int, register: int, live: int) -> bytes:
        """Frees a register for the next `suspect`. Returns code that reloads it, if it is live."""
        self._intact &= ~(1 << register)
        if not live >> register & 1:
            return b""
        if not self.spilled >> register & 1:
            if NO_REGISTER not in self.saved:
                self.restore(original)
            self.mark(original)
            self._spill(original, [register])
        return _slot(self.saved.index(register), self._shift).loads[register]

    def suspect(self, original: int, test: bytes, access: MemoryAccess) -> None:
        """Writes a test whose last jump, which lacks its rel32, goes to the runtime."""
        self.branch(original, test)
        self._cold_entries(Check(original, access))
        if self._shift:
            self.restore(original)

    def restore(self, original: int, registers: int = GENERAL) -> None:
        registers &= self.spilled
        if not registers:
            return
        self.mark(original)
        self._overwrite(registers & ~self._intact)
        for slot in range(SPILL_SLOTS):
            register = self.saved[slot]
            if registers & ~self._intact & _bit(register):
                self.hot += _slot(slot, self._shift).loads[register]
        if self._shift:
            self.hot += encode.move_rsp(8 * self._shift)
            self._shift = 0
        self._forget(registers)

    def arrange(self, original: int, wanted: bytes, keep: bool = False) -> None:
        """Spills and reloads, for code that expects these registers in the slots and no others.

        With `keep`, a reloaded register stays spilled too, if its slot is not wanted.
        """
        if wanted == self.saved:
            return
        before = self.saved
        displaced = 0
        for slot in range(SPILL_SLOTS):
            if before[slot] != wanted[slot]:
                displaced |= _bit(before[slot])
        self.restore(original, displaced)
        self.mark(original)
        saved = wanted
        for slot in range(SPILL_SLOTS):
            old, new = before[slot], wanted[slot]
            if new not in (old, NO_REGISTER):
                self.hot += _slot(slot, 0).stores[new]
            elif keep and old not in wanted:
                saved = _with(saved, slot, old)
        lookup, intact = self.lookup, self._intact | ~self.spilled
        self.assume(saved, lookup)
        self._intact = intact & self.spilled

    def assume(self, saved: bytes, lookup: Lookup | None = None) -> None:
        """Says what is in the spill slots when the code that is written next runs."""
        self.lookup, self._intact = lookup, 0
        self.spilled = _bit(saved[0]) | _bit(saved[1]) | _bit(saved[2])
        self.saved = saved if self.spilled else NONE_SAVED
        self._linear_at = -1

    def discard(self, live: int) -> None:
        """Gives up the spills of dead registers."""
        if self.spilled & ~live:
            self._forget(self.spilled & ~live)

    def poison(self, original: int, live: int) -> None:
        """Overwrites all that a check at `original` would be free to overwrite."""
        self.mark(original)
        garbage = REL32.unpack(crc32(original.to_bytes(8, "little")).to_bytes(4, "little"))[0]
        free = (self.spilled | ~live) & ~(self.lookup.scratch if self.lookup else 0)
        self._intact = 0
        for register in CALLER_SAVED:
            if free >> register & 1:
                self.hot += encode.mov_constant(register, garbage ^ register)
        if not live & FLAGS:
            self.hot += encode.cmp_constant(RSP, garbage) if garbage % 3 else encode.cmp(RSP, RSP)
        for slot, register in enumerate(self.saved):
            if self.red_zone_free and register == NO_REGISTER:
                self.hot += encode.store_constant(_slot(slot, 0).memory, garbage)

    def _claim(
        self, original: int, keep_flags: bool, live: int, used: int, upcoming: list[Op]
    ) -> tuple[int, int]:
        """Two scratch registers, the first of them the first `fixed_scratch` if there is one."""
        busy = live & ~self.spilled
        chosen = checks.fixed_scratch(self._gs, keep_flags)
        wanted = max(len(chosen) + 1, 2)
        taken = 0
        for register in chosen:
            taken |= 1 << register
        while len(chosen) < wanted:
            free = SCRATCH & ~busy & ~taken
            register = _first_of(free or _least_needed(used | taken, upcoming))
            chosen.append(register)
            taken |= 1 << register
        if busy & taken:
            victims = [register for register in chosen if busy >> register & 1]
            if len(victims) > sum(self.saved[at] == NO_REGISTER for at in range(SPILL_SLOTS)):
                self.restore(original)
                self.mark(original)
                return self._claim(original, keep_flags, live, used, upcoming)
            self._spill(original, victims)
        self._intact &= ~taken
        return chosen[0], chosen[-1]

    def _spill(self, original: int, victims: list[int]) -> None:
        if not self.red_zone_free:
            self._step(original, encode.move_rsp(-8 * _SHIFT), _SHIFT, NONE_SAVED)
        saved, code, slot = self.saved, b"", 0
        for register in victims:
            while saved[slot] != NO_REGISTER:
                slot += 1
            saved = _with(saved, slot, register)
            code += _slot(slot, self._shift).stores[register]
            self.spilled |= 1 << register
        self._step(original, code, self._shift, saved)

    def _overwrite(self, registers: int) -> None:
        if self.lookup is not None and registers & self.lookup.registers:
            self.lookup = None

    def _forget(self, registers: int) -> None:
        self.spilled &= ~registers
        self._intact &= ~registers
        if self.spilled:
            for slot in range(SPILL_SLOTS):
                if registers & _bit(self.saved[slot]):
                    self.saved = _with(self.saved, slot, NO_REGISTER)
        else:
            self.saved = NONE_SAVED
        self._linear_at = -1

    def _step(self, original: int, code: bytes, shift: int, saved: bytes) -> None:
        """Writes code that leaves the stack in a new state."""
        self.hot += code
        self._shift, self.saved = shift, saved
        self.mark(original)

    def _cold_entries(self, check: Check) -> None:
        """Completes the jump that `hot` ends with."""
        piece, hot, cold = self.piece, self.hot, self.piece.cold
        field = len(hot)
        piece.hot_to_cold.append(field)
        hot += _BLANK
        write_rel32(hot, field, len(cold) - field - REL32_SIZE)
        for original, access in check.members:
            cold += _COLD_CODE
            cold += _pack_site(
                original,
                access.displacement,
                access.size,
                access.kind,
                access.base,
                access.index,
                access.scale,
                access.mask,
                access.element,
                self._shift,
                self.saved,
            )
        back = len(cold) - COLD_SIZE + len(checks.COLD_HEAD)
        piece.cold_to_hot.append(back)
        write_rel32(cold, back, field - back)


SCRATCH_ORDER: Final = list(CALLER_SAVED)
SCRATCH: Final = mask_of(*CALLER_SAVED)


def _bit(register: int) -> int:
    return 0 if register == NO_REGISTER else 1 << register


def _with(saved: bytes, slot: int, register: int) -> bytes:
    return saved[:slot] + encode.byte(register) + saved[slot + 1 :]


def _first_of(registers: int) -> int:
    """The best scratch register of a mask."""
    for register in SCRATCH_ORDER:
        if registers >> register & 1:
            return register
    raise ValueError("no scratch register")


class _Slot:
    """A spill slot, and the code that moves each register to and from it."""

    def __init__(self, displacement: int) -> None:
        self.memory = memory = Memory(RSP, displacement)
        self.loads = [encode.load(register, memory) for register in range(len(REGISTERS))]
        self.stores = [encode.store(memory, register) for register in range(len(REGISTERS))]


_SHIFTED_SLOTS: Final = [_Slot(8 * slot) for slot in range(SPILL_SLOTS)]
_RED_ZONE_SLOTS: Final = [_Slot(8 * slot - RED_ZONE) for slot in range(SPILL_SLOTS)]


def _slot(slot: int, shift: int) -> _Slot:
    return _SHIFTED_SLOTS[slot] if shift else _RED_ZONE_SLOTS[slot]


def _operand(access: MemoryAccess, displacement: int) -> Memory:
    return Memory(access.base, displacement, access.index, access.scale)


def _least_needed(excluded: int, upcoming: list[Op]) -> int:
    """The caller-saved registers that the coming instructions leave alone for longest."""
    candidates = SCRATCH & ~excluded
    for op in upcoming:
        untouched = candidates & ~(op.reads | op.writes)
        if op.flow or not untouched:
            break
        candidates = untouched
    return candidates
