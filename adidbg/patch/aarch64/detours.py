"""Writes the stubs that are not a site's: those of intercepted functions, and of `dc zva`."""

from collections.abc import Sequence
from typing import Final, NamedTuple

from adidbg.abi.aarch64 import DISPATCH_ADDRESS, STUB_FRAME
from adidbg.abi.patch import NO_ORIGINAL, NO_REGISTER, Interceptor, Row
from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64 import encode as e
from adidbg.arch.aarch64.decode import SIZE
from adidbg.arch.aarch64.encode import LR, SP, ZERO
from adidbg.patch.aarch64.checks import ADDRESS, SCRATCH
from adidbg.patch.aarch64.instructions import Instructions

_ORIGINAL: Final = 5  # x5, the sixth argument
_NONE_SAVED: Final = bytes((NO_REGISTER,)) * 3
_AUTHENTICATES: Final = {e.PACIASP: e.AUTIASP, e.PACIBSP: e.AUTIBSP}
# With BTI, an indirect call faults unless it lands on one of these.
_LANDING_PADS: Final = (e.BTI_C, e.BTI_JC, *_AUTHENTICATES)
_FRAME_WORDS: Final = STUB_FRAME // 8


class Redirect(NamedTuple):
    """The branch that replaces an instruction."""

    opcode: int
    stub: int  # offset


