"""A front end that drives `adidbg gdb` through its machine interface."""

import os
import select
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pygdbmi.gdbmiparser import parse_response

from support.programs import TIMEOUT_SECONDS


class FrontEnd:
    def __init__(self, commands: IO[bytes], replies: IO[bytes]) -> None:
        self._commands = commands
        self._replies = replies
        self._unread = b""
        self._token = 0
        self.text = ""  # all that gdb has sent
        self.stops: list[dict[str, Any]] = []

    def ask(self, command: str) -> dict[str, Any]:
        self._token += 1
        self._commands.write(f"{self._token}{command}\n".encode())
        self._commands.flush()
        while (record := self._read()).get("token") != self._token or record["type"] != "result":
            pass
        assert record["message"] != "error", self.text
        return record["payload"] or {}

    def resume(self, command: str) -> dict[str, Any]:
        """Returns the next `*stopped` record."""
        before = len(self.stops)
        self.ask(command)
        while len(self.stops) == before:
            self._read()
        return self.stops[before]

    def _read(self) -> dict[str, Any]:
        while b"\n" not in self._unread:
            assert select.select([self._replies], [], [], TIMEOUT_SECONDS)[0], self.text
            data = os.read(self._replies.fileno(), 4096)
            assert data, self.text
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        self.text += line.decode() + "\n"
        record: dict[str, Any] = parse_response(line.decode())
        if record["message"] == "stopped":
            self.stops.append(record["payload"] or {})
        return record


@contextmanager
def front_end(program: Path | None) -> Iterator[FrontEnd]:
    """Without a program it is a plain gdb, as an editor starts one."""
    argv = [sys.executable, "-m", "adidbg", "gdb", "-nx", "--interpreter=mi3", "--", str(program)]
    argv = argv if program else ["gdb", "-nx", "--interpreter=mi"]
    with subprocess.Popen(
        ["setpriv", "--pdeathsig", "KILL", *argv],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"DEBUGINFOD_URLS": ""},
    ) as gdb:
        assert gdb.stdin and gdb.stdout
        try:
            yield FrontEnd(gdb.stdin, gdb.stdout)
        finally:
            gdb.terminate()
