"""`adidbg attach` and `detach`, on a server whose threads are never at rest."""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import time

import pytest
from support.paths import PROGRAMS
from support.programs import TIMEOUT_SECONDS

from adidbg.process import procfs

SOURCE = PROGRAMS / "attach_target.c"
FLAGS = ("-O2", "-fno-builtin", "-fexceptions", "-pthread")
PLUGIN = """
#include <stdlib.h>
__attribute__((constructor)) static void start(void) { ((volatile char *)malloc(3))[3] = 0; }
"""
# Dies without warning just before its nth change to the process.
DYING_ATTACH = """
import os, signal, sys
from adidbg.cli.main import main
from adidbg.process import ptrace

left = int(sys.argv[1])

def dying(function):
    def counted(*arguments):
        global left
        if (left := left - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return counted

ptrace.ProcessMemory.write = dying(ptrace.ProcessMemory.write)
for name in "set_registers", "block_signals", "run_to_syscall", "detach":
    setattr(ptrace.Tracee, name, dying(getattr(ptrace.Tracee, name)))
sys.exit(main(sys.argv[2:]))
"""


class Server:
    def __init__(self, process):
        self.process = process
        self.pid = str(process.pid)
        assert self.answer() == "ready"

    def ask(self, *commands):
        for command in commands:
            self.process.stdin.write(f"{command}\n".encode())
            answer = self.answer()
            assert answer.endswith("done"), (command, answer, self.process.poll())
        return answer.split()[0]

    def answer(self):
        assert select.select([self.process.stdout], [], [], TIMEOUT_SECONDS)[0]
        return self.process.stdout.readline().decode().strip()


