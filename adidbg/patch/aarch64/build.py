"""Builds the patch file of an AArch64 module, which is always a whole one."""

from collections.abc import Callable
from typing import Final

from adidbg.abi.aarch64 import BRANCH_REACH, LARGEST_PAGE
from adidbg.abi.patch import PATCH_ADDRESSES, Interceptor, Trait
from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.encode import OutOfReach
from adidbg.elf.elffile import ElfFile
from adidbg.patch import interceptors
from adidbg.patch.aarch64.allocators import AllocatorCode
from adidbg.patch.aarch64.code import Code
from adidbg.patch.aarch64.detours import Detours
from adidbg.patch.aarch64.instructions import Instructions
from adidbg.patch.aarch64.link import Linker
from adidbg.patch.aarch64.sites import SiteFinder, Sites
from adidbg.patch.aarch64.strings import StringFunctions
from adidbg.patch.allocators import Allocator, allocator_of
from adidbg.patch.unchecked import coverage_note
from adidbg.patch.variant import Checks, Variant, sites_in
from adidbg.patch.write import Parts, Tables, file_parts, origin_of

LOADER: Final = "ld-linux-aarch64.so.1"
_LARGEST_MODULE: Final = 8 * BRANCH_REACH
_TOO_FAR: Final = "its code is spread too far for a branch to cross"
_PROOF_SHARE, _SITES_SHARE = 0.25, 0.65  # of the time, counted from the start


def build_parts(
    image: ElfFile, variant: Variant, skip: str | None, report: Callable[[float], None]
) -> Parts:
    end = max((each.end for each in image.segments if each.executable), default=image.start)
    if end - image.start > _LARGEST_MODULE or end - origin_of(image) >= PATCH_ADDRESSES:
        return _without_stubs(image, sites_in(len(image.data), Checks.ALL), skip or _TOO_FAR)
    if image.has_text_relocations:
        sites = sites_in(end - image.start, variant.checks)
        note = skip or "its code is changed by relocations; rebuild it with -fPIC"
        return _without_stubs(image, sites, note)
    return _Build(image, variant, skip).run(report)


def _without_stubs(image: ElfFile, sites: int, note: str) -> Parts:
    traits = interceptors.traits_of(image, Allocator([]), None) | Trait.SKIPPED
    if decode.CLIENT_REQUEST in image.data:
        traits |= Trait.MISSES_REQUESTS
    return file_parts(Tables(), note, 8, sites=sites, traits=traits)


def _must_be_hooked(image: ElfFile) -> bool:
    """Even if it is skipped. Its requests may undo those of a module that is checked."""
    return decode.CLIENT_REQUEST in image.data or interceptors.is_libc(image)


class _Build:
    def __init__(self, image: ElfFile, variant: Variant, skip: str | None) -> None:
        self._image = image
        self._variant = variant
        self._skip = skip
        # The runtime depends on the loader, whose patch is only for what an emulator lacks.
        self._checks = Checks.NONE if image.soname == LOADER else variant.checks
        self._instructions = Instructions(image)
        self._code = Code(self._instructions)
        self._detours = Detours(self._instructions)
        self._allocator = Allocator([])
        self._entries: dict[int, Interceptor] = {}  # by address
        self._exempt: list[range] = []
        self._string_bodies = 0

    def run(self, report: Callable[[float], None]) -> Parts:
        report(_PROOF_SHARE)
        image = self._image
        finder = SiteFinder(self._instructions, self._code, self._checks)
        is_hooked = image.soname != LOADER and (self._skip is None or _must_be_hooked(image))
        if self._checks is not Checks.NONE and is_hooked:
            self._intercept_allocator()
        if self._checks is not Checks.NONE and self._skip is None:
            self._intercept_checked_functions()
        detours = self._detours
        for at in finder.zero_blocks() if self._variant.emulated_tags else ():
            detours.zero_with_stores(at)
        detours.close()
        calls, unhooked = finder.system_calls() if is_hooked else ([], 0)
        requests, missed = finder.client_requests()
        sites = finder.accesses(self._exempt, detours.edits)
        accesses = [] if self._skip else sites.accesses
        report(_SITES_SHARE)

        total = len(sites.accesses) + sites.unchecked + sites.unproven + self._string_bodies
        linker = Linker(self._instructions, finder.checks, detours)
        try:
            tables, fields, far = linker.link([*accesses, *requests], calls)
        except OutOfReach:
            return _without_stubs(image, total, self._skip or _TOO_FAR)
        lost = set(far)
        unhooked += len(lost.intersection(calls))
        missed += len(lost.intersection(requests))
        far_accesses = len(lost.difference(calls, requests))
        intercepted = detours.intercepted() if self._entries else None
        traits = interceptors.traits_of(image, self._allocator, intercepted)
        traits |= Trait.MISSES_REQUESTS if missed else Trait(0)
        traits |= Trait.SKIPPED if self._skip else Trait(0)
        tables.frame_index = b"" if origin_of(image) else self._code.unwind.missing_index()
        checked = len(accesses) - far_accesses + self._string_bodies
        note = self._skip or self._note(sites, far_accesses, unhooked)
        report(1.0)
        alignment = LARGEST_PAGE if tables.hot else 8
        return file_parts(
            tables, note, alignment, sites=total, checked=checked, traits=traits, **fields
        )

    def _note(self, sites: Sites, far: int, unhooked: int) -> str:
        notes = [coverage_note(self._image, sites.unproven, unhooked)]
        if far:
            notes.append(
                f"{far:,} of its access sites are beyond a branch's reach of any room for checks;"
                " split it into shared libraries, or use --checks writes"
            )
        return "; ".join(filter(None, notes))

    def _intercept_allocator(self) -> None:
        if self._image.soname != interceptors.LIBC:
            self._allocator = allocator_of(AllocatorCode(self._instructions, self._code))
        self._intercept(interceptors.allocator_entries(self._image, self._allocator))
        # A block of ours must never reach the code of a family that is intercepted in part.
        if not {address for _, address in self._allocator.entries} <= self._detours.intercepted():
            self._allocator, self._detours = Allocator([]), Detours(self._instructions)
            self._entries, self._exempt = {}, []

    def _intercept_checked_functions(self) -> None:
        entries = interceptors.entries_to_check(self._image)
        # The vDSO has no getcpu here, so its system call is checked.
        self._intercept({at: each for at, each in entries.items() if each != Interceptor.GETCPU})
        if interceptors.is_libc(self._image):
            strings = StringFunctions(self._instructions, self._code)
            strings.intercept(self._detours, self._checks)
            self._exempt += strings.functions
            self._string_bodies = sum(map(self._detours.is_hook, strings.entries))

    def _intercept(self, entries: dict[int, Interceptor]) -> None:
        self._entries |= entries
        instructions, detours = self._instructions, self._detours
        for address, interceptor in sorted(entries.items()):
            entry = instructions.index(address)
            function = self._code.function_at(entry)
            if function is None or not self._code.proven[entry]:
                continue
            keep = self._allocator.keeps_registers and interceptor.is_allocator
            detours.intercept(entry, interceptor, keep)
            # The allocator's own code handles only its own blocks, which are not tagged.
            self._exempt.append(function)
            for at in function:  # a loop may lead back to the hook
                target = instructions.branch_target(at)
                if target in (entry, entry + 1) and detours.is_hook(target or 0):
                    detours.bypass(at)
