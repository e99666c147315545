"""Finds the instructions that get a stub: accesses, system calls and client requests."""

from array import array
from collections.abc import Iterable, Iterator
from itertools import compress
from typing import Final, NamedTuple

from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.access import (
    Exclusive,
    Extent,
    MemoryAccess,
    access_of,
    has_long_offset,
    is_zero_block,
    may_access,
)
from adidbg.arch.aarch64.decode import CLIENT_REQUEST, SIZE, top_bytes
from adidbg.arch.aarch64.encode import SP, ZERO
from adidbg.patch.aarch64.checks import ALWAYS, Check, check_of
from adidbg.patch.aarch64.code import Code
from adidbg.patch.aarch64.instructions import Instructions, both, members
from adidbg.patch.variant import Checks

_FRAME_POINTER: Final = 29  # in DWARF too
_ACCESSES: Final = top_bytes(may_access)
_ORDERED: Final = top_bytes(lambda word: word & 0x3F00_0000 == 0x0800_0000)
_ADRP: Final = top_bytes(decode.is_adrp)
_EXCEPTIONS: Final = top_bytes(lambda word: word >> 24 == 0xD4)
_BRANCHES: Final = top_bytes(decode.is_branch)
_DC_ZVA_END: Final = b"\x74\x0b\xd5"  # without the byte that has its register
_LONGEST_EXCLUSIVE: Final = 128  # instructions; the architecture promises progress for 32
_PAGE_USES: Final = 4  # instructions after an `adrp` in which its uses are looked for


class Sites(NamedTuple):
    """In order. Positions are indices, as in Instructions."""

    accesses: list[int]  # that can be checked
    unchecked: int  # in proven code
    unproven: int  # an estimate