class Detours:
    """Position-independent but for `fixups`. Offsets count from the first of `words`."""

    def __init__(self, instructions: Instructions) -> None:
        self._instructions = instructions
        self.words: list[int] = []
        self.fixups: list[tuple[int, int]] = []  # the offset of a `b` or `adrp`, and its target
        self.rows: list[Row] = []  # with whole addresses
        self.edits: dict[int, Redirect] = {}  # by index
        self._hooks: dict[int, int] = {}  # the index of the replaced instruction, by the entry's
        self._originals: dict[int, int] = {}  # the offset that stands for either of those

    def intercepted(self) -> set[int]:
        """The addresses of those functions."""
        return set(map(self._instructions.address, self._hooks))

    def intercept(self, entry: int, interceptor: Interceptor, keep_registers: bool = False) -> None:
        """Does nothing if the function's first instruction cannot be moved."""
        words = self._instructions.words
        hook = entry + (words[entry] in _LANDING_PADS)
        if hook == len(words) or hook in self.edits or not _can_be_moved(words[hook]):
            return
        signs = words[entry] in _AUTHENTICATES
        original = self._here()
        self._row(entry)
        self.words.append(words[entry] if signs else e.BTI_C)
        self._originals[hook] = self._here()
        self._originals[entry] = original
        self._hooks[entry] = hook
        self._move(hook)

        self.edits[hook] = Redirect(e.B, self._here())
        if signs:
            self._row(hook)
            self.words.append(_AUTHENTICATES[words[entry]])
        self._row(entry)
        if keep_registers:
            self._push(entry, (ADDRESS, SCRATCH, _ORIGINAL))
            self.words.append(e.movz(SCRATCH, interceptor))
            interceptor = Interceptor.KEEP_REGISTERS
        self.words.append(e.adr(_ORIGINAL, original - self._here()))
        self.words += e.constant(ADDRESS, DISPATCH_ADDRESS + 8 * interceptor)
        self.words += (e.ldr(ADDRESS, ADDRESS), e.br(ADDRESS))

    def is_hook(self, index: int) -> bool:
        """Whether control that comes here would go to the runtime."""
        return index in self._originals

    def bypass(self, at: int) -> None:
        """Sends an instruction that branches or falls into a hook to the original instead."""
        word = self._instructions.words[at]
        target = self._instructions.branch_target(at)
        if at in self.edits:
            return
        if target in self._originals and not decode.is_conditional(word):
            self.edits[at] = Redirect(word & ~e.BRANCH_FIELD, self._originals[target])
        elif _can_be_moved(word):
            self.edits[at] = Redirect(e.B, self._here())
            self._move(at)

    def bypass_plt(self, at: int, slot: int, bodies: Sequence[int]) -> None:
        """As `bypass`, for a jump or call through a slot that holds one of these functions.

        Like the PLT it changes x16 and x17, and it changes the flags, as the function may.
        """
        if at in self.edits:
            return
        self.edits[at] = Redirect(self._instructions.words[at] & ~e.BRANCH_FIELD, self._here())
        self._row(bodies[0])
        self._address_in(SCRATCH, slot)
        self.words.append(e.ldr(SCRATCH, SCRATCH))
        for body in filter(self.is_hook, bodies):
            self._address_in(ADDRESS, self._instructions.address(body))
            self.words.append(e.cmp(ADDRESS, SCRATCH))
            self.words.append(e.b_if(e.EQUAL, self._originals[body] - self._here()))
        self.words.append(e.br(SCRATCH))

    def bypass_through(self, at: int, forwarder: range) -> None:
        """As `bypass`, for a jump or call to straight code that ends by jumping to a hook."""
        if at in self.edits:
            return
        self.edits[at] = Redirect(self._instructions.words[at] & ~e.BRANCH_FIELD, self._here())
        self._row(forwarder.start)
        self.words += self._instructions.words[forwarder.start : forwarder[-1]]
        self._go_to(self._instructions.branch_target(forwarder[-1]) or 0, bypassing=True)

    def zero_with_stores(self, at: int) -> None:
        """In place of a `dc zva`, which qemu-user cannot do while it checks tags."""
        if at in self.edits:
            return
        self.edits[at] = Redirect(e.B, self._here())
        self._row(at)
        self._push(at, (ADDRESS, SCRATCH, LR))
        self.words += (
            e.mov(ADDRESS, decode.destination(self._instructions.words[at])),
            e.read_dczid(SCRATCH),
            e.keep_bits(SCRATCH, SCRATCH, 0, 4),
            e.movz(LR, 4),
            e.lslv(SCRATCH, LR, SCRATCH),  # the block's size
            e.subtract(LR, ZERO, SCRATCH),
            e.and_(ADDRESS, ADDRESS, LR),
            e.post_indexed(e.stp(ZERO, ZERO, ADDRESS, 16)),
            e.add(SCRATCH, SCRATCH, -16),
            e.cbnz(SCRATCH, -2 * SIZE),
            e.ldr(LR, SP, 16),
            e.post_indexed(e.ldp(ADDRESS, SCRATCH, SP, STUB_FRAME)),
        )
        self._go_to(at + 1)

    def close(self) -> None:
        if self.words:
            self.rows.append(Row(self._here(), NO_ORIGINAL, 0, _NONE_SAVED))

    def _here(self) -> int:
        return SIZE * len(self.words)

    def _row(self, index: int, shift: int = 0, saved: bytes = _NONE_SAVED) -> None:
        self.rows.append(Row(self._here(), self._instructions.address(index), shift, saved))

    def _push(self, at: int, registers: tuple[int, int, int]) -> None:
        self.words.append(e.add(SP, SP, -STUB_FRAME))
        self._row(at, _FRAME_WORDS)
        self.words += (e.stp(*registers[:2], SP), e.store(registers[2], SP, 16))
        self._row(at, _FRAME_WORDS, bytes(registers))

    def _address_in(self, register: int, address: int) -> None:
        self.fixups.append((self._here(), address))
        self.words += (e.adrp(register, 0, 0), e.add(register, register, address & 0xFFF))

    def _go_to(self, index: int, bypassing: bool = False) -> None:
        self._row(index)
        if bypassing and index in self._originals:
            self.words.append(e.b(self._originals[index] - self._here()))
        else:
            self.fixups.append((self._here(), self._instructions.address(index)))
            self.words.append(e.B)

    def _move(self, at: int) -> None:
        """Does what the instruction does, and goes on as it would."""
        word, address = self._instructions.words[at], self._instructions.address(at)
        target = self._instructions.branch_target(at)
        if target is not None and decode.is_jump(word):
            self._go_to(target)
            return
        self._row(at)
        if decode.is_adr(word) or decode.is_adrp(word):
            self._address_in(decode.destination(word), decode.computed_address(word, address))
        else:
            self.words.append(word if target is None else e.with_distance(word, 2 * SIZE))
        self._go_to(at + 1, bypassing=True)
        if target is not None:
            self._go_to(target, bypassing=True)


def _can_be_moved(word: int) -> bool:
    return not (decode.is_call(word) or decode.is_literal_load(word) or decode.is_system_call(word))
