"""Makes the command and the environment that run an AArch64 program under qemu-user."""

import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.elf.headers import PT_TLS, segments_in
from adidbg.elf.needed import needed_libraries
from adidbg.errors import AdidbgError, ProgramNotFound
from adidbg.process.preflight import find_program
from adidbg.target import MIN_PAGE

_TUNABLES = "GLIBC_TUNABLES"
_SPARE_TLS = "glibc.rtld.optional_static_tls"
_DEFAULT_SPARE = 512


def emulator_command(text: str) -> tuple[str, ...]:
    """The words of --emulator. A path with spaces needs no quotes if it stands alone."""
    try:
        words = [text] if os.path.isfile(text) else shlex.split(text)
    except ValueError as error:
        raise AdidbgError(
            f"--emulator {text}: {str(error).lower()}", "quote it as for sh"
        ) from None
    if not words:
        raise AdidbgError("--emulator is empty", "give --emulator qemu-aarch64")
    return tuple(words)


def _values(command: Sequence[str], option: str) -> list[str]:
    return [value for word, value in pairwise(command) if word in (option, f"-{option}")]


def chosen_sysroot(command: Sequence[str], given: str | None) -> str:
    """The last that qemu would hear of. Without one, the libraries are among this machine's."""
    choices = (given, *reversed(_values(command, "-L")), os.environ.get("QEMU_LD_PREFIX"))
    sysroot = next(filter(None, choices), "/")
    if not os.path.isdir(sysroot):
        raise AdidbgError(
            f"the sysroot {sysroot} is not a directory",
            "name the one with the program's libraries in --sysroot"
            " (on Debian: apt install libc6-arm64-cross, for /usr/aarch64-linux-gnu)",
        )
    return os.path.realpath(sysroot)


def _static_tls(program: str, sysroot: str) -> int:
    """The bytes of thread-local storage in the libraries that the program starts with."""
    size = 0
    with suppress(AdidbgError, OSError):  # the loader will say what is wrong
        for path in needed_libraries(program, sysroot).paths[1:]:
            with open(path, "rb") as file:
                segments = segments_in(file.read(MIN_PAGE))
            size += sum(s.memory_size + s.alignment for s in segments if s.type == PT_TLS)
    return size


class Emulator:
    """`command` takes qemu-user's options. `inherited` is the user's environment."""

    def __init__(self, command: Sequence[str], sysroot: str, inherited: Mapping[str, str]) -> None:
        self._command = command
        self._sysroot = sysroot
        self._inherited = inherited
        self.path = ""
        with suppress(ProgramNotFound):
            self.path = find_program(command[0])
        if not (os.path.isfile(self.path) and os.access(self.path, os.X_OK)):
            raise AdidbgError(
                f"the emulator {command[0]} was not found, or is not executable",
                "install it (on Debian: apt install qemu-user), or give its path",
            )

    def guest_environment(self) -> dict[str, str]:
        """What the program would get without adidbg."""
        lists = (self._inherited.get("QEMU_SET_ENV", ""), *_values(self._command, "-E"))
        entries = (entry.partition("=") for each in lists for entry in each.split(","))
        return {**self._inherited, **{name: value for name, equals, value in entries if equals}}

    def host_environment(self, settings: str) -> dict[str, str]:
        """The settings come this way since they hold a secret, and anyone can read a command line.

        They do nothing without the runtime, which another adidbg must not put in the emulator.
        """
        environment = {**self._inherited, SETTINGS_VARIABLE: settings}
        audit = environment.pop("LD_AUDIT", "").split(":")
        if others := [e for e in audit if e and not os.path.basename(e).startswith("libadidbg")]:
            environment["LD_AUDIT"] = ":".join(others)
        return environment

    def command(self, path: str, command: Sequence[str], added: Mapping[str, str]) -> list[str]:
        """Runs the program at `path`, which alone gets the variables in `added`."""
        variables = self._variable_options({**added, **self._room_for_tls(path)})
        program = os.path.abspath(path) if path.startswith("-") else path
        options = "-L", self._sysroot, *variables, "-0", command[0]
        return [*self._command, *options, program, *command[1:]]

    def _variable_options(self, added: Mapping[str, str]) -> Iterator[str]:
        present = self.guest_environment()
        for name, value in added.items():
            if name == SETTINGS_VARIABLE or (name != "LD_AUDIT" and present.get(name) == value):
                continue
            if "," in value:
                raise AdidbgError(f"qemu would split {name}={value} at its comma", "take that out")
            yield from ("-E", f"{name}={value}")

    def _room_for_tls(self, path: str) -> dict[str, str]:
        """Natively the runtime executes the program again for this, which qemu cannot do."""
        tunables = self.guest_environment().get(_TUNABLES, "")
        needed = _static_tls(path, self._sysroot)
        if needed <= _DEFAULT_SPARE:
            return {}
        settings = dict(each.partition("=")[::2] for each in tunables.split(":") if each)
        asked = settings.get(_SPARE_TLS, "")
        spare = int(asked) if asked.isdecimal() else _DEFAULT_SPARE
        settings[_SPARE_TLS] = str(needed + spare + _DEFAULT_SPARE)
        return {_TUNABLES: ":".join(map("=".join, settings.items()))}
