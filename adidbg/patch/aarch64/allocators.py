"""Answers what adidbg/patch/allocators.py asks about the code of a module's own allocator."""

from collections.abc import Mapping, Sequence

from adidbg.abi.patch import Interceptor
from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.encode import BTI_C
from adidbg.patch.aarch64.instructions import Instructions


class AllocatorCode:
    def __init__(self, instructions: Instructions) -> None:
        self._instructions = instructions
        self.image = instructions.image

    def only_forwards(self, address: int, operators: set[int]) -> bool:
        instructions = self._instructions
        body = instructions.indices(address, address + 2 * decode.SIZE)
        at = next((at for at in body if instructions.words[at] != BTI_C), None)
        if at is None or not decode.is_jump(instructions.words[at]):
            return False
        target = instructions.branch_target(at) or 0
        if instructions.address(target) in operators:
            return True
        return self.image.import_at(instructions.plt_slot(target) or 0) == "free"

    def is_self_contained(
        self, entries: Sequence[tuple[Interceptor, int]], names: Mapping[str, int]
    ) -> bool:
        return False
