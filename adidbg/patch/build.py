"""Builds the patch file of an ELF file. docs/patching.md explains the method."""

import gc
import struct
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

from adidbg.abi.patch import Interceptor, Trait
from adidbg.elf.elffile import ElfFile
from adidbg.patch import interceptors, survey
from adidbg.patch.allocators import Allocator, find_allocator
from adidbg.patch.generate import Batch, FunctionTask, Treatment, generate
from adidbg.patch.interceptors import StringFunctions
from adidbg.patch.link import Linker, Parts
from adidbg.patch.red_zone import with_free_spill_slots
from adidbg.patch.sites import sample_sites, unchecked_note
from adidbg.patch.survey import Summary
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant
from adidbg.patch.workers import Workers

_BATCH_SIZE = 48 << 10  # bytes of code
_SURVEY_SHARE, _GENERATE_SHARE = 0.3, 0.6  # of the time
_LARGEST_MODULE = 1 << 30  # its stubs must reach all of it with a rel32

_Progress = Callable[[float], None]


def build_patch(
    path: str, variant: Variant, *, skip: str | None = None, progress: _Progress | None = None
) -> bytes:
    """The patch file for a module. With `skip`, it has no checks, and that reason as its note.

    Large modules are patched by forked processes, so the caller must have no other threads.
    `progress` is told the fraction done. A file that cannot be understood raises BadElf.
    """
    return b"".join(build_parts(path, variant, skip, progress))


