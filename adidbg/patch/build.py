"""Builds the patch file of an ELF file. docs/patching.md explains the method."""

import gc
import struct
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

from adidbg.abi.patch import PATCH_ADDRESSES, Interceptor, SiteKind, Trait
from adidbg.elf.elffile import ElfFile
from adidbg.elf.headers import EM_AARCH64
from adidbg.patch import interceptors, survey
from adidbg.patch.allocator_code import find_allocator
from adidbg.patch.allocators import Allocator
from adidbg.patch.client_requests import client_requests, request_traits
from adidbg.patch.context import NO_INTERCEPTOR, FunctionTask
from adidbg.patch.entry_points import EntryPoints
from adidbg.patch.function_cache import FunctionCache
from adidbg.patch.link import Linker, stubs_address
from adidbg.patch.patcher import Batch, Patcher
from adidbg.patch.piece import PlacedPiece
from adidbg.patch.red_zone import with_free_spill_slots
from adidbg.patch.sites import sample_sites, unchecked_note
from adidbg.patch.strings import StringFunctions, find_string_functions
from adidbg.patch.survey import Summary
from adidbg.patch.system_calls import with_system_calls
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant, sites_in
from adidbg.patch.workers import Workers
from adidbg.patch.write import FILE_ALIGNMENT, Parts, Tables, file_parts, origin_of

_BATCH_SIZE = 48 << 10  # bytes of code
_SURVEY_SHARE, _GENERATE_SHARE = 0.3, 0.6  # of the time
_LARGEST_MODULE = 1 << 30  # its stubs must reach all of it with a rel32

_Progress = Callable[[float], None]


def build_patch(
    path: str, variant: Variant, *, skip: str | None = None, cache: FunctionCache | None = None
) -> bytes:
    """The patch file for a module. With `skip`, it has no checks, and that reason as its note.

    Large modules are patched by forked processes, so the caller must have no other threads.
    A file that cannot be understood raises BadElf.
    """
    return b"".join(build_parts(ElfFile.load(path), variant, skip, cache, lambda _fraction: None))


def is_too_large(image: ElfFile) -> bool:
    """For a lazy patch: its stubs can be only just below it, or it is linked above 4 GiB."""
    return image.end - image.start > _LARGEST_MODULE or image.end >= PATCH_ADDRESSES


def _has_distant_code(image: ElfFile) -> bool:
    end = max((each.end for each in image.segments if each.executable), default=image.start)
    return end - image.start > _LARGEST_MODULE or end - origin_of(image) >= PATCH_ADDRESSES


def build_parts(
    image: ElfFile,
    variant: Variant,
    skip: str | None,
    cache: FunctionCache | None,
    report: _Progress,
) -> Parts:
    """As `build_patch`, in half the memory. `report` is told the fraction done."""
    if image.machine == EM_AARCH64:
        from adidbg.patch.aarch64 import build

        with _no_cycle_collection():
            return build.build_parts(image, variant, skip, report)
    if _has_distant_code(image):
        note = skip or "its code is spread too far for a jump to cross"
        return _without_stubs(image, sites_in(len(image.data), Checks.ALL), note)
    with _no_cycle_collection():
        text = Text(image, is_shared=True)
        if image.has_text_relocations:
            skip = skip or "its code is changed by relocations; rebuild it with -fPIC"
        if skip is not None and not _must_be_hooked(image):
            patch = _without_stubs(image, sample_sites(text, variant.checks), skip)
        else:
            text.add_functions_without_tables()
            patch = _with_stubs(Patcher(text, cache), variant, skip, report)
    report(1.0)
    return patch


def _must_be_hooked(image: ElfFile) -> bool:
    """Even if it is skipped. Its requests may undo those of a module that is checked."""
    has_requests = not image.has_text_relocations and any(client_requests(image))
    return has_requests or interceptors.is_libc(image)


