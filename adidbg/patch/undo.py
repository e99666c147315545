"""Lists the edits to take out when the program is about to overwrite a function's entry.

A mocking library saves the first bytes, writes a jump over them, and later puts them back. It may
save them before the runtime learns of it, so every edit that it can have saved must stay valid.
"""

from bisect import bisect_left, bisect_right
from typing import Final

from adidbg.abi.patch import HOOK_AFTER, HOOK_BEFORE
from adidbg.arch.x86_64.encode import JUMP_SIZE, SHORT_JUMP_SIZE
from adidbg.arch.x86_64.flow import CALL, LANDING, SYSCALL
from adidbg.patch.body import Body
from adidbg.patch.piece import Piece

# Of jmp rel32; push and ret; movabs and jmp through rax or r11; jmp [rip]; and a round number.
_HOOK_SIZES: Final = (5, 6, 12, 13, 14, 16)

_Undo = tuple[int, int, int, bool]  # as Undo


class Prologue:
    """What must be known of a function's first instructions to let a hook overwrite them.

    As it is made, it stands for a function whose own edits are in another piece.
    """

    def __init__(self, start: int) -> None:
        self.start = start
        # Of the straight code at its start, which a hook may copy to a trampoline.
        self.prologue_end = start
        self.next_target = start  # the first branch target from there on
        self.sites = 0  # those before its first call
        # The heap depends on its edits: it is intercepted, or makes a system call.
        self.essential = True


def prologue_of(body: Body) -> Prologue:
    ops, prologue = body.ops, Prologue(body.start)
    # Only a function that has an address to take, or a nop to replace, is likely to be copied.
    if body.is_pointed_to() or any(op.padding for op in ops[:2]):
        end = next((at for at in body.controls if ops[at].flow != LANDING), body.count)
        end = min(end, bisect_left(body.addresses, body.start + HOOK_AFTER))
        if end:
            target = min([at for at in body.branch_targets if at >= end], default=body.count)
            prologue.prologue_end = body.addresses[end]
            prologue.next_target = body.addresses[target]
    prologue.essential = bool(body.reserved) or any(
        ops[at].flow == SYSCALL and at in body.sites for at in body.controls
    )
    call = next((at for at in body.controls if ops[at].flow >= CALL), body.count)
    prologue.sites = max(bisect_right(list(body.sites), call), 1)
    return prologue


def list_undos(prologues: list[Prologue], piece: Piece) -> list[_Undo]:
    """`prologues` are those of the piece's functions and of their neighbours, in order."""
    edits = _Edits(prologues, piece)
    return [undo for prologue in prologues for undo in edits.undos_of(prologue)]


class _Edits:
    def __init__(self, prologues: list[Prologue], piece: Piece) -> None:
        self._prologues = prologues
        self._starts = [prologue.start for prologue in prologues]
        self._short_jumps = piece.short_jumps
        self._jump_to = {island: jump for jump, island in piece.short_jumps.items()}
        self._islands = sorted(self._jump_to)
        self._diversions = sorted(
            piece.jumps.keys() - self._jump_to.keys() | piece.short_jumps.keys()
        )

    def undos_of(self, function: Prologue) -> list[_Undo]:
        start = function.start
        undos: list[_Undo] = []
        # The hook may land on these jump islands, and then the short jumps to them must go.
        for island in _between(
            self._islands, start - HOOK_BEFORE - JUMP_SIZE + 1, start + HOOK_AFTER
        ):
            jump = self._jump_to[island]
            owner = self._owner(jump)
            is_buried = owner is not function and -JUMP_SIZE < island - start < max(_HOOK_SIZES)
            if not owner.essential and (is_buried or not self._may_be_cut(jump)):
                undos.append((start, jump, 1, False))
        if function.essential:
            return undos
        lost = function.sites
        for address in _between(self._diversions, start, function.prologue_end):
            for each in self._with_its_islands(address, function):
                undos.append((start, each, lost, True))
                lost = 0
        return undos

    def _with_its_islands(self, address: int, function: Prologue) -> list[int]:
        """The edits to take out so that the code at `address` runs, or none if that is unsafe."""
        if self._may_be_cut(address):
            return []
        following = _between(self._diversions, address + 1, function.next_target)
        islands = _between(
            self._islands, address, following[0] if following else function.next_target
        )
        jumps = [self._jump_to[island] for island in islands]
        for jump in jumps:
            if self._owner(jump).essential or jump < self._owner(jump).start + HOOK_AFTER:
                return []
        return [*jumps, *islands, address]

    def _may_be_cut(self, address: int) -> bool:
        """Whether the program may have saved a part of this edit, and put only that part back."""
        offset = address - self._owner(address).start
        size = SHORT_JUMP_SIZE if address in self._short_jumps else JUMP_SIZE
        return any(offset < saved < offset + size for saved in _HOOK_SIZES)

    def _owner(self, address: int) -> Prologue:
        return self._prologues[bisect_right(self._starts, address) - 1]


def _between(addresses: list[int], start: int, end: int) -> list[int]:
    return addresses[bisect_left(addresses, start) : bisect_left(addresses, end)]
