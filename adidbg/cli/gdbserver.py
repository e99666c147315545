"""`adidbg gdbserver`: runs a checked program under gdbserver, for a gdb elsewhere.

gdbserver listens on every interface, whatever HOST it is given. So adidbg listens, and gdbserver
speaks to the accepted connection as it would to a pipe.
"""

import os
import resource
import shlex
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from adidbg.cli.debugger import as_executed, configuration
from adidbg.cli.options import add_config, add_leaks, add_reports, chosen_config, destinations
from adidbg.cli.parser import Options, Parser
from adidbg.errors import AdidbgError
from adidbg.paths import runtime_library
from adidbg.process.preflight import SHELL, address_space_limit, find_debugger, is_static
from adidbg.run.launcher import original_environment
from adidbg.session.debugger import DebuggerSession
from adidbg.session.remote import publish_options
from adidbg.values import exit_status

_PIPE = ("-", "stdio")
_LOOPBACK = "127.0.0.1"
_TICK_SECONDS = 0.1
_HIGHEST_REDIRECTED = 9  # by a POSIX shell


def _parse(arguments: Sequence[str]) -> tuple[Options, list[str]]:
    parser = Parser(
        "gdbserver",
        "[OPTIONS] COMM -- PROGRAM [ARGUMENTS]",
        "Starts a checked program for a remote gdb. The other end is"
        " `adidbg gdb -ex 'target remote ...' -- PROGRAM`.",
    )
    parser.add_argument(
        "comm",
        metavar="COMM",
        help="HOST:PORT, where no HOST means loopback only and port 0 any; or - for a pipe",
    )
    add_reports(parser)
    parser.add_argument(
        "--error-exitcode",
        type=exit_status,
        default=0,
        metavar="N",
        help="exit status if there was an error (default: gdbserver's own)",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only errors and warnings")
    parser.add_argument("--no-children", action="store_true", help="check only the first process")
    add_config(parser)
    add_leaks(parser)
    end = arguments.index("--") if "--" in arguments else len(arguments)
    if end + 1 >= len(arguments) and not {"-h", "--help"} & {*arguments}:
        parser.error("give the program after --, as in `adidbg gdbserver :2345 -- ./a.out`")
    return parser.parse_intermixed_args(arguments[:end]), list(arguments[end + 1 :])


def _listen(comm: str) -> socket.socket:
    host, _, port = comm.removeprefix("tcp:").rpartition(":")
    if not (port.isascii() and port.isdecimal() and int(port) < 1 << 16):
        raise AdidbgError(f"`{comm}` is not HOST:PORT", "give one such as :2345, or - for a pipe")
    try:
        choices = socket.getaddrinfo(host.strip("[]") or _LOOPBACK, port, type=socket.SOCK_STREAM)
        family, *_, address = min(choices, key=lambda each: each[0] != socket.AF_INET)
        return socket.create_server(address, family=family, backlog=1)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise AdidbgError(f"cannot listen on {comm}: {reason}", "choose another") from None


def _accept(listener: socket.socket) -> socket.socket:
    _say([f"Listening on port {listener.getsockname()[1]}"])
    with listener:
        connection, peer = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    _say([f"Remote debugging from host {peer[0]}, port {peer[1]}"])
    return connection


def _spare_streams() -> str:
    """On a pipe gdbserver takes the program's input and output. This shell text gives them back."""
    first, second = copies = os.dup(0), os.dup(1)
    if second > _HIGHEST_REDIRECTED:
        raise AdidbgError("descriptors 3 to 9 are in use", "close two of them")
    for copy in copies:
        os.set_inheritable(copy, True)
    return f"<&{first} >&{second} {first}<&- {second}>&-"


def _write_wrapper(directory: Path, variables: Mapping[str, str], redirections: str) -> Path:
    """gdbserver expects its wrapper to exec exactly once."""
    settings = " ".join(f"{name}={shlex.quote(value)}" for name, value in variables.items())
    pids = shlex.quote(str(directory / "pids"))
    script = f'echo $$ >> {pids}\nexport {settings}\nexec "$@" {redirections}\n'
    (path := directory / "wrapper").write_bytes(os.fsencode(script))
    return path


def _say(lines: Iterable[str]) -> None:
    with suppress(OSError):  # over a pipe, gdb may have gone
        os.write(2, "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace"))


def _has_ended(server: subprocess.Popen[bytes]) -> bool:
    with suppress(subprocess.TimeoutExpired):
        server.wait(_TICK_SECONDS)
    return server.returncode is not None


def _supervise(session: DebuggerSession, server: subprocess.Popen[bytes], *, silent: bool) -> None:
    """Later runs, which `target extended-remote` allows, count as further processes."""
    pid, ended = None, False
    while not ended:
        ended = _has_ended(server)
        with suppress(OSError, ValueError):
            if pid is None:
                pid = int(Path(session.folder or "", "pids").read_text().partition("\n")[0])
                session.begin_run(pid)
        lines = session.news(()) if pid else []
        lines += session.closing(None, is_over=True) if ended else []
        _say(() if silent else lines)


def _end(server: subprocess.Popen[bytes]) -> None:
    """The kernel then kills the program."""
    server.kill()
    server.wait()


def main(arguments: Sequence[str]) -> int:
    options, command = _parse(arguments)
    piped, where = options.comm in _PIPE, destinations(options)
    if piped and "-" in (where.log_file, where.json, where.html, where.sarif):
        raise AdidbgError("standard output is the pipe to gdb", "write the report to a file")
    config = chosen_config(options)
    settings = configuration(config, where, command[:1])
    gdbserver, command = find_debugger("gdbserver"), as_executed(command)
    runtime_library()
    if is_static(command[0]):
        raise AdidbgError(
            f"{command[0]} is static, and cannot be checked through gdbserver",
            "use `adidbg gdb` on this machine, or link it dynamically",
        )
    redirections = "" if piped else _spare_streams()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, frame: sys.exit(128 + number))
    with ExitStack() as cleanup:
        listener = None if piped else cleanup.enter_context(_listen(options.comm))
        session = DebuggerSession()
        session.configure(**settings)
        session.start()
        cleanup.callback(session.close)
        directory, environment = Path(session.folder or ""), original_environment()
        publish_options(str(directory), config)
        wrapper = _write_wrapper(directory, session.environment(environment), redirections)
        resource.setrlimit(resource.RLIMIT_AS, address_space_limit())
        argv = [
            gdbserver,
            "--once",
            "--wrapper",
            SHELL,
            shlex.quote(str(wrapper)),
            "--",
            "-",
            *command,
        ]
        with ExitStack() as until_started:
            gdb = until_started.enter_context(_accept(listener)).fileno() if listener else None
            server = subprocess.Popen(argv, stdin=gdb, stdout=gdb, env=environment, close_fds=False)
        cleanup.callback(_end, server)
        # Through a pipe our messages would reach gdb's console, which has its own.
        _supervise(session, server, silent=piped)
        report = session.report(None)
        if report and report.unique and options.error_exitcode:
            return int(options.error_exitcode)
        return server.returncode if server.returncode >= 0 else 128 - server.returncode
