"""Writes the core of a stopped process on this machine, ready for any debugger."""

from collections.abc import Sequence

from adidbg.cores.repair import file_notes, new_core_file, own_note
from adidbg.cores.stub_registers import ProcessStacks
from adidbg.cores.views import with_all_views
from adidbg.elf.corefile import write_core
from adidbg.elf.notes import ElfNote, NoteType, core_note, process_note
from adidbg.errors import AdidbgError
from adidbg.heap.state import layout_of
from adidbg.process.memory import LiveProcess
from adidbg.process.procfs import DELETED


def _find(path: str) -> str | None:
    return None if path.endswith(DELETED) else path


def capture(tid: int, thread_notes: Sequence[ElfNote], path: str) -> None:
    """`tid` is one of its threads. The notes describe them all, the one of most interest first."""
    directory = f"/proc/{tid}"
    try:
        with open(f"{directory}/mem", "rb") as memory, open(f"{directory}/pagemap", "rb") as pages:
            _write(LiveProcess(directory, memory.fileno(), pages.fileno()), thread_notes, path)
    except OSError as error:
        raise AdidbgError(
            f"cannot read the memory of process {tid} ({error.strerror})",
            "it must be on this machine, and one that you may debug",
        ) from None


def _write(process: LiveProcess, thread_notes: Sequence[ElfNote], path: str) -> None:
    files = [each.file for each in process.mappings if each.file]
    threads = ProcessStacks(process, files, _find)
    pid = int(process.file("status").partition(b"\nTgid:")[2].split()[0])
    layout = layout_of(process)
    first, *rest = threads.program_notes(thread_notes)
    notes = [
        first,
        process_note(pid, process.file("comm").strip(), process.file("cmdline")),
        core_note(NoteType.AUXV, process.file("auxv")),
        *file_notes(layout, files, threads.modules),
        *rest,
        own_note(),
    ]
    with new_core_file(path, {each.path for each in files}) as out:
        loads = with_all_views(layout, [*process.loads()])
        write_core(out, notes, loads, process.memory, process.extents)
