"""The emulator's memory: private copies of a process's pages, and the bytes that vary."""

from collections.abc import Callable

from adidbg.arch.x86_64.emulator.lanes import Stop, Value, joined, lift, real

_PAGE = 4096
# Blocks that are allocated ahead go here, where neither the kernel nor the runtime puts anything.
_SCRATCH = 0x5F00_0000_0000


class Memory:
    """`read_page` raises `MissingMemory` for a page that is missing."""

    def __init__(self, read_page: Callable[[int], bytes]) -> None:
        self.varying: dict[int, tuple[int, ...]] = {}
        self._read_page = read_page
        self._pages: dict[int, bytearray] = {}
        self._scratch_end = _SCRATCH

    def allocate(self, size: int) -> int:
        if size >= 1 << 32:
            raise Stop("allocation")
        address = self._scratch_end
        self._scratch_end += size + 64 & -64
        return address

    def is_scratch(self, address: int) -> bool:
        return _SCRATCH <= address < self._scratch_end

    def load(self, address: int, size: int) -> Value:
        at = address % _PAGE
        if at + size > _PAGE:
            first = _PAGE - at
            parts = self.load(address, first), self.load(address + first, size - first)
            return lift(lambda start, rest: start | rest << 8 * first, *parts)
        value = int.from_bytes(self._page(address - at)[at : at + size], "little")
        varying = self.varying
        if varying.keys().isdisjoint(range(address, address + size)):
            return value
        lanes: list[int] = []
        for index in range(size):
            if byte := varying.get(address + index):
                lanes = lanes or [value] * len(byte)
                lanes = [v ^ (b ^ byte[0]) << 8 * index for v, b in zip(lanes, byte, strict=True)]
        return tuple(lanes)

    def store(self, address: int, size: int, value: Value) -> None:
        at = address % _PAGE
        if at + size > _PAGE:
            first = _PAGE - at
            self.store(address, first, value)
            self.store(address + first, size - first, lift(lambda v: v >> 8 * first, value))
            return
        data = (real(value) & (1 << 8 * size) - 1).to_bytes(size, "little")
        self._page(address - at)[at : at + size] = data
        varying = self.varying
        for place in varying.keys() & range(address, address + size):
            del varying[place]
        if isinstance(value, int):
            return
        for index in range(size):
            byte = joined(tuple(lane >> 8 * index & 0xFF for lane in value))
            if isinstance(byte, tuple):
                varying[address + index] = byte

    def _page(self, start: int) -> bytearray:
        page = self._pages.get(start)
        if page is None:
            data = bytes(_PAGE) if self.is_scratch(start) else self._read_page(start)
            page = self._pages[start] = bytearray(data)
        return page
