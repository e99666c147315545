"""Writes the core of `--on-error dump`. The launcher would take a tracer's events, so this runs
in a process of its own, and prints one line."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator, Sequence

from adidbg import arch
from adidbg.cores.capture import capture
from adidbg.elf.notes import ElfNote, NoteType, ThreadStatus, core_note, thread_note
from adidbg.errors import AdidbgError
from adidbg.process import ptrace


def _notes(thread: ptrace.Tracee) -> Iterator[ElfNote]:
    yield thread_note(ThreadStatus(thread.tid, 0, thread.registers()))
    for kind in (NoteType.FPREGSET, *map(NoteType, arch.linux.MORE_REGISTER_SETS)):
        with contextlib.suppress(OSError):
            yield core_note(kind, thread.register_set(kind))


def main(arguments: Sequence[str]) -> None:
    pid, first, path = int(arguments[0]), int(arguments[1]), arguments[2]
    signal.signal(signal.SIGINT, lambda *_: sys.exit())
    try:
        with contextlib.closing(ptrace.Tracees(pid)) as threads:
            threads.stop()
            order = sorted(threads.all(), key=lambda thread: thread.tid != first)
            capture(order[0].tid, [note for thread in order for note in _notes(thread)], path)
        line = f"wrote a core of process {pid} to {path}; `adidbg core` opens it"
    except (AdidbgError, OSError) as error:
        line = f"warning: no core was written: {error}"
    os.write(1, os.fsencode(line))
