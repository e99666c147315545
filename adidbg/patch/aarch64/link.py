"""Places a module's stubs within a branch's reach of their sites, and writes a patch's tables."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Final, NamedTuple

from adidbg.abi.aarch64 import (
    BRANCH_REACH,
    LARGEST_PAGE,
    LINKS_BEFORE,
    ROUTINES_SIZE,
    SITE_STUB_SIZE,
)
from adidbg.abi.layout import offset_of, pack
from adidbg.abi.patch import NO_ORIGINAL, Edit
from adidbg.arch.aarch64 import decode, encode
from adidbg.arch.aarch64.decode import SIZE
from adidbg.arch.aarch64.encode import BL, BRANCH_FIELD, NOP, B
from adidbg.patch.aarch64 import checks
from adidbg.patch.aarch64.checks import ALWAYS, SITE_STUB, Check
from adidbg.patch.aarch64.detours import Detours
from adidbg.patch.aarch64.instructions import Instructions
from adidbg.patch.write import Tables, fill_column, origin_of

_STUB_WORDS: Final = SITE_STUB_SIZE // SIZE
_LOWEST_ADDRESS: Final = 2 * LARGEST_PAGE + LINKS_BEFORE  # that the runtime maps stubs at
_GAPS_ABOVE: Final = (48 << 20, 32 << 20, 16 << 20, 4 << 20, 0)


def _whole_pages(size: int) -> int:
    return size + -size % LARGEST_PAGE


class _Part(NamedTuple):
    """The routines, then the sites' stubs. The detours go on the side nearer to the module."""

    address: int
    sites: list[int]  # a system call is there twice
    has_detours: bool
    is_below: bool


class Linked(NamedTuple):
    tables: Tables
    fields: dict[str, int]  # of the header
    out_of_reach: list[int]  # sites


