"""Starts a lazy patch: a jump at the entry of each function, and the first increment."""

from array import array
from collections import Counter
from typing import Final

from adidbg.abi.layout import offset_of, pack
from adidbg.abi.patch import LAZY_STUB_SIZE, Edit, SiteKind, Trait
from adidbg.arch.x86_64.checks import LAZY_STUB, link_slow_path
from adidbg.arch.x86_64.encode import INT3, JMP, JUMP_SIZE
from adidbg.elf.elffile import ElfFile
from adidbg.elf.headers import EM_X86_64
from adidbg.patch import interceptors
from adidbg.patch.build import is_too_large
from adidbg.patch.client_requests import client_requests, request_traits, with_client_requests
from adidbg.patch.file import PatchFile
from adidbg.patch.lazy.log import END_SIZE, LazyState
from adidbg.patch.lazy.module import LazyModule
from adidbg.patch.link import stubs_address
from adidbg.patch.scan import JUMPS, scan_code
from adidbg.patch.sites import unchecked_note
from adidbg.patch.system_calls import with_system_calls
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant, sites_in
from adidbg.patch.write import FILE_ALIGNMENT, Tables, file_parts, fill_column

LEAST_CODE: Final = 16 << 10  # a module with less is patched whole, in some tens of milliseconds
_MOST_ROOM: Final = 600 << 20
_WITH_MARKS: Final = 3  # times the room, since most sites then have two cold entries


def can_be_lazy(image: ElfFile, variant: Variant) -> bool:
    code = [segment for segment in image.segments if segment.executable]
    return (
        variant.can_be_lazy
        and image.machine == EM_X86_64
        and sum(segment.end - segment.address for segment in code) >= LEAST_CODE
        and not any(segment.writable for segment in code)
        and not image.has_text_relocations
        and not is_too_large(image)
        # Its string functions can be told only from a survey of the whole.
        and not interceptors.is_libc(image)
    )


def start_lazy_patch(module: LazyModule) -> bytes | None:
    """The content of its file. None if the module has to be patched whole after all."""
    text, checks = module.text, module.variant.checks
    waiting, urgent = _sort_functions(text)
    intercepted = [at for at in map(text.function_at, module.entries) if at is not None]
    requests = list(client_requests(text.image))
    # The heap depends on these three kinds, whatever becomes of adidbg.
    needed = [*intercepted, *with_system_calls(text), *with_client_requests(text, requests)]
    first = module.reached.closure([*needed, *urgent], ())
    waiting = [index for index in waiting if index not in first.members]
    if not waiting:
        return None

    size = sum(text.ends) - sum(text.starts)
    # Whole libraries take up to 4 bytes of hot code for each of theirs, and half that of cold. More
    # room than that for the large ones would put their neighbours out of a jump's reach of any.
    hot = min(16 * size, 9 * size // 2 + (512 << 10)) * (_WITH_MARKS if module.variant.marks else 1)
    cold = _whole_pages(min(hot, _MOST_ROOM) + (64 << 10))
    room = cold + _whole_pages(cold // 2)
    address = stubs_address(text.image, room)
    tables = Tables()
    tables.hot += LAZY_STUB * len(waiting)
    link_slow_path(tables.hot, LAZY_STUB_SIZE, 0)
    tables.hot += INT3
    tables.edits += _entry_edits(text, waiting, address)
    tables.frame_index = text.unwind.missing_index()
    fields = {
        "stubs_address": address,
        "cold": cold,
        "stubs_room": room,
        "file_room": 4 * room + (1 << 20),
        "functions_digest": module.digest(),
        "sites": module.gap_sites,
        "checked": 0,
        "pending": _sites_in_all(text, waiting, checks),
    }
    draft = b"".join(file_parts(tables, "", 8, traits=Trait.LAZY, **fields))
    increment, linker = module.link(LazyState(PatchFile(draft)), first)

    hooked = linker.intercepted()
    if any(entry not in hooked for _, entry in module.allocator.entries):
        return None
    traits = interceptors.traits_of(
        text.image, module.allocator, hooked if module.entries else None
    )
    traits |= request_traits(requests, linker.hooked(SiteKind.CLIENT_REQUEST))
    calls = sum(summary.system_calls for summary in (*first.members.values(), *module.gaps))
    unhooked = calls - linker.hooked(SiteKind.SYSCALL)
    note = unchecked_note(text, checks, module.gap_sites, unhooked)
    base = b"".join(file_parts(tables, note, FILE_ALIGNMENT, traits=traits | Trait.LAZY, **fields))
    return base + (len(base) + END_SIZE + len(increment)).to_bytes(END_SIZE, "little") + increment


def _sites_in_all(text: Text, functions: list[int], checks: Checks) -> int:
    sizes = Counter([text.ends[index] - text.starts[index] for index in functions])
    return sum([sites_in(size, checks) * count for size, count in sizes.items()])


def _whole_pages(size: int) -> int:
    return size + -size % FILE_ALIGNMENT


def _sort_functions(text: Text) -> tuple[list[int], list[int]]:
    """Those that can have a jump at their entry, and those that cannot and may need a patch."""
    waiting, urgent = [], []
    tiny: dict[bytes, tuple[bool, bool]] = {}
    has_signal_frames = text.unwind.has_signal_frames()
    for index, start in enumerate(text.starts):
        size = text.ends[index] - start
        if start in text.unproven or (has_signal_frames and text.function(index).signal_frame):
            urgent.append(index)
        elif size >= JUMP_SIZE:
            waiting.append(index)
        else:
            code = text.code_of(index)
            if code not in tiny:
                scan = scan_code(code)[0]
                is_inert = not (scan.has_accesses or scan.references)
                tiny[code] = is_inert, (JUMPS, size) in scan.references or not scan.interior
            is_inert, falls_through = tiny[code]
            if is_inert:
                continue
            gap = text.gap_after(index)
            has_room = size + len(gap) >= JUMP_SIZE and text.is_padding(gap)
            can_wait = has_room and not falls_through and not text.is_marked(gap)
            (waiting if can_wait else urgent).append(index)
    return waiting, urgent


def _entry_edits(text: Text, functions: list[int], stubs: int) -> bytearray:
    """Written a column at a time, since there may be 100,000."""
    count, starts = len(functions), [text.starts[index] for index in functions]
    jumps = [stubs + at * LAZY_STUB_SIZE - start - JUMP_SIZE for at, start in enumerate(starts)]
    edits = bytearray(pack(Edit(0, JUMP_SIZE, True, JMP, b""))) * count
    fill_column(edits, offset_of(Edit, "address"), array("I", starts).tobytes(), count)
    fill_column(edits, offset_of(Edit, "new") + len(JMP), array("i", jumps).tobytes(), count)
    old = b"".join([text.read_some(start, JUMP_SIZE) for start in starts])
    fill_column(edits, offset_of(Edit, "old"), old, count)
    return edits
