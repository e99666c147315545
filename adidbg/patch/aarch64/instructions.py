"""A module's executable segments as an array of words, which is searched a class at a time."""

import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import compress, count
from typing import Final

from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.access import Extent, access_of
from adidbg.arch.aarch64.decode import SIZE, BranchKind
from adidbg.arch.aarch64.encode import BTI_C
from adidbg.elf.elffile import ElfFile

_NEAR: Final = 8  # instructions from one that computes an address to those that use it
_BLOCK: Final = 1 << 16
_SPARSE: Final = 12  # a search is quicker than a loop if it finds less than one in so many
_MEMBER: Final = re.compile(b"\1")


def both(first: bytes | bytearray, second: bytes | bytearray) -> bytearray:
    """Of two masks, which have a 1 or a 0 for each instruction."""
    common = bytearray(len(first))
    for start in range(0, len(first), _BLOCK):
        end = min(start + _BLOCK, len(first))
        if first.find(1, start, end) >= 0 and second.find(1, start, end) >= 0:
            bits = int.from_bytes(first[start:end], "little") & int.from_bytes(
                second[start:end], "little"
            )
            common[start:end] = bits.to_bytes(end - start, "little")
    return common


def members(mask: bytes | bytearray) -> list[int]:
    if mask.count(1) > len(mask) // _SPARSE:
        return list(compress(count(), mask))
    return [match.start() for match in _MEMBER.finditer(mask)]


class Instructions:
    """An instruction is given by its index. What lies between segments reads as zeros."""

    def __init__(self, image: ElfFile) -> None:
        self.image = image
        segments = [each for each in image.segments if each.executable]
        self.start = segments[0].address & -SIZE if segments else 0
        self._bytes = bytearray()
        for segment in segments:
            self._bytes += bytes(segment.address - self.start - len(self._bytes))
            self._bytes += image.read(segment.address, segment.end - segment.address)
        del self._bytes[len(self._bytes) & -SIZE :]
        self.words = array("I")
        self.words.frombytes(self._bytes)
        self._top_bytes = bytes(self._bytes[SIZE - 1 :: SIZE])

    def __len__(self) -> int:
        return len(self.words)

    def address(self, index: int) -> int:
        return self.start + SIZE * index

    def index(self, address: int) -> int:
        return (address - self.start) // SIZE

    def addresses(self, indices: range) -> range:
        return range(self.address(indices.start), self.address(indices.stop))

    def indices(self, start: int, end: int) -> range:
        """Of the whole words between two addresses."""
        return range(max(self.index(start + SIZE - 1), 0), min(self.index(end), len(self)))

    def of_class(self, table: bytes) -> bytes:
        """The mask of those whose top byte is 1 in the table."""
        return self._top_bytes.translate(table)

    def occurrences(self, sequence: bytes, offset: int = 0) -> Iterator[int]:
        """The instructions in which these bytes start, `offset` bytes in."""
        at = -1
        while (at := self._bytes.find(sequence, at + 1)) >= 0:
            if at % SIZE == offset:
                yield at // SIZE

    def branch_target(self, index: int) -> int | None:
        distance = decode.branch_distance(self.words[index])
        return None if distance is None else index + distance

    def branch_targets(self, mask: bytes | bytearray, kinds: Iterable[BranchKind]) -> set[int]:
        """As `branch_target` for all such branches in the mask, without a call for each."""
        words = self.words
        found: set[int] = set()
        for table, shift, bits in kinds:
            sign, field = 1 << bits - 1, (1 << bits) - 1
            branches = members(both(self.of_class(table), mask))
            found.update([at + (words[at] >> shift & field ^ sign) - sign for at in branches])
        return found

    def successors(self, index: int) -> list[int]:
        """Where control goes on directly, taking a call to return."""
        word = self.words[index]
        target = None if decode.is_call(word) else self.branch_target(index)
        return ([] if target is None else [target]) + [index + 1] * (not decode.ends_flow(word))

    def references(self, index: int, reach: int = _NEAR) -> Iterator[range]:
        """The bytes that are read by the address of an `adr`, an `adrp` or a literal load.

        An address that is computed, and not seen to be read, is an empty range.
        """
        word, address = self.words[index], self.address(index)
        if decode.is_literal_load(word):
            yield decode.literal(word, address)
            return
        value, register = decode.computed_address(word, address), decode.destination(word)
        is_page = decode.is_adrp(word)
        if not is_page:
            yield range(value, value)
        for later in self.words[index + 1 : index + 1 + reach]:
            overwrites = decode.overwrites(later, register)
            if decode.first_operand(later) == register:
                number, access = decode.added_number(later), access_of(later)
                if is_page and number is not None:
                    yield range(value + number, value + number)
                    value, register = value + number, decode.destination(later)
                    is_page = overwrites = False
                elif access and access.extent is Extent.FIXED:
                    yield range(value + access.offset, value + access.offset + access.size)
            if overwrites or decode.ends_flow(later) or decode.is_call(later):
                return

    def plt_slot(self, index: int) -> int | None:
        """The address of the slot that this entry of the PLT jumps through, if it is one."""
        words = self.words[index : index + 2] if index >= 0 else ()
        for at, word in enumerate(words, index):
            if decode.is_adrp(word) and decode.destination(word) == 16:
                return next((read.start for read in self.references(at, 1) if read), None)
            if word != BTI_C:
                break
        return None