@contextlib.contextmanager
def serving(*command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield Server(process)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def program(build):
    return build(SOURCE, *FLAGS)


def line_of(marker):
    lines = SOURCE.read_text().splitlines()
    return next(n for n, text in enumerate(lines, 1) if text.endswith(f"// {marker}"))


def places(report):
    errors = json.loads(report.read_text())["errors"]
    frames = [next(f for f in error["stack"] if "libc" not in f["module"]) for error in errors]
    return [(e["kind"], f["line"]) for e, f in zip(errors, frames, strict=True)]


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_errors_are_reported_between_attach_and_detach(program, build, adidbg, tmp_path):
    log, report = tmp_path / "the log", tmp_path / "report.json"
    with serving(program, build(PLUGIN, "-shared", "-fPIC")) as server:
        attach = ("attach", server.pid, "--log-file", log, "--json", report)
        server.ask("hold")
        # This would not return if the background adidbg had kept the pipes.
        adidbg(*attach, check=True)
        assert procfs.status(server.process.pid)["TracerPid"] == "0"
        assert server.ask("release", "cancel", "where") == "untagged"
        assert server.ask("renew", "fork", "overflow", "strcpy", "plugin", "where") == "tagged"
        wait_until(lambda: "ERROR 3 (ABW" in log.read_text())
        assert "already" in adidbg("attach", server.pid, cwd=tmp_path).stderr

        adidbg("detach", server.pid, check=True)
        expected = [("ABW", line_of("overflow")), ("ABW", line_of("strcpy")), ("ABW", 3)]
        assert places(report) == expected
        assert "SUMMARY: 3 unique errors" in log.read_text()
        assert server.ask("fork", "renew", "where") == "untagged"
        assert "not attached" in adidbg("detach", server.pid).stderr

        adidbg(*attach, check=True)
        server.ask("renew", "fork", "overflow")
        server.process.stdin.close()
        assert server.process.wait(TIMEOUT_SECONDS) == 0
        wait_until(lambda: "SUMMARY: 1 unique error" in log.read_text())


@pytest.mark.parametrize(
    ("debugger", "flags", "prepare", "shell"),
    [
        ("gdb", ("-nx", "-batch", "-ex", "set breakpoint pending on"), "break start", "shell"),
        ("lldb", ("-x", "-b"), "breakpoint set -n start", "platform shell"),
    ],
    ids=["gdb", "lldb"],
)
def test_adi_start(program, build, adidbg, tmp_path, debugger, flags, prepare, shell):
    with serving(program, build(PLUGIN, "-shared", "-fPIC")) as server:
        # A debugger's own stop makes epoll_wait fail, and it is for the program to try again.
        server.ask("forgive", "hold")
        sender = tmp_path / "sender"
        sender.write_text(f"printf '%s\\n' release renew strcpy plugin >/proc/{server.pid}/fd/0")
        orders = f"{shell} sh {sender}"
        steps = (prepare, "adi start", orders, "continue", "continue", "continue", "detach")
        script = [part for step in steps for part in ("-ex" if debugger == "gdb" else "-o", step)]
        result = adidbg(debugger, *flags, "-p", server.pid, *script, timeout=60)
        signs = ("ERROR 1 (ABW", "1, start ()" if debugger == "gdb" else "`start at", "ERROR 2")
        stops = [result.stdout.find(sign) for sign in signs]
        assert 0 < stops[0] < stops[1] < stops[2], result.stdout + result.stderr
        if debugger == "lldb":  # older ones can detach with a SIGSTOP of their own still pending
            server.process.send_signal(signal.SIGCONT)
        assert [server.answer() for _ in range(4)] == ["done"] * 4
        adidbg("detach", server.pid, check=True)
        assert server.ask("fork", "renew", "where") == "untagged"


def test_guard_pages(program, adidbg, tmp_path):
    with serving(program) as server:
        adidbg("attach", server.pid, "--engine", "guard", cwd=tmp_path, check=True)
        server.ask("renew", "fork", "stale")
        adidbg("detach", server.pid, check=True)
        server.ask("renew", "fork")
        assert "--engine guard" in adidbg("attach", server.pid, cwd=tmp_path).stderr
    assert "ERROR 1 (FMW" in (tmp_path / f"adidbg.{server.pid}.log").read_text()


def test_a_static_program(build, adidbg, tmp_path):
    report = tmp_path / "report.json"
    program = build(SOURCE, *FLAGS, "-static", "-DSTATIC")
    with serving(program) as server:
        adidbg("attach", server.pid, "--json", report, cwd=tmp_path, check=True)
        server.ask("renew", "fork", "overflow", "strcpy")
        adidbg("detach", server.pid, check=True)
        server.ask("renew", "cancel")
    assert places(report) == [("ABW", line_of("overflow")), ("ABW", line_of("strcpy"))]
    assert "SUMMARY: 2 unique" in (tmp_path / f"adidbg.{server.pid}.log").read_text()


@pytest.mark.parametrize("steps", range(3, 58, int(os.environ.get("ATTACH_KILL_STRIDE", "7"))))
def test_the_process_outlives_an_adidbg_that_is_killed(program, adidbg, tmp_path, steps):
    with serving(program) as server:
        command = [sys.executable, "-c", DYING_ATTACH, str(steps), "attach", server.pid]
        options = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}}
        first = subprocess.run(command, capture_output=True, timeout=TIMEOUT_SECONDS, **options)
        server.ask("renew", "hold", "release", "fork")
        if first.returncode:
            adidbg("attach", server.pid, check=True, **options)
        assert server.ask("renew", "where") == "tagged"
        adidbg("detach", server.pid, check=True)
    assert "SUMMARY: 0 unique" in (tmp_path / f"adidbg.{server.pid}.log").read_text()


def test_refusals_leave_the_process_alone(program, adidbg, tmp_path):
    def refusal(*arguments):
        result = adidbg(*arguments, cwd=tmp_path)
        (line,) = (line for line in result.stderr.splitlines() if "first use only" not in line)
        assert result.returncode == 125, line
        return line

    assert "no process" in refusal("attach", str(1 << 22))
    assert "not a number" in refusal("detach", "redis")
    with serving(program) as server:
        thread = sorted(os.listdir(f"/proc/{server.pid}/task"), key=int)[1]
        assert f"name its process, {server.pid}" in refusal("attach", thread)
        assert "streams" in refusal("attach", server.pid, "--log-file", "-")
        assert "cannot be written" in refusal("attach", server.pid, "--log-file", "no/log")
        server.ask("renew")
    with serving(
        "sh", "-c", "ulimit -v 1000000; echo ready; while read a; do echo done; done"
    ) as sh:
        assert "ulimit -v" in refusal("attach", sh.pid)
        sh.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: procfs.status(sh.process.pid)["State"].startswith("T"))
        assert "kill -CONT" in refusal("attach", sh.pid)
        sh.process.send_signal(signal.SIGCONT)
        sh.ask("anything")


@pytest.mark.parametrize("verb", ["attach", "env"])
def test_help_lists_nothing_that_needs_a_debugger(adidbg, verb):
    text = adidbg(verb, "--help", check=True).stdout
    assert "--engine {inline,guard}" in text and "watch" not in text and "--track" not in text