class SiteFinder:
    def __init__(self, instructions: Instructions, code: Code, checks: Checks) -> None:
        self._instructions = instructions
        self._words = instructions.words
        self._code = code
        self._checks = checks
        self._likely = code.likely()
        self._accesses: dict[int, MemoryAccess] = {}  # by word, if it is wanted
        self.checks: dict[int, Check] = {}  # by word, for all the sites that have been found

    def system_calls(self) -> tuple[list[int], int]:
        """Those that can be hooked, and the number of others.

        Unwinders know a signal's frame by the two instructions that return from it.
        """
        calls = [
            at
            for at in members(self._instructions.of_class(_EXCEPTIONS))
            if decode.is_system_call(self._words[at])
            and self._words[at - 1] != decode.MOV_X8_SIGRETURN
        ]
        return self._hook(calls), sum(self._likely[at] for at in calls)

    def client_requests(self) -> tuple[list[int], int]:
        """Likewise."""
        last = len(CLIENT_REQUEST) // SIZE - 1
        requests = [at + last for at in self._instructions.occurrences(CLIENT_REQUEST)]
        hooked = self._hook(requests)
        return hooked, len(requests) - len(hooked)

    def zero_blocks(self) -> list[int]:
        found = self._instructions.occurrences(_DC_ZVA_END, 1)
        return [at for at in found if self._code.proven[at] and is_zero_block(self._words[at])]

    def accesses(self, exempt: Iterable[range], unchecked: Iterable[int]) -> Sites:
        """`exempt` is code that has no sites, and `unchecked` are sites that get no stub."""
        if self._checks in (Checks.NONE, Checks.HEAP):
            return Sites([], 0, 0)
        candidates = bytearray(self._instructions.of_class(_ACCESSES))
        for at in self.zero_blocks():
            candidates[at] = 1
        for function in exempt:
            candidates[function.start : function.stop] = bytes(len(function))
        for at in self._accesses_of_globals():
            candidates[at] = 0
        unproven = len(self._wanted(members(both(candidates, self._likely))))
        sites = self._outside_frames(self._wanted(members(both(candidates, self._code.proven))))
        left = {*unchecked, *self._within_exclusives(), *self._within_restartable_sequences()}
        words, checks = self._words, self.checks
        checked = [at for at in sites if words[at] in checks and at not in left]
        return Sites(checked, len(sites) - len(checked), unproven)

    def _hook(self, sites: list[int]) -> list[int]:
        hooked = [at for at in sites if self._code.proven[at]]
        self.checks.update((self._words[at], ALWAYS) for at in hooked)
        return hooked

    def _wanted(self, candidates: list[int]) -> list[int]:
        """Each distinct word is decoded once."""
        words = array("I", map(self._words.__getitem__, candidates))
        for word in set(words).difference(self._accesses):
            access = access_of(word)
            if access and self._is_wanted(access):
                self._accesses[word] = access
                if check := check_of(access):
                    self.checks[word] = check
        return list(compress(candidates, map(self._accesses.__contains__, words)))

    def _is_wanted(self, access: MemoryAccess) -> bool:
        if access.base == SP and access.extent is not Extent.SCATTERED:
            return False
        if access.exclusive:  # the load stands for both
            return access.exclusive is Exclusive.LOAD
        return access.writes or self._checks is Checks.ALL

    def _outside_frames(self, sites: list[int]) -> list[int]:
        """Without those that use x29 where the unwind rules do, so that it is the stack's."""
        words, address = self._words, self._instructions.address
        based = {
            word
            for word, access in self._accesses.items()
            if access.base == _FRAME_POINTER and access.extent is Extent.FIXED
        }
        framed: set[int] = set()
        end = 0
        ranges: list[range] = []
        for at in [at for at in sites if words[at] in based]:
            if address(at) >= end:
                fde = self._code.fde_at(at)
                ranges = self._code.unwind.framed_ranges(fde, _FRAME_POINTER) if fde else []
                end = fde.end if fde else 0
            if any(address(at) in each for each in ranges):
                framed.add(at)
        return [at for at in sites if at not in framed] if framed else sites

    def _accesses_of_globals(self) -> Iterator[int]:
        """Those whose base an `adrp` has just set, with no branch in between or into them."""
        instructions, words = self._instructions, self._words
        branches = instructions.of_class(_BRANCHES) + bytes((1,) * _PAGE_USES)
        kinds = decode.JUMPS, *decode.CONDITIONALS
        targets = instructions.branch_targets(self._code.proven, kinds)
        for page in members(both(instructions.of_class(_ADRP), self._code.proven)):
            register = words[page] & 31
            for at in range(page + 1, page + 1 + _PAGE_USES):
                if branches[at] or at in targets:
                    break
                word = words[at]
                if decode.names_register(word, register):
                    if decode.first_operand(word) == register != ZERO and has_long_offset(word):
                        yield at
                    break

    def _within_exclusives(self) -> Iterator[int]:
        """A stub's stores between an exclusive load and its store could make that always fail."""
        for at in members(both(self._instructions.of_class(_ORDERED), self._code.proven)):
            if _exclusive(self._words[at]) is Exclusive.LOAD:
                yield from self._on_the_way_to_store(at)

    def _on_the_way_to_store(self, load: int) -> set[int]:
        comes_after: dict[int, list[int]] = {load + 1: []}
        stores = []
        pending = [load + 1]
        for at in pending:
            if not 0 <= at < len(self._words) or len(pending) > _LONGEST_EXCLUSIVE:
                continue
            word = self._words[at]
            if _exclusive(word) is Exclusive.STORE:
                stores.append(at)
            if _exclusive(word) or decode.is_call(word) or decode.is_clear_exclusive(word):
                continue
            for following in self._instructions.successors(at):
                if following not in comes_after:
                    pending.append(following)
                comes_after.setdefault(following, []).append(at)
        found: set[int] = set()
        while stores:
            earlier = set(comes_after[stores.pop()]) - found
            found |= earlier
            stores += earlier
        return found

    def _within_restartable_sequences(self) -> Iterator[int]:
        """The kernel knows those by their addresses. An abort handler may be in another section."""
        instructions = self._instructions
        for at in instructions.occurrences(decode.RSEQ_SIGNATURE.to_bytes(SIZE, "little")):
            onward = instructions.branch_target(at + 1) if at + 1 < len(instructions) else None
            for place in (at, at + 1, at if onward is None else onward):
                yield from self._code.function_at(place) or ()


def _exclusive(word: int) -> Exclusive | None:
    access = access_of(word)
    return access.exclusive if access else None
