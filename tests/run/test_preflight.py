"""What cannot be checked is refused with its cause, and never looks like a clean run."""

import json
import os
import shutil
import sys

import pytest
from support.programs import run

EMPTY = "int main(void) { return 0; }"


def assert_refused(result, status, words):
    assert (result.returncode, result.stdout) == (status, "")
    (line,) = result.stderr.splitlines()
    assert words in line
    assert "; " in line


def elf_with(offset, data):
    with open("/bin/true", "rb") as file:
        original = file.read()
    return original[:offset] + data + original[offset + len(data) :]


@pytest.mark.parametrize(
    ("content", "status", "words"),
    [
        (b"#!/no/such/shell\n", 127, "/no/such/shell"),
        (b"#!/bin/sh\r\n", 127, "CRLF"),
        (b"MZ\0\0", 126, "neither ELF nor a script"),
        (elf_with(4, b"\1"), 125, "32-bit"),
        (elf_with(18, b"\xb7"), 125, "AArch64"),
        (elf_with(0, b"")[:2000], 126, "cut short"),
        (elf_with(0, b"").replace(b"ld-linux", b"ld-musl-"), 125, "musl"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(adidbg, tmp_path, content, status, words):
    program = tmp_path / "program"
    program.write_bytes(content)
    program.chmod(0o755)
    assert_refused(adidbg("run", program), status, words)


def test_bad_paths(adidbg, tmp_path):
    (tmp_path / "plain").touch()
    assert_refused(adidbg("run", tmp_path / "missing"), 127, "does not exist")
    assert_refused(adidbg("run", "no-such-program"), 127, "PATH")
    assert_refused(adidbg("run", tmp_path), 126, "directory")
    assert_refused(adidbg("run", tmp_path / "plain"), 126, "chmod")


@pytest.mark.parametrize("flag", ["-static", "-static-pie"])
def test_static(adidbg, build, flag):
    assert_refused(adidbg("run", build(EMPTY, flag, "-s")), 125, "statically linked and stripped")


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a file away")
def test_setuid(adidbg, tmp_path):
    program = shutil.copy("/bin/true", tmp_path)
    os.chown(program, 65534, -1)
    os.chmod(program, 0o4755)
    with open("/proc/self/status") as status:
        if "NoNewPrivs:\t1" in status.read() or os.statvfs(program).f_flag & os.ST_NOSUID:
            pytest.skip("setuid has no effect here")
    assert_refused(adidbg("run", program), 125, "setuid")


def test_ulimit(adidbg):
    script = 'ulimit $1 -v 4000000; exec "$0" -m adidbg run true'
    assert_refused(run(["bash", "-c", script, sys.executable, ""]), 125, "ulimit -v")
    assert run(["bash", "-c", script, sys.executable, "-S"]).returncode == 0


@pytest.mark.parametrize(
    "arguments",
    [
        ["run"],
        ["walk"],
        ["run", "--wrong", "true"],
        ["run", "--history", "16", "true"],
        ["run", "--quarantine", "lots", "true"],
        ["run", "--json", "/no/such/folder/a.json", "echo", "ran"],
        ["run", "--log-file", "/", "echo", "ran"],
        ["prepare", __file__],
        ["path", "elsewhere"],
    ],
)
def test_bad_arguments(adidbg, arguments):
    assert_refused(adidbg(*arguments), 125, "adidbg: ")


def test_a_report_never_overwrites_the_program(adidbg, tmp_path):
    program = shutil.copy("/bin/true", tmp_path)
    assert_refused(adidbg("run", "--json", program, program), 125, "overwrite")
    assert os.path.getsize(program)


def test_a_refusal_replaces_an_old_report(adidbg, tmp_path):
    report = tmp_path / "report.json"
    report.write_text("old")
    adidbg("run", "--json", report, tmp_path / "missing")
    assert "does not exist" in json.loads(report.read_text())["failure"]
