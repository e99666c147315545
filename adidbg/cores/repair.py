"""Rewrites a core so that any debugger can read it: with all 16 views, and no thread in a stub."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence

from adidbg.abi.state import Module
from adidbg.cores.core import OWN_NOTE, PATCHES_NOTE, Core
from adidbg.cores.stub_registers import ProcessStacks
from adidbg.elf.corefile import TAGGED_PER_BYTE, write_core
from adidbg.elf.notes import ElfNote, MappedFile, NoteType, files_note, pack_pairs
from adidbg.errors import AdidbgError
from adidbg.heap.address import HeapLayout


def own_note(lost: Iterable[tuple[int, int]] = ()) -> ElfNote:
    return ElfNote(*OWN_NOTE, pack_pairs(lost))


def file_notes(
    layout: HeapLayout, files: Sequence[MappedFile], modules: Sequence[Module]
) -> list[ElfNote]:
    """Keeps adidbg's shared memory and cache from debuggers."""
    # Around a large AArch64 module, other files may lie between the two parts of its stubs.
    spans = ((range(info.stubs, info.stubs + info.stubs_size), info.start) for info in modules)
    stubs = [code for code, module in spans if module not in code]
    starts = {info.patch for info in modules}
    paths = {each.path for each in files if each.start in starts}
    patches = [f for f in files if f.path in paths or any(f.start in code for code in stubs)]
    others = [each for each in files if not layout.is_reserved(each.start) and each not in patches]
    return [files_note(others), ElfNote(*PATCHES_NOTE, files_note(patches).data)]


def repair(core: Core, out: int, *, local_paths: bool = False) -> None:
    """With `local_paths`, the copy names the process's files by where they are on this machine."""
    threads = ProcessStacks(core, core.files, core.find)
    notes = [
        note
        for note in threads.program_notes(core.notes)
        if note[:2] not in (OWN_NOTE, PATCHES_NOTE) and not note.is_a(NoteType.FILE)
    ]
    files = core.files
    if local_paths:
        files = [each._replace(path=core.find(each.path) or each.path) for each in files]
    notes += file_notes(core.layout, files, threads.modules)
    cuts = [(load, core.held_end(load)) for load in core.loads]
    notes.append(own_note((cut, load.end) for load, cut in cuts if cut < load.end))
    held = [load.part(load.start, cut) for load, cut in cuts if load.start < cut]
    tags = [t for t in core.tagged if t.offset + (t.end - t.start) // TAGGED_PER_BYTE <= core.size]
    write_core(out, notes, held, core.fd, core.extents, tags)


@contextlib.contextmanager
def new_core_file(path: str, inputs: Iterable[str]) -> Iterator[int]:
    """A private file that takes this name once it is whole, so the name may be its source's."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise AdidbgError(f"{path} is not a regular file", "name a file for the core")
    for each in filter(os.path.exists, inputs) if os.path.exists(path) else ():
        if os.path.samefile(path, each):
            raise AdidbgError(f"the core would overwrite {each}", "name another file")
    final = os.path.realpath(path)
    partial = os.path.join(os.path.dirname(final), f".adidbg-{os.urandom(6).hex()}")
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            yield file.fileno()
        os.replace(partial, final)
    except OSError as error:
        raise AdidbgError(
            f"cannot write {path}: {error.strerror or error}",
            "choose a file that you can write, in a directory that exists and has room",
        ) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)