def _with_stubs(patcher: Patcher, variant: Variant, skip: str | None, report: _Progress) -> Parts:
    text = patcher.text
    if text.image.soname != interceptors.LIBC and variant.checks is not Checks.NONE:
        build = _Build(patcher, variant, skip, report, find_allocator(text))
        patch = build.run()
        if not build.splits_allocator:
            return patch
    return _Build(patcher, variant, skip, report, Allocator([])).run()


def _without_stubs(image: ElfFile, sites: int, note: str) -> Parts:
    traits = interceptors.traits_of(image, Allocator([]), None) | Trait.SKIPPED
    traits |= request_traits(list(client_requests(image)), 0)
    fields = {"sites": sites, "checked": 0, "traits": traits}
    return file_parts(
        Tables(), note, FILE_ALIGNMENT, stubs_address=stubs_address(image, 0), **fields
    )


@contextmanager
def _no_cycle_collection() -> Iterator[None]:
    """Patching makes millions of objects and no cycles, so looking for some is wasted time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _SurveyTask(NamedTuple):
    functions: range  # of indices
    gaps: list[range]
    checks: Checks


class _Survey(NamedTuple):
    functions: list[Summary]
    gaps: list[Summary]
    gap_sites: int


def _survey(patcher: Patcher, task: _SurveyTask) -> _Survey:
    text = patcher.text
    functions = [survey.summarize_function(text, at, *patcher.scan(at)) for at in task.functions]
    gaps = [survey.summarize_gap(text, gap, task.checks) for gap in task.gaps]
    return _Survey(functions, [gap for gap, _ in gaps], sum(sites for _, sites in gaps))


def _generate(patcher: Patcher, batch: Batch) -> list[PlacedPiece]:
    pieces = patcher.pieces(batch)
    if patcher.cache:
        patcher.cache.flush()
    return pieces


class _Build:
    def __init__(
        self,
        patcher: Patcher,
        variant: Variant,
        skip: str | None,
        report: _Progress,
        allocator: Allocator,
    ) -> None:
        self.splits_allocator = False  # one of its entries had no room for a jump
        self._allocator = allocator
        self._patcher = patcher
        self._text = text = patcher.text
        self._asked = variant
        bare = skip is not None or variant.checks is Checks.HEAP
        self._variant = variant._replace(checks=Checks.NONE) if bare else variant
        self._skip = skip
        self._report = report
        self._gaps, self._unsurveyed = survey.gap_parts(text)
        self._entries: dict[int, Interceptor] = {}
        if variant.checks is not Checks.NONE:
            self._entries = interceptors.allocator_entries(text.image, allocator)
        if variant.checks is not Checks.NONE and skip is None:
            self._entries |= interceptors.entries_to_check(text.image)
        self._requests = list(client_requests(text.image))
        # Most modules need no edit at all if they are to have no checks.
        is_idle = self._variant.checks is Checks.NONE and not (
            self._entries or self._requests or with_system_calls(text)
        )
        self._groups = [] if is_idle else list(self._function_groups())

    def run(self) -> Parts:
        text, checks = self._text, self._variant.checks
        with closing(Workers(self._patcher)) as workers:
            found = self._survey(workers)
            strings = StringFunctions()
            if interceptors.is_libc(text.image) and checks is not Checks.NONE:
                strings = find_string_functions(text, found.functions, checks)
            linker = Linker(text.image, strings.selections, self._allocator.keeps_registers)
            for done, pieces in enumerate(workers.map(_generate, self._batches(found, strings)), 1):
                for piece in pieces:
                    linker.add(piece)
                self._report(_SURVEY_SHARE + _GENERATE_SHARE * done / len(self._groups))
        return self._link(linker, strings, found)

    def _function_groups(self) -> Iterator[range]:
        starts = self._text.starts
        first = 0
        for index, end in enumerate(self._text.ends):
            if end - starts[first] >= _BATCH_SIZE or index == len(starts) - 1:
                yield range(first, index + 1)
                first = index + 1

    def _survey_tasks(self) -> Iterator[_SurveyTask]:
        checks = self._variant.checks
        yield from (_SurveyTask(group, [], checks) for group in self._groups)
        gaps: list[range] = []
        size = 0
        for gap in self._gaps:
            gaps.append(gap)
            size += len(gap)
            if size >= _BATCH_SIZE:
                yield _SurveyTask(range(0), gaps, checks)
                gaps, size = [], 0
        yield _SurveyTask(range(0), gaps, checks)

    def _survey(self, workers: Workers) -> _Survey:
        functions, gaps = [], []
        gap_sites = sites_in(self._unsurveyed, self._variant.checks)
        tasks = list(self._survey_tasks())
        for done, found in enumerate(workers.map(_survey, tasks), 1):
            functions += found.functions
            gaps += found.gaps
            gap_sites += found.gap_sites
            self._report(_SURVEY_SHARE * done / len(tasks))
        return _Survey(functions, gaps, gap_sites)

    def _batches(self, found: _Survey, strings: StringFunctions) -> Iterator[Batch]:
        if not self._groups:
            return
        text, starts = self._text, self._text.starts
        summaries = dict(enumerate(found.functions))
        entry_points = EntryPoints(text)
        entry_points.add_module(text.image.pointers_into(text.span))
        entry_points.add(summaries, found.gaps)
        unsafe = entry_points.unsafe | strings.unknown
        called = {at for summary in (*found.functions, *found.gaps) for at in summary.calls}
        free = with_free_spill_slots(text, summaries, called, is_whole_module=True)
        overwrites = {
            start: summary.overwrites
            for start, summary in zip(starts, found.functions, strict=True)
            if summary.clean and summary.overwrites and start not in self._entries
        }
        lines = self._line_addresses()
        for group in self._groups:
            tasks = [
                FunctionTask(
                    index,
                    index not in unsafe,
                    index in free,
                    int(self._entries.get(starts[index], NO_INTERCEPTOR)),
                )
                for index in group
                if index not in strings.exempt
            ]
            callees = {
                at for index in group for at in summaries[index].calls + summaries[index].jumps
            }
            overwritten = {callee: overwrites[callee] for callee in callees if callee in overwrites}
            first = bisect_left(lines, starts[group[0]])
            end = bisect_left(lines, text.ends[group[-1]])
            if self._variant.function_copies:
                yield Batch(self._variant, tasks, None, overwritten)
            else:
                yield Batch(self._variant, tasks, lines[first:end], {})

    def _line_addresses(self) -> Sequence[int]:
        if self._variant.function_copies:
            return []
        from adidbg.elf.lines import row_addresses  # brings in the DWARF readers

        return sorted(row_addresses(self._text.image.path))

    def _link(self, linker: Linker, strings: StringFunctions, found: _Survey) -> Parts:
        text, image = self._text, self._text.image
        bodies = len({selection.body for selection in strings.selections})
        sites = linker.sites + bodies + found.gap_sites
        checked = linker.checked + bodies
        intercepted = linker.intercepted()
        traits = interceptors.traits_of(
            image, self._allocator, intercepted if self._entries else None
        )
        traits |= request_traits(self._requests, linker.hooked(SiteKind.CLIENT_REQUEST))
        self.splits_allocator = any(at not in intercepted for _, at in self._allocator.entries)
        calls = sum(summary.system_calls for summary in (*found.functions, *found.gaps))
        note = unchecked_note(
            text, self._variant.checks, found.gap_sites, calls - linker.hooked(SiteKind.SYSCALL)
        )
        if self._skip is not None:
            sites, checked, note = sample_sites(text, self._asked.checks), 0, self._skip
            traits |= Trait.SKIPPED
        try:
            address = linker.link(with_regions=not self._variant.function_copies)
        except struct.error:
            return _without_stubs(
                image, sites, "its code refers to addresses out of a jump's reach"
            )
        linker.tables.frame_index = b"" if origin_of(image) else text.unwind.missing_index()
        fields = {"sites": sites, "checked": checked, "traits": traits}
        return file_parts(linker.tables, note, FILE_ALIGNMENT, stubs_address=address, **fields)
