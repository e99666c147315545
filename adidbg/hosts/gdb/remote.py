"""A process behind a gdbserver, whose files come through gdb's connection, or behind qemu."""

import atexit
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import gdb

from adidbg.cores.files import build_id, first_page_of
from adidbg.errors import AdidbgError, MissingMemory
from adidbg.heap.records import LoadedModule
from adidbg.heap.stacks import in_place
from adidbg.hosts.gdb.host import GdbHost, connection_type
from adidbg.process.procfs import mappings
from adidbg.session.remote import RemoteRuns, directory_in
from adidbg.target import FIRST_STACK, MIN_PAGE, MemoryRegion, RemoteTarget

STUB_SOCKET = "emulator-stub-"  # in the run directory, and followed by the emulator's pid
# qemu's own memory is above this, and before 8.1 the program's is below.
_QEMUS_OWN = 1 << 44
_PROGRAM_NAME = re.compile(r"AT_EXECFN .*? (0x[0-9a-f]+)")


def _emulator_pid(inferior: gdb.Inferior) -> int | None:
    details = inferior.connection.details if inferior.connection else None
    _, found, pid = (details or "").rpartition(f"/{STUB_SOCKET}")
    return int(pid) if found and pid.isdecimal() else None


def is_emulated(inferior: gdb.Inferior) -> bool:
    """Whether adidbg has started it under qemu-user, which is a process on this machine."""
    return _emulator_pid(inferior) is not None


def pid_of(inferior: gdb.Inferior) -> int:
    """An older qemu tells gdb that it is 1."""
    return inferior.pid and (_emulator_pid(inferior) or inferior.pid)


def is_remote(inferior: gdb.Inferior) -> bool:
    is_connected = connection_type(inferior) in ("remote", "extended-remote")
    return is_connected and not is_emulated(inferior)


def _quoted(path: str) -> str:
    return '"' + path.replace("\\", "\\\\").replace('"', '\\"') + '"'


def fetch(path: str, copy: str) -> bool:
    # The remote program chooses paths, and a line break in one would start another command.
    if not (is_remote(gdb.selected_inferior()) and path.isprintable()):
        return False
    try:
        gdb.execute(f"remote get {_quoted(path)} {_quoted(copy)}", to_string=True)
    except gdb.error:
        return False
    return True


def _loaded_build(module: LoadedModule) -> bytes | None:
    with suppress(MissingMemory):
        if module.info.loaded and gdb.selected_inferior().pid:
            return build_id(GdbHost(gdb.selected_inferior()).read(module.info.start, MIN_PAGE))
    return None


def _build_of(path: str) -> bytes | None:
    return build_id(first_page_of(path) or b"")


class RemoteFiles:
    """Prefers gdb's own copy of a file, which may have debug information that the other lacks."""

    def __init__(self) -> None:
        self._copies: dict[tuple[str, int, int], str | None] = {}
        self._directory: str | None = None
        self._runs: RemoteRuns | None = None
        atexit.register(self._remove)  # later than the closing report

    def runs_of(self, pid: int) -> RemoteRuns:
        """For a process that is about to start."""
        copy = self._new_path("environ")
        found = fetch(f"/proc/{pid}/environ", copy) and directory_in(Path(copy).read_bytes())
        if not found:
            raise AdidbgError(
                "the remote process is not being checked", "start it with `adidbg gdbserver`"
            )
        if self._runs is None or self._runs.directory != found:
            runs = RemoteRuns(found, fetch, self.locate)
            if self._runs:
                self._runs.close()
            self._runs = runs
        return self._runs

    def keep_arguments(self, pid: int) -> None:
        """gdbserver forgets its own at the next `run`, in favour of gdb's."""
        copy = self._new_path("cmdline")
        if not gdb.parameter("args") and fetch(f"/proc/{pid}/cmdline", copy):
            words = Path(copy).read_bytes().decode(errors="surrogateescape").split("\0")[1:-1]
            if words and all(map(str.isprintable, words)):
                gdb.execute(f"set args {' '.join(map(_quoted, words))}")

    def locate(self, module: LoadedModule) -> str | None:
        key = (module.path, module.info.file_size, module.info.file_mtime_ns)
        if key not in self._copies:
            self._copies[key] = self._find(module)
        return self._copies[key]

    def _find(self, module: LoadedModule) -> str | None:
        wanted = _loaded_build(module)
        known = (each.filename for each in gdb.objfiles() if each.filename and not each.owner)
        for path in (*known, module.path) if wanted else ():
            if _build_of(path) == wanted:
                return path
        if path_here := in_place(module):
            return path_here
        copy = self._new_path(os.path.basename(module.path))
        if module.info.file_size and fetch(module.path, copy):
            same = os.path.getsize(copy) == module.info.file_size
            return copy if same and wanted in (None, _build_of(copy)) else None
        return None

    def _new_path(self, name: str) -> str:
        self._directory = self._directory or tempfile.mkdtemp(prefix="adidbg-files-")
        return os.path.join(tempfile.mkdtemp(dir=self._directory), name or "file")

    def _remove(self) -> None:
        if self._runs:
            self._runs.close()
        if self._directory:
            shutil.rmtree(self._directory, ignore_errors=True)


class GdbRemoteHost(GdbHost, RemoteTarget):
    def __init__(self, inferior: gdb.Inferior, files: RemoteFiles) -> None:
        super().__init__(inferior)
        self._files = files

    def local_copy(self, module: LoadedModule) -> str | None:
        return self._files.locate(module)


class GdbEmulatedHost(GdbHost):
    def regions(self) -> Sequence[MemoryRegion]:
        """The first thread's stack is not the highest here, but it has the program's name."""
        found = _PROGRAM_NAME.search(gdb.execute("info auxv", to_string=True))
        name = int(found[1], 16) if found else 0
        return [
            each._replace(path=FIRST_STACK) if each.start <= name < each.end else each
            for each in self._mappings()
        ]

    def _mappings(self) -> Sequence[MemoryRegion]:
        """Before 8.1 qemu does not list them, but they are its own mappings too."""
        with suppress(gdb.error):
            if listed := super().regions():
                return listed
        return [
            MemoryRegion(start, end, "w" in access, path if path.startswith("/") else "")
            for start, end, access, _, path in mappings(pid_of(self.inferior))
            if "r" in access and end <= _QEMUS_OWN
        ]

    def dump(self, path: str) -> None:
        raise AdidbgError("`adi dump` does not work with --emulator", "use an Arm machine")