class Linker:
    """Sites are indices, as in Instructions. Raises OutOfReach if the detours have no place."""

    def __init__(
        self, instructions: Instructions, checks_by_word: Mapping[int, Check], detours: Detours
    ) -> None:
        self._instructions = instructions
        self._image = instructions.image
        self._bottom = self._image.start - self._image.start % LARGEST_PAGE
        self._top = _whole_pages(self._image.end) + LINKS_BEFORE
        self._checks = {NOP: ALWAYS, **checks_by_word}
        self._detours = detours
        self._detours_size = SIZE * len(detours.words) + -SIZE * len(detours.words) % SITE_STUB_SIZE
        self._tables = Tables()
        self._stubs = 0  # the address of the first part
        self._edited: list[int] = []  # with the next, in order
        self._new = array("I")

    def link(self, sites: Iterable[int], system_calls: Sequence[int]) -> Linked:
        everything = sorted([*sites, *system_calls, *system_calls])
        if not everything and not self._detours.words:
            return Linked(self._tables, {}, [])
        parts, out_of_reach = self._place(everything)
        self._stubs = parts[0].address
        redirected: dict[int, int] = {}
        for part in parts:
            self._tables.hot += bytes(-len(self._tables.hot) % LARGEST_PAGE)
            cold = len(self._tables.hot)
            self._tables.hot += checks.routines(part.address, self._stubs - LINKS_BEFORE)
            if part.has_detours and not part.is_below:
                redirected = self._add_detours(part.address - cold)
            self._add_sites(part, len(self._tables.hot) - cold)
            if part.has_detours and part.is_below:
                redirected = self._add_detours(part.address - cold)
        self._write_edits(redirected)
        fields = {"stubs_address": self._stubs}
        if len(parts) > 1:
            cold_at = parts[1].address - self._stubs
            room = cold_at + _whole_pages(len(self._tables.hot) - cold)
            fields |= {"cold": cold, "cold_at": cold_at, "stubs_room": room}
        return Linked(self._tables, fields, out_of_reach)

    def _size(self, sites: int) -> int:
        return _whole_pages(ROUTINES_SIZE + self._detours_size + SITE_STUB_SIZE * sites)

    def _place(self, sites: list[int]) -> tuple[list[_Part], list[int]]:
        """Below the module if all fit there, or else above it, or else on both sides."""
        slack = BRANCH_REACH - self._size(0) - LARGEST_PAGE
        edits = [self._instructions.address(at) for at in self._detours.edits]
        below = self._fitting_below(sites, slack)
        detours_below = below >= 0 and max(edits, default=self._bottom) - self._bottom < slack
        if below == len(sites) and detours_below:
            return [_Part(self._bottom - self._size(below), sites, True, True)], []
        # Whatever lies just above a module was there first, or is the program's break.
        choices = []
        for gap in _GAPS_ABOVE:
            address = self._top + gap
            first = len(sites) - self._fitting_above(sites, slack - gap - gap // 2)
            if first == 0 and address - min(edits, default=address) < slack:
                return [_Part(address, sites, True, False)], []
            choices.append((address, first))
        address, first = next((each for each in choices if each[1] <= below), choices[-1])
        # Both stubs of a system call must be in one part.
        end = bisect_left(sites, sites[below]) if 0 <= below < len(sites) else max(below, 0)
        first = max(bisect_right(sites, sites[first - 1]) if first else 0, end)
        parts = [_Part(address, sites[first:], not detours_below, False)]
        if below >= 0:
            parts.insert(0, _Part(self._bottom - self._size(end), sites[:end], detours_below, True))
        return parts, sites[end:first]

    def _fitting_below(self, sites: list[int], slack: int) -> int:
        """How many of the first sites can have their stubs there. Negative if no stub can."""
        start = self._instructions.start - self._bottom
        count = self._reachable([start + SIZE * at for at in sites], slack)
        room = self._bottom - _LOWEST_ADDRESS - self._size(0)
        return count if self._image.pic else min(count, room // SITE_STUB_SIZE)

    def _fitting_above(self, sites: list[int], slack: int) -> int:
        start = self._top - self._instructions.start
        return self._reachable([start - SIZE * at for at in reversed(sites)], slack)

    def _reachable(self, distances: list[int], slack: int) -> int:
        """How many of the sites at these distances from a part can have their stubs in it.

        The nearest site has the farthest stub.
        """
        most = min(len(distances), slack // SITE_STUB_SIZE)
        if not distances or distances[most - 1] + SITE_STUB_SIZE * most < slack:
            return most
        leads = (each - SITE_STUB_SIZE * number for number, each in enumerate(distances))
        longest = list(accumulate(leads, max))
        return bisect_left(range(most), slack, key=lambda n: longest[n] + SITE_STUB_SIZE * (n + 1))

    def _add_sites(self, part: _Part, offset: int) -> None:
        """Written a column at a time, since there may be millions. `offset` is in the part."""
        sites, address = part.sites, part.address + offset
        words = array("I", map(self._instructions.words.__getitem__, sites))
        seconds = [n for n in range(1, len(sites)) if sites[n] == sites[n - 1]]
        for number in seconds:
            words[number] = NOP
        first = self._instructions.index(address)
        stubs = range(first, first + _STUB_WORDS * len(sites), _STUB_WORDS)  # as indices
        # From each `bl` to the start of its part, in instructions.
        start = -offset // SIZE - checks.CALL_COLUMN
        to_routines = range(start, start - _STUB_WORDS * len(sites), -_STUB_WORDS)
        addresses = {word: check.address for word, check in self._checks.items()}
        routines = {word: check.routine // SIZE for word, check in self._checks.items()}
        past = 1 - checks.RETURN_COLUMN
        code = array("I", SITE_STUB) * len(sites)
        code[checks.ADDRESS_COLUMN :: _STUB_WORDS] = array("I", map(addresses.__getitem__, words))
        code[checks.CALL_COLUMN :: _STUB_WORDS] = array(
            "I",
            [
                BL | back + routines[word] & BRANCH_FIELD
                for back, word in zip(to_routines, words, strict=True)
            ],
        )
        code[checks.INSTRUCTION_COLUMN :: _STUB_WORDS] = words
        distances = [stub - site for stub, site in zip(stubs, sites, strict=True)]
        code[checks.RETURN_COLUMN :: _STUB_WORDS] = array(
            "I", [B | past - distance & BRANCH_FIELD for distance in distances]
        )
        self._tables.hot += code
        fixup = address - self._stubs + SIZE * checks.RETURN_COLUMN
        self._tables.fixups += array("I", range(fixup, fixup + SIZE * len(code), SITE_STUB_SIZE))
        edited = sites.copy()
        for number in reversed(seconds):
            del edited[number], distances[number]
        self._edited += edited
        self._new.extend([B | distance & BRANCH_FIELD for distance in distances])

    def _add_detours(self, bias: int) -> dict[int, int]:
        """`bias` is the address of what is at offset 0 in the file. Returns the edits."""
        detours, tables = self._detours, self._tables
        address = bias + len(tables.hot)
        offset, origin = address - self._stubs, origin_of(self._image)
        words = array("I", detours.words)
        for at, target in detours.fixups:
            word = words[at // SIZE]
            words[at // SIZE] = (
                encode.adrp(decode.destination(word), address + at, target)
                if decode.is_adrp(word)
                else encode.b(target - address - at)
            )
        tables.hot += words.tobytes().ljust(self._detours_size, b"\0")
        tables.fixups += array("I", [offset + at for at, _ in detours.fixups])
        for row in detours.rows:
            original = NO_ORIGINAL if row.original == NO_ORIGINAL else row.original - origin
            tables.rows += pack(row._replace(stub=offset + row.stub, original=original))
        return {
            at: encode.b(address + stub - self._instructions.address(at), opcode)
            for at, (opcode, stub) in detours.edits.items()
        }

    def _write_edits(self, redirected: Mapping[int, int]) -> None:
        edited, new = self._edited, self._new
        for at, word in redirected.items():
            place = bisect_left(edited, at)
            assert edited[place : place + 1] != [at]
            edited.insert(place, at)
            new.insert(place, word)
        start = self._instructions.start - origin_of(self._image)
        edits = self._tables.edits = bytearray(pack(Edit(0, SIZE, True, b"", b""))) * len(edited)
        columns = {
            "address": array("I", [start + SIZE * at for at in edited]),
            "new": new,
            "old": array("I", map(self._instructions.words.__getitem__, edited)),
        }
        for name, column in columns.items() if edited else ():
            fill_column(edits, offset_of(Edit, name), column.tobytes(), len(edited))
