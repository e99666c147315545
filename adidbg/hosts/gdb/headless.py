"""The extension for a gdb that `adidbg run` drives: engines, with no commands and no stops."""

import ctypes
import signal
from functools import partial

import gdb

from adidbg.catch.catches import Catcher, Catches
from adidbg.engines.manager import Methods
from adidbg.heap.records import JournalEntry
from adidbg.heap.stacks import StackResolver
from adidbg.hosts.gdb import frames
from adidbg.hosts.gdb.processes import Inferiors
from adidbg.hosts.gdb.stops import Stops
from adidbg.verbose import verbose

_PR_SET_PDEATHSIG = 1


class _Silent:
    """adidbg reads the errors from the run's journal."""

    on = True

    def announce(self, error: JournalEntry) -> list[str]:
        return []

    def passed(self) -> list[str]:
        return []


def serve(engine: str, track: str, progress_mark: str, is_verbose: bool) -> None:
    verbose.on = is_verbose
    # gdb reads no input while the program runs, so it would go on stepping for nobody.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
    no_catches = partial(Catcher, Catches(), StackResolver)
    inferiors = Inferiors(
        lambda: Methods(engine, track),
        lambda text: gdb.write(f"{progress_mark}{text}\n"),
        no_catches,
    )
    Stops(_Silent(), inferiors)
    frames.register(inferiors)
