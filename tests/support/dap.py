"""Just enough of an editor to drive lldb's debug adapter."""

import json
import os
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from adidbg.cli.lldb import python_variables
from support.programs import TIMEOUT_SECONDS


class Adapter:
    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self._process = process
        self._events: list[dict[str, Any]] = []
        self._sequence = 0
        self.console = ""

    def ask(self, command: str, **arguments: Any) -> Any:
        self._sequence += 1
        request = {"seq": self._sequence, "type": "request", "command": command}
        body = json.dumps(request | {"arguments": arguments}).encode()
        self._process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self._process.stdin.flush()
        while (message := self._receive()).get("request_seq") != self._sequence:
            pass
        assert message["success"], (message, self.console)
        return message.get("body")

    def stop(self) -> dict[str, Any]:
        """Waits for the program to stop or to exit."""
        while not self._events:
            self._receive()
        return self._events.pop(0)

    def await_text(self, text: str) -> None:
        while text not in self.console:
            self._receive()

    def _receive(self) -> dict[str, Any]:
        header = self._process.stdout.readline()
        assert header, self.console
        self._process.stdout.readline()
        message = json.loads(self._process.stdout.read(int(header.split(b":")[1])))
        if message.get("event") == "output":
            self.console += message["body"]["output"]
        elif message.get("event") in ("stopped", "exited"):
            self._events.append(message["body"])
        return message


@contextmanager
def adapter() -> Iterator[Adapter]:
    lldb = shutil.which("lldb")
    folder = Path(lldb).resolve().parent
    program = next(path for name in ("lldb-dap", "lldb-vscode") if (path := folder / name).exists())
    environment = os.environ | python_variables(lldb, os.environ) | {"DEBUGINFOD_URLS": ""}
    pipe = subprocess.PIPE
    with subprocess.Popen([program], stdin=pipe, stdout=pipe, env=environment) as process:
        timer = threading.Timer(TIMEOUT_SECONDS, process.kill)
        timer.start()
        try:
            session = Adapter(process)
            session.ask("initialize", adapterID="lldb", linesStartAt1=True, pathFormat="path")
            yield session
        finally:
            timer.cancel()
            process.kill()
