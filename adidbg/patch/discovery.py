"""Finds the functions that .eh_frame leaves out, from .debug_frame, symbols and calls."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from adidbg.arch.x86_64.decode import decode
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL
from adidbg.arch.x86_64.registers import RDI, mask_of
from adidbg.elf.debugfile import debug_sections
from adidbg.elf.eh_frame.debug_frame import frame_programs
from adidbg.elf.eh_frame.tables import FrameProgram
from adidbg.elf.elffile import ElfFile
from adidbg.elf.sections import Sections
from adidbg.elf.symbols import Symbols
from adidbg.patch.frames import infer_frames
from adidbg.patch.reachability import Reachability
from adidbg.patch.unchecked import is_go

_LONGEST_START = 64  # bytes of _start before its call


class Discovered(NamedTuple):
    functions: list[FrameProgram]  # by address
    unproven: set[int]  # the starts of those that must not be changed


def discover(image: ElfFile, span: range, gaps: list[range]) -> Discovered:
    """`gaps` are the code that .eh_frame does not cover, in order."""
    if not gaps or is_go(image):
        return Discovered([], set())
    starts = [gap.start for gap in gaps]

    def in_gap(start: int, end: int) -> bool:
        gap = gaps[bisect_right(starts, start) - 1]
        return start in gap and end <= gap.stop

    module = Sections(image.path, image.data)
    debug = module if ".symtab" in module and ".debug_frame" in module else debug_sections(module)
    programs = frame_programs(module[".debug_frame"] or debug[".debug_frame"])
    described = {range(p.start, p.end): p for p in programs if in_gap(p.start, p.end)}
    symbols = list(Symbols(module, debug).functions_in(gaps))
    extents = _disjoint([*described, *(extent for _, extent in symbols)])
    cold = {extent.start for name, extent in symbols if ".cold" in name}

    code = Reachability(image, span, gaps, extents)
    named = (extent.start for extent in (*extents, *(extent for _, extent in symbols)))
    code.enter({*named, *_loader_entries(image)} - cold)
    code.complete(extent for extent in extents if extent in described or extent.start in cold)
    functions = code.functions()
    inferred = infer_frames(image, [f for f in functions if f not in described], code.entries)
    found = sorted([*inferred, *(described[f] for f in functions if f in described)])
    return Discovered(found, code.unproven(functions))


def _disjoint(extents: Iterable[range]) -> list[range]:
    """Of those that overlap, the first and longest."""
    kept: list[range] = []
    for extent in sorted(filter(None, extents), key=lambda each: (each.start, -each.stop)):
        if not kept or extent.start >= kept[-1].stop:
            kept.append(extent)
    return kept


def _loader_entries(image: ElfFile) -> Iterator[int]:
    """The functions that the loader and the C library call."""
    yield from image.constructors_and_destructors()
    if not image.has_import("__libc_start_main"):
        return
    yield image.entry
    _, ops, targets = decode(image.read_some(image.entry, _LONGEST_START), image.entry)
    main = None
    for index, op in enumerate(ops):
        if op.flow in (CALL, INDIRECT_CALL):
            yield from [main] if main else []
        if op.flow in (CALL, INDIRECT_CALL, *ENDS):
            return
        if op.writes & mask_of(RDI):
            main = targets.get(index) if op.takes_address else op.constant
