"""Runs an AArch64 program under qemu-user for `run` and `start`, and connects to its gdb stub."""

import atexit
import errno
import os
import shlex
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress

import gdb

from adidbg import arch
from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.elf.needed import needed_libraries
from adidbg.errors import AdidbgError
from adidbg.hosts.gdb.host import program_environment
from adidbg.hosts.gdb.output import execute_shown, warn
from adidbg.hosts.gdb.remote import STUB_SOCKET
from adidbg.outcome import sysroot
from adidbg.paths import emulated_runtime
from adidbg.process.emulator import Emulator
from adidbg.session.debugger import DebuggerSession

_START_SECONDS = 20
_POLL_SECONDS = 0.01


def _arguments() -> str:
    """The parameter lacks those of gdb's own command line."""
    return gdb.execute("show args", to_string=True).partition('"')[2].rpartition('"')[0]


class EmulatedRuns:
    """gdb's own commands cannot start a process of another architecture, so these replace them."""

    def __init__(self, session: DebuggerSession, command: Sequence[str], root: str) -> None:
        self._session = session
        self._command, self._root = command, root
        self._qemu: subprocess.Popen[bytes] | None = None
        arch.select(arch.AARCH64)
        sysroot.path = root
        gdb.set_parameter("sysroot", root)
        gdb.set_parameter("can-use-hw-watchpoints", 0)  # qemu-user has none
        _Start("run", self, ["continue"])
        _Start("start", self, ["tbreak -qualified main", "continue"])
        _Start("starti", self, [])
        atexit.register(self._end)
        self._has_warned = False
        gdb.events.new_thread.connect(self._on_new_thread)

    def launch(self, arguments: str) -> None:
        program, folder = gdb.selected_inferior().progspace.filename, self._session.folder
        if not (program and folder):
            raise AdidbgError("there is no program to run", "name it after `--`, or with `file`")
        if gdb.selected_inferior().pid:
            gdb.execute("kill", to_string=True)
        self._end()
        if arguments:
            gdb.execute(f"set args {arguments}")
        self._find_libraries(program)
        emulator = Emulator(self._command, self._root, program_environment())
        added = self._session.environment(emulator.guest_environment())
        # A socket in the private directory, since any local user could connect to a port.
        socket = f"{folder}/{STUB_SOCKET}"
        rest = emulator.command(program, [program], added)[len(self._command) :]
        environment = emulator.host_environment(added.get(SETTINGS_VARIABLE, ""))
        # As gdb does, this leaves quotes and redirections in the arguments to a shell.
        line = (
            f"exec {shlex.join([*self._command, '-g', socket])}$$ {shlex.join(rest)} {_arguments()}"
        )
        self._qemu = subprocess.Popen(["/bin/sh", "-c", line], env=environment)
        socket += str(self._qemu.pid)
        deadline = time.monotonic() + _START_SECONDS
        while not (os.path.exists(socket) and _connect(socket)):
            if self._qemu.poll() is not None or time.monotonic() > deadline:
                self._end()
                raise AdidbgError(
                    f"{self._command[0]} did not start its gdb stub", "see its message above"
                )
            time.sleep(_POLL_SECONDS)

    def _on_new_thread(self, event: gdb.NewThreadEvent) -> None:
        if not self._has_warned and event.inferior_thread.num > 1:
            self._has_warned = True
            warn(
                "while one thread is stopped, qemu lets the others run on, and may crash if one of"
                " them stops or has a tag fault too; `adidbg run` has no such limit"
            )

    def _find_libraries(self, program: str) -> None:
        """Unlike qemu, gdb does not fall back on this machine's files, but it searches by name."""
        paths = [program, emulated_runtime()]
        with suppress(AdidbgError):  # the loader will say what is wrong
            paths += needed_libraries(program, self._root).paths
        chosen = str(gdb.parameter("solib-search-path") or "").split(os.pathsep)
        directories = dict.fromkeys(filter(None, (*chosen, *map(os.path.dirname, paths))))
        gdb.set_parameter("solib-search-path", os.pathsep.join(directories))

    def _end(self) -> None:
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()


class _Start(gdb.Command):
    """Start the program under the emulator. Arguments replace those of `set args`."""

    def __init__(self, name: str, runs: EmulatedRuns, then: Sequence[str]) -> None:
        super().__init__(name, gdb.COMMAND_RUNNING, gdb.COMPLETE_FILENAME)
        self._runs, self._then = runs, then

    def invoke(self, argument: str, from_tty: bool) -> None:
        self.dont_repeat()
        try:
            self._runs.launch(argument)
            for command in self._then:
                execute_shown(command)
        except (AdidbgError, gdb.error) as error:
            raise gdb.GdbError(f"adidbg: {error}") from None


def _connect(socket: str) -> bool:
    """False if qemu has made its socket, but does not listen on it yet."""
    try:
        with gdb.with_parameter("suppress-cli-notifications", True):
            gdb.execute(f"target remote {socket}", to_string=True)
    except gdb.error as error:
        if os.strerror(errno.ECONNREFUSED) not in str(error):
            raise
        return False
    return True
