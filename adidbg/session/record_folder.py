"""Makes record folders, which let a program be checked while no adidbg is running."""

import contextlib
import json
import os
import pwd
import stat
from collections.abc import Collection, Iterator
from typing import BinaryIO

from adidbg.abi.journal import JOURNAL_NAME, RECORD_MAGIC
from adidbg.abi.launch import FOLDER_PATCHES, OptionFlag, Settings
from adidbg.abi.spool import SPOOL_MAGIC, SPOOL_NAME
from adidbg.config import Config, checked_environment
from adidbg.errors import AdidbgError
from adidbg.paths import runtime_library
from adidbg.report.collector import Collector
from adidbg.report.from_folder import (
    OPTIONS_NAME,
    FolderOptions,
    read_options,
    read_records,
    unpatched_files,
)
from adidbg.report.spool import fill_spool


def _user(name: str) -> pwd.struct_passwd:
    try:
        return pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except (KeyError, OverflowError, ValueError):
        raise AdidbgError(
            f"there is no user {name}", "name the one that the service runs as"
        ) from None


def _may_enter(user: pwd.struct_passwd, folder: str) -> bool:
    status = os.stat(folder)
    if status.st_uid == user.pw_uid or user.pw_uid == 0:
        return True
    in_group = status.st_gid in os.getgrouplist(user.pw_name, user.pw_gid)
    return bool(status.st_mode & (stat.S_IXGRP if in_group else stat.S_IXOTH))


class RecordFolder:
    """Makes the folder, or takes over an earlier one with its records.

    The program's user can write only the journal and the spool: the rest is code that it will run.
    """

    def __init__(self, path: str, user: str | None) -> None:
        self.path = os.path.realpath(path)
        self._user = None if user is None else _user(user)
        self._patches = os.path.join(self.path, FOLDER_PATCHES)
        self._kept: set[str] = set()
        if len(os.fsencode(self.path)) > 2000 or not self.path.isprintable():
            raise AdidbgError(f"{path} is too long or odd a name for a variable", "choose another")
        mask = os.umask(0o022)
        try:
            os.makedirs(self._patches, exist_ok=True)
            self._make_record_files()
        except OSError as error:
            raise AdidbgError(
                f"{path} cannot be made a record folder ({error.strerror})",
                "choose a directory that you can write; --user needs root",
            ) from None
        finally:
            os.umask(mask)
        if os.lstat(self._patches.rstrip("/")).st_uid != os.geteuid():
            raise AdidbgError(f"{self._patches} belongs to another user", "choose a new directory")
        folder = self._patches
        while self._user and folder != (folder := os.path.dirname(folder)):
            if not _may_enter(self._user, folder):
                raise AdidbgError(
                    f"{user} may not enter {folder}",
                    "choose a directory under /var/lib or /var/tmp",
                )

    def _make_record_files(self) -> None:
        spool_path = os.path.join(self.path, SPOOL_NAME)
        is_new = not os.path.lexists(os.path.join(self.path, JOURNAL_NAME))
        self._open_record_file(JOURNAL_NAME, RECORD_MAGIC.to_bytes(4, "little")).close()
        with self._open_record_file(SPOOL_NAME, SPOOL_MAGIC.to_bytes(8, "little")) as spool:
            if not os.fstat(spool.fileno()).st_size:
                fill_spool(spool.fileno())
            elif is_new:  # the old records go together, but running programs have this mapped
                os.unlink(spool_path)
                self._make_record_files()

    def _open_record_file(self, name: str, magic: bytes) -> BinaryIO:
        """Opens a file that the program's user may write, which is new or else starts so."""
        path = os.path.join(self.path, name)
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
        with contextlib.ExitStack() as cleanup:
            file = cleanup.enter_context(open(os.open(path, flags, 0o600), "rb"))
            if not magic.startswith(file.read(len(magic))) or os.fstat(file.fileno()).st_nlink != 1:
                raise AdidbgError(f"{path} is there, and is not adidbg's", "choose a new directory")
            if self._user:
                os.fchown(file.fileno(), self._user.pw_uid, -1)
            cleanup.pop_all()
            return file

    def warnings(self) -> Iterator[str]:
        status = os.stat(self.path)
        shared = (
            status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not status.st_mode & stat.S_ISVTX
        )
        if shared or status.st_uid != os.geteuid():
            yield f"others can replace the code that the program loads from {self.path}"

    def earlier_files(self) -> list[str]:
        """Those that were prepared for this folder before, and those that programs missed."""
        collector = Collector()
        read_records(self.path, collector)
        return list(
            filter(os.path.isfile, [*read_options(self.path).files, *unpatched_files(collector)])
        )

    def keep_patch(self, key: str, patch: int) -> None:
        self._kept.add(key)
        self._replace_file(self._patches + key, os.pread(patch, os.fstat(patch).st_size, 0))

    def variables(
        self, config: Config, cache_prefix: str, files: Collection[str]
    ) -> dict[str, str]:
        """Call this after `keep_patch`: other patches go, since they may be of other options."""
        runtime = runtime_library()
        if self._user or ":" in runtime or "$" in runtime:  # LD_AUDIT can quote neither
            runtime = self._patches + os.path.basename(runtime)
            if ":" in runtime or "$" in runtime:
                raise AdidbgError(f"LD_AUDIT cannot name {runtime}", "choose a path without : or $")
            if os.statvfs(self._patches).f_flag & os.ST_NOEXEC:
                raise AdidbgError(f"{self.path} is mounted noexec", "choose another directory")
            with open(runtime_library(), "rb") as library:
                self._replace_file(runtime, library.read())
        for name in set(os.listdir(self._patches)) - self._kept:
            if name.count("-") == 3 and set(name) <= set("0123456789abcdef-"):
                os.unlink(self._patches + name)
        engines = config.guards, config.engine == "mte"
        options = FolderOptions(config.seed, config.only, list(files), *engines)._asdict()
        self._replace_file(os.path.join(self.path, OPTIONS_NAME), json.dumps(options).encode())
        # Nobody listens on this socket, and nobody can guess its name.
        base = Settings(OptionFlag.UNATTENDED, 0, os.geteuid(), socket=os.urandom(24))
        return checked_environment({}, runtime, config.settings(base, self.path, cache_prefix))

    def _replace_file(self, path: str, content: bytes) -> None:
        """By renaming, because running programs have the old file mapped."""
        draft = f"{self._patches}draft-{os.urandom(8).hex()}"
        try:
            with open(draft, "xb") as file:
                os.fchmod(file.fileno(), 0o644)
                file.write(content)
            os.replace(draft, path)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            raise AdidbgError(
                f"{self.path} cannot be written ({error.strerror})", "choose a directory with room"
            ) from None