def build_parts(path: str, variant: Variant, skip: str | None, progress: _Progress | None) -> Parts:
    """As `build_patch`, in half the memory."""
    image = ElfFile.load(path)
    if image.end - image.start > _LARGEST_MODULE or image.end >> 32:
        note = skip or "it is too large for a jump to cross"
        return _without_stubs(image, len(image.data) // 32, note)
    report = progress or (lambda _fraction: None)
    with _no_cycle_collection():
        text = Text(image)
        if image.has_text_relocations:
            skip = skip or "its code is changed by relocations; rebuild it with -fPIC"
        if skip is not None and not interceptors.is_libc(image):
            patch = _without_stubs(image, sample_sites(text, variant.checks), skip)
        else:
            text.add_functions_without_tables()
            patch = _with_stubs(text, variant, skip, report)
    report(1.0)
    return patch


def _with_stubs(text: Text, variant: Variant, skip: str | None, report: _Progress) -> Parts:
    if text.image.soname != interceptors.LIBC and variant.checks is not Checks.NONE:
        build = _Build(text, variant, skip, report, find_allocator(text))
        patch = build.run()
        if not build.splits_allocator:
            return patch
    return _Build(text, variant, skip, report, Allocator([])).run()


def _without_stubs(image: ElfFile, sites: int, note: str) -> Parts:
    traits = interceptors.traits_of(image, Allocator([]), None) | Trait.SKIPPED
    return Linker(image).file(sites, 0, traits, note)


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


@dataclass(frozen=True)
class _SurveyTask:
    functions: range  # of indices
    gaps: list[range]
    checks: Checks


@dataclass(frozen=True)
class _Survey:
    functions: list[Summary]
    gaps: list[Summary]
    gap_sites: int


def _survey(text: Text, task: _SurveyTask) -> _Survey:
    functions = [survey.summarize_function(text, index) for index in task.functions]
    code = (gap for gap in task.gaps if not text.is_padding(gap))
    gaps = [survey.summarize_gap(text, gap, task.checks) for gap in code]
    referring = [
        gap
        for gap, sites in gaps
        if sites or gap.calls or gap.jumps or gap.addresses or gap.constants
    ]
    return _Survey(functions, referring, sum(sites for _, sites in gaps))


class _Build:
    def __init__(
        self,
        text: Text,
        variant: Variant,
        skip: str | None,
        report: _Progress,
        allocator: Allocator,
    ) -> None:
        self.splits_allocator = False  # one of its entries had no room for a jump
        self._allocator = allocator
        self._text = text
        self._asked = variant
        bare = skip is not None or variant.checks is Checks.HEAP
        self._variant = variant._replace(checks=Checks.NONE) if bare else variant
        self._skip = skip
        self._report = report
        self._groups = list(self._function_groups())
        self._entries: dict[int, Interceptor] = {}
        if variant.checks is not Checks.NONE:
            self._entries = interceptors.allocator_entries(text.image, allocator)
        if variant.checks is not Checks.NONE and skip is None:
            self._entries |= interceptors.entries_to_check(text.image)

    def run(self) -> Parts:
        text, checks = self._text, self._variant.checks
        with closing(Workers(text)) as workers:
            found = self._survey(workers)
            strings = StringFunctions()
            if interceptors.is_libc(text.image) and checks is not Checks.NONE:
                strings = interceptors.find_string_functions(text, found.functions, checks)
            linker = Linker(text.image, strings.selections, self._allocator.keeps_registers)
            for done, piece in enumerate(workers.map(generate, self._batches(found, strings)), 1):
                linker.add(piece)
                self._report(_SURVEY_SHARE + _GENERATE_SHARE * done / len(self._groups))
        return self._link(linker, strings, found)

    def _function_groups(self) -> Iterator[range]:
        functions = self._text.functions
        first = 0
        for index, function in enumerate(functions):
            if function.end - functions[first].start >= _BATCH_SIZE or index == len(functions) - 1:
                yield range(first, index + 1)
                first = index + 1

    def _survey_tasks(self) -> Iterator[_SurveyTask]:
        checks = self._variant.checks
        yield from (_SurveyTask(group, [], checks) for group in self._groups)
        gaps: list[range] = []
        size = 0
        for gap in self._text.gaps():
            for start in range(gap.start, gap.stop, _BATCH_SIZE):
                gaps.append(range(start, min(start + _BATCH_SIZE, gap.stop)))
                size += len(gaps[-1])
                if size >= _BATCH_SIZE:
                    yield _SurveyTask(range(0), gaps, checks)
                    gaps, size = [], 0
        yield _SurveyTask(range(0), gaps, checks)

    def _survey(self, workers: Workers) -> _Survey:
        functions, gaps, gap_sites = [], [], 0
        tasks = list(self._survey_tasks())
        for done, found in enumerate(workers.map(_survey, tasks), 1):
            functions += found.functions
            gaps += found.gaps
            gap_sites += found.gap_sites
            self._report(_SURVEY_SHARE * done / len(tasks))
        return _Survey(functions, gaps, gap_sites)

    def _batches(self, found: _Survey, strings: StringFunctions) -> Iterator[Batch]:
        functions = self._text.functions
        unsafe = survey.mark_entry_points(self._text, found.functions, found.gaps) | strings.unknown
        free = with_free_spill_slots(self._text, found.functions, found.gaps)
        overwrites = {
            function.start: summary.overwrites
            for function, summary in zip(functions, found.functions, strict=True)
            if summary.clean and summary.overwrites and function.start not in self._entries
        }
        lines = self._line_addresses()
        for group in self._groups:
            jobs = [
                FunctionTask(
                    index,
                    Treatment.COUNT if index in unsafe else Treatment.PATCH,
                    index in free,
                    self._entries.get(functions[index].start),
                )
                for index in group
                if index not in strings.exempt and not functions[index].signal_frame
            ]
            first = bisect_left(lines, functions[group[0]].start)
            end = bisect_left(lines, functions[group[-1]].end)
            summaries = found.functions[group.start : group.stop]
            callees = overwrites.keys() & {at for s in summaries for at in s.calls + s.jumps}
            overwritten = {callee: overwrites[callee] for callee in callees}
            yield Batch(self._variant, jobs, lines[first:end], overwritten)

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
        intercepted = {entry.function for entry, _ in linker.intercepted}
        traits = interceptors.traits_of(
            image, self._allocator, intercepted if self._entries else None
        )
        self.splits_allocator = any(at not in intercepted for _, at in self._allocator.entries)
        calls = sum(summary.system_calls for summary in (*found.functions, *found.gaps))
        note = unchecked_note(
            text, self._variant.checks, found.gap_sites, calls - linker.system_calls
        )
        if self._skip is not None:
            sites, checked, note = sample_sites(text, self._asked.checks), 0, self._skip
            traits |= Trait.SKIPPED
        try:
            linker.link(with_regions=not self._variant.function_copies)
        except struct.error:
            return _without_stubs(
                image, sites, "its code refers to addresses out of a jump's reach"
            )
        return linker.file(sites, checked, traits, note, text.unwind.missing_index())
