"""The run directory of an `adidbg gdbserver`, which a gdb copies through its own connection."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from adidbg import __version__
from adidbg.abi.journal import JOURNAL_NAME
from adidbg.abi.launch import SETTINGS_VARIABLE, Settings
from adidbg.abi.layout import size_of
from adidbg.config import Config
from adidbg.errors import AdidbgError
from adidbg.heap.records import LoadedModule
from adidbg.patch.variant import Checks
from adidbg.report.journal_reader import JournalReader, RecordBatch

# Copies a file of the remote machine's to this one, and says whether it could.
Fetch = Callable[[str, str], bool]

_OPTIONS_NAME = "options.json"


def publish_options(directory: str, config: Config) -> None:
    """For the server's side."""
    fields = config._asdict() | {"checks": config.checks.name}
    fields["suppressions"] = [Path(path).read_bytes().hex() for path in config.suppressions]
    Path(directory, _OPTIONS_NAME).write_text(
        json.dumps({"version": __version__, "config": fields})
    )


def directory_in(environment: bytes) -> str | None:
    """The run directory that a process's /proc/PID/environ names."""
    prefix = f"{SETTINGS_VARIABLE}=".encode()
    for entry in environment.split(b"\0"):
        if entry.startswith(prefix):
            with suppress(ValueError):
                strings = bytes.fromhex(entry[len(prefix) :].decode())[size_of(Settings) :]
                return os.fsdecode(strings.partition(b"\0")[0]) or None
    return None


class RemoteRuns:
    """The runs of one server."""

    def __init__(
        self, directory: str, fetch: Fetch, locate: Callable[[LoadedModule], str | None]
    ) -> None:
        """`locate` gives this machine's copy of a module."""
        self.directory = directory
        self.locate = locate
        self._fetch = fetch
        self._copy = Path(tempfile.mkdtemp(prefix="adidbg-remote-"))
        (self._copy / JOURNAL_NAME).touch()
        self._records = JournalReader(str(self._copy))
        try:
            self._config = self._read_options()
        except AdidbgError:
            self.close()
            raise

    def config(self, local: Config) -> Config:
        """The server's, with what this side has added to the choice and naming of errors."""
        theirs = self._config
        return theirs._replace(
            suppressions=[*theirs.suppressions, *local.suppressions],
            alloc_fns=[*theirs.alloc_fns, *local.alloc_fns],
            debug_dirs=local.debug_dirs,
            max_errors=local.max_errors or theirs.max_errors,
        )

    def update(self) -> None:
        """Once the connection has gone, what has been copied is all there is."""
        whole = self._copy / "fetched"
        if self._fetch(f"{self.directory}/{JOURNAL_NAME}", str(whole)):
            with open(whole, "rb") as source, open(self._copy / JOURNAL_NAME, "ab") as journal:
                source.seek(journal.tell())
                shutil.copyfileobj(source, journal)

    def read(self) -> RecordBatch | None:
        return self._records.read()

    def close(self) -> None:
        self._records.close()
        shutil.rmtree(self._copy, ignore_errors=True)

    def _read_options(self) -> Config:
        path = self._copy / _OPTIONS_NAME
        if not self._fetch(f"{self.directory}/{_OPTIONS_NAME}", str(path)):
            raise AdidbgError(
                "the remote process was not started by `adidbg gdbserver`", "start it that way"
            )
        try:
            options = json.loads(path.read_bytes())
            if options["version"] != __version__:
                raise AdidbgError(
                    f"the server is adidbg {options['version']}, and this is {__version__}",
                    "install the same version at both ends",
                )
            fields = options["config"]
            files = [self._copy / f"{n}.supp" for n in range(len(fields["suppressions"]))]
            for file, text in zip(files, fields["suppressions"], strict=True):
                file.write_bytes(bytes.fromhex(text))
            changed = {"checks": Checks[fields["checks"]], "suppressions": list(map(str, files))}
            return Config(**fields | changed)
        except (ValueError, KeyError, TypeError):
            raise AdidbgError(
                "the server's options cannot be read", "install the same version at both ends"
            ) from None
