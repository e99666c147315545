"""A report appears in place in the program's output, and no program waits for it in vain."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from support.debuggers import checked
from support.paths import PROGRAMS

PLACES = ("main", "handler", "thread", "child", "sandbox")


@pytest.fixture(scope="module")
def program(build):
    return build(PROGRAMS / "reports/in_place.c", "-w")


def order(text):
    return re.findall(r"^(before \w+|after \w+|ERROR)", text, re.MULTILINE)


def test_each_report_is_between_its_lines(adidbg, program):
    result = adidbg("run", program, stderr=subprocess.STDOUT)
    expected = [line for each in PLACES for line in (f"before {each}", "ERROR", f"after {each}")]
    assert (order(result.stdout), result.returncode) == (expected, 66), result.stdout


def test_a_debugger_that_goes_on_prints_each_report_at_once(debugger, build):
    source = """#include <stdlib.h>
        void ready(void) {}
        int main(void) { ((char *)malloc(8))[8] = 1; ready(); }"""
    hook = {
        "gdb": r'dprintf ready,"after error\n"',
        "lldb": """breakpoint set -n ready -G true -C "script print('after error', flush=True)" """,
    }[debugger]
    text = checked(debugger, build(source), hook, "run", flags=["--on-error", "continue"]).text
    assert order(text) == ["ERROR", "after error"], text


@pytest.mark.parametrize("fate", ["killed", "stopped", "blocked"])
def test_the_program_ends_whatever_becomes_of_adidbg(adidbg, program, tmp_path, fate):
    assert adidbg("prepare", program).returncode == 0  # or its first calls would wait for adidbg
    reader, writer = os.pipe()
    if fate == "blocked":
        os.set_blocking(writer, False)
        with suppress(BlockingIOError):
            while True:
                os.write(writer, bytes(4096))
        os.set_blocking(writer, True)
    launcher = "timeout", "-sKILL", "100", "sh", "-c", 'echo $$; exec "$@"', "sh"
    with subprocess.Popen(
        [*launcher, sys.executable, "-m", "adidbg", "run", program, "wait"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=writer,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as process:
        pid = int(process.stdout.readline())
        try:
            assert process.stdout.readline() == "waiting\n"
            if fate != "blocked":
                os.kill(pid, signal.SIGKILL if fate == "killed" else signal.SIGSTOP)
            process.stdin.close()
            lines = [process.stdout.readline() for _ in range(2 * len(PLACES))]
            assert lines[-1] == "after sandbox\n"
        finally:
            if fate != "killed":
                os.kill(pid, signal.SIGKILL)
            os.close(reader)
            os.close(writer)
