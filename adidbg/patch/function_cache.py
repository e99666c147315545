"""Keeps functions' scans and stubs between runs, so that a relink costs only what has changed.

One SQLite database serves all programs. Whatever goes wrong with it only makes patching slower.
"""

import contextlib
import os
import zlib
from typing import TYPE_CHECKING, Final

from adidbg.verbose import verbose

if TYPE_CHECKING:
    from sqlite3 import Connection

SIZE_LIMIT: Final = 512 << 20
_MOST_VALUES: Final = 16  # of one key
_WAIT_SECONDS: Final = 0.5  # for another run to finish writing
_SCHEMA: Final = """
    PRAGMA synchronous = OFF;
    PRAGMA journal_mode = WAL;
    PRAGMA journal_size_limit = 8000000;
    CREATE TABLE IF NOT EXISTS entries (key BLOB, checksum INTEGER, value BLOB);
    CREATE INDEX IF NOT EXISTS by_key ON entries (key);
"""
_SELECT: Final = (
    f"SELECT checksum, value FROM entries WHERE key = ? ORDER BY rowid DESC LIMIT {_MOST_VALUES}"
)
_BYTES_IN_USE: Final = (
    "SELECT (page_count - freelist_count) * page_size"
    " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
)
_DELETE_OLDEST_QUARTER: Final = (
    "DELETE FROM entries WHERE rowid <= (SELECT (3 * min(rowid) + max(rowid)) / 4 FROM entries)"
)


class FunctionCache:
    """A key may have several values. `version` keeps those of different patchers apart."""

    def __init__(self, path: str, version: str, size_limit: int = SIZE_LIMIT) -> None:
        self._path = path
        self._version = version.encode()
        self._size_limit = size_limit
        self._database: Connection | None = None
        self._usable = True
        self.unwritten = 0
        self._unwritten: dict[bytes, list[bytes]] = {}

    def get(self, key: bytes) -> list[bytes]:
        """The newest first."""
        key += self._version
        values = self._unwritten.get(key, [])[::-1]
        try:
            if database := self._open():
                for checksum, value in database.execute(_SELECT, (key,)):
                    if checksum == zlib.crc32(value, zlib.crc32(key)):
                        values.append(value)
        except Exception as error:
            self._fail(error)
        return values

    def add(self, key: bytes, value: bytes) -> None:
        self.unwritten += 1
        self._unwritten.setdefault(key + self._version, []).append(value)

    def flush(self) -> None:
        rows = [
            (key, zlib.crc32(value, zlib.crc32(key)), value)
            for key, values in self._unwritten.items()
            for value in values
        ]
        self._unwritten, self.unwritten = {}, 0
        try:
            if rows and (database := self._open()):
                with database:
                    database.executemany("INSERT INTO entries VALUES (?, ?, ?)", rows)
                    while database.execute(_BYTES_IN_USE).fetchone()[0] > self._size_limit:
                        if not database.execute(_DELETE_OLDEST_QUARTER).rowcount:
                            break
        except Exception as error:
            self._fail(error)

    def close(self) -> None:
        """Call this before a fork, which a connection must not cross. The next use reopens it."""
        self.flush()
        if self._database:
            self._database.close()
            self._database = None

    def _open(self) -> "Connection | None":
        if self._database is None and self._usable:
            import sqlite3

            os.close(os.open(self._path, os.O_CREAT, 0o600))
            database = sqlite3.connect(self._path, timeout=_WAIT_SECONDS)
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(database.close)
                database.executescript(_SCHEMA)
                on_failure.pop_all()
            self._database = database
        return self._database

    def _fail(self, error: Exception) -> None:
        """The error is of sqlite3, which may itself be missing."""
        verbose.say(f"the function cache {self._path} failed: {error!r}")
        if "locked" in str(error):
            return
        self._usable, self._database = False, None
        if type(error).__name__ in ("DatabaseError", "TypeError"):  # it is damaged
            for suffix in "", "-wal", "-shm":
                with contextlib.suppress(OSError):
                    os.unlink(self._path + suffix)
