"""Writes a core that any debugger reads rightly: with all 16 views, and no thread in a stub."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence

from adidbg.abi.state import Module
from adidbg.cores.core import OWN_NOTE, Core
from adidbg.cores.homing import Threads
from adidbg.elf.corefile import write_core
from adidbg.elf.notes import MappedFile, Note, NoteType, files_note, pack_pairs
from adidbg.errors import AdidbgError
from adidbg.heap.address import in_heap


def own_note(lost: Iterable[tuple[int, int]] = ()) -> Note:
    return Note(*OWN_NOTE, pack_pairs(lost))


def program_files(files: Iterable[MappedFile], modules: Sequence[Module]) -> list[MappedFile]:
    """Without adidbg's shared memory and cache, which a debugger would complain of missing."""
    stubs = [range(facts.stubs, facts.stubs + facts.stubs_size) for facts in modules]
    patches = {facts.patch for facts in modules}
    return [
        each
        for each in files
        if not (in_heap(each.start) or each.start in patches)
        and not any(each.start in code for code in stubs)
    ]


def repair(core: Core, out: int, *, local_paths: bool = False) -> None:
    """With `local_paths`, the copy names the process's files by where they are on this machine."""
    threads = Threads(core, core.files, core.find)
    notes = [note for note in threads.notes_at_home(core.notes) if note[:2] != OWN_NOTE]
    files = program_files(core.files, threads.modules)
    if local_paths:
        files = [each._replace(path=core.find(each.path) or each.path) for each in files]
    notes = [files_note(files) if note.is_a(NoteType.FILE) else note for note in notes]
    cuts = [(load, core.held_end(load)) for load in core.loads]
    notes.append(own_note((cut, load.end) for load, cut in cuts if cut < load.end))
    held = [load.part(load.start, cut) for load, cut in cuts if load.start < cut]
    write_core(out, notes, held, core.fd, core.extents)


@contextlib.contextmanager
def new_core_file(path: str) -> Iterator[int]:
    """A private file that takes this name once it is whole, so the name may be its source's."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise AdidbgError(f"{path} is not a regular file", "name a file for the core")
    final = os.path.realpath(path)
    partial = os.path.join(os.path.dirname(final), f".adidbg-{os.urandom(6).hex()}")
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            yield file.fileno()
        os.replace(partial, final)
    except OSError as error:
        raise AdidbgError(
            f"cannot write {path}: {error.strerror or error}",
            "choose a file that you can write, in a folder that exists and has room",
        ) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)
