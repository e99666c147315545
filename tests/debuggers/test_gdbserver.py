"""`adidbg gdbserver`, with Debian's gdbserver, and a gdb that shares no file with it."""

import json
import os
import shlex
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from support.debuggers import checked_gdb, line_of
from support.programs import TIMEOUT_SECONDS, run

SERVER = [sys.executable, "-m", "adidbg", "gdbserver"]
SOURCE = r"""
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
char *kept;
static void known(char *block) { block[9] = 0; }
int main(int argc, char **argv)
{
    char line[20] = "";
    read(0, line, 6); // one line for each run
    printf("%d <%s> %s\n", argc, argv[1], line);
    fflush(stdout);
    kept = malloc(8);
    known(kept);
    if (!fork())
        _exit(kept[-1]);
    wait(NULL);
    free(kept); // freed
    int value = *kept; // used
    return 3; // after
}
"""
ARGUMENT = "two words $HOME"


@pytest.fixture(scope="module")
def program(build):
    return build(SOURCE, "-w", "-Wl,--build-id")


@pytest.fixture
def there(program, tmp_path):
    """The other machine's directory, with a stripped copy of the program."""
    run(["strip", "-o", tmp_path / "deployed", program], check=True)
    (tmp_path / "known.supp").write_text("{\n known\n Memcheck:Addr1\n fun:known\n}\n")
    return tmp_path


@contextmanager
def listening(there, *options):
    argv = ["setpriv", "--pdeathsig", "TERM", *SERVER, *options, ":0", "--", "./deployed", ARGUMENT]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"TMPDIR": str(there)}
    with subprocess.Popen(argv, cwd=there, env=environment, text=True, **pipes) as server:
        try:
            yield server, int(server.stderr.readline().removeprefix("Listening on port "))
        finally:
            server.terminate()


def addresses_listening_on(port):
    with open("/proc/net/tcp") as four, open("/proc/net/tcp6") as six:
        rows = [line.split() for line in (*four, *six)]
    return [row[1][:-5] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"]


def test_on_loopback(program, there):
    options = ("--suppressions", "known.supp", "--json", "report.json", "--error-exitcode", "9")
    with listening(there, *options) as (server, port):
        assert addresses_listening_on(port) == [socket.inet_aton("127.0.0.1")[::-1].hex().upper()]
        server.stdin.write("typed\nagain\n")
        server.stdin.flush()
        seen = checked_gdb(
            program,
            *(f"target extended-remote :{port}", "continue", "adi refs kept", "next"),
            *("adi rerun free", "continue", "adi dump core", "continue"),
        )
        output, messages = server.communicate(timeout=TIMEOUT_SECONDS)
    assert output.split("\n\n")[:2] == [f"2 <{ARGUMENT}> {line}" for line in ("typed", "again")]
    assert (
        "use after free" in seen.of("continue")
        and f"program.c:{line_of(SOURCE, 'freed')}" in seen.text
    )
    assert seen.line("continue") == line_of(SOURCE, "used")
    assert "kept  global" in seen.of("adi refs kept")
    assert seen.line("next") == line_of(SOURCE, "after")
    assert "Caught the free of block #" in seen.of("adi rerun free")
    assert "remote target" in seen.of("adi dump core")
    assert "SUMMARY: 2 unique errors (2 total) in 2 processes" in seen.of("continue", 2)
    assert "; 1 suppressed" in seen.of("continue", 2)
    # The server has only the stripped copy, in which the suppression finds no `known`.
    assert "SUMMARY: 3 unique errors (6 total)" in messages and server.returncode == 9
    errors = json.loads((there / "report.json").read_text())["errors"]
    assert [each["kind"] for each in errors] == ["ABW", "ABR", "FMR"]
    assert not list(there.glob("adidbg-*"))


def test_over_a_pipe(program, there):
    server = shlex.join([*SERVER, "-", "--", str(there / "deployed"), ARGUMENT])
    seen = checked_gdb(
        program, f"target remote | {server}", *["continue"] * 2, "adi rerun free", "continue"
    )
    assert f"2 <{ARGUMENT}>" in seen.text
    assert "(ABW" in seen.of("continue") and "#0 known" in seen.of("continue")
    assert "(ABR" in seen.of("continue", 1) and "(FMR" in seen.of("continue", 1)
    assert "needs `target extended-remote`" in seen.of("adi rerun free")
    assert "exited with code 03" in seen.text and "SUMMARY: 3 unique errors" in seen.text
    assert seen.text.count("ERROR 1") == 1 and "adidbg: warning" not in seen.text


def test_a_plain_gdbserver_does_not_look_clean(program):
    seen = checked_gdb(program, f"target remote | gdbserver - {program} word", "continue")
    assert "the remote process is not being checked" in seen.text
    assert "nothing was checked" in seen.text and "SUMMARY" not in seen.text


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ([":2345"], "give the program after --"),
        (["somewhere", "--", "true"], "is not HOST:PORT"),
        (["--json", "-", "-", "--", "true"], "standard output is the pipe"),
    ],
)
def test_bad_command_lines(adidbg, words, complaint):
    result = adidbg("gdbserver", *words)
    assert result.returncode == 125 and complaint in result.stderr and not result.stdout
