"""What only gdb has: catchpoints, settings for forks and start-up, and the machine interface."""

import json
import re
from pathlib import Path

import pytest
from support.debuggers import checked_gdb, line_of, plain_gdb
from support.mi import front_end
from support.paths import PROGRAMS

MAKES_PROCESSES = PROGRAMS / "makes_processes.c"
SHARED_CODE = PROGRAMS / "shared_code.c"
NO_LIBRARY_LINES = "set debug-file-directory /nonexistent"

COPIES = r"""
#include <stdlib.h>
#include <string.h>
int main(int argc, char **argv)
{
    char *name = malloc(2);
    strcpy(name, argv[0]); // whole line
    argc += *strcpy(name, argv[0]); // part of a line
    free(name); // after
    return 0;
}
"""


def places(seen, first):
    """For each `bt` from that command on: the functions and lines, as far as main."""
    skipped = seen.commands[: seen.commands.index(first)].count("bt")
    return [seen.frames(n) for n in range(skipped, seen.commands.count("bt"))]


def traced(*moves):
    return [each for move in moves for each in (move, "bt")]


@pytest.fixture(scope="module")
def makes_processes(build):
    return build(MAKES_PROCESSES)


@pytest.mark.parametrize(
    ("way", "setup", "move"),
    [
        ("fork", ["catch fork"], "next"),
        ("fork", ["catch fork"], "finish"),
        ("fork", ["catch fork", "set detach-on-fork off"], "next"),
        ("fork", ["catch fork", "set follow-fork-mode child"], "next"),
        ("fork", ["catch fork", "set follow-fork-mode child", "set detach-on-fork off"], "next"),
        ("fork", ["catch syscall clone"], "finish"),
        ("fork", ["catch syscall rt_sigaction"], "next"),
        ("fork", ["catch syscall rt_sigaction"], "finish"),
        ("fork", ["catch syscall wait4"], "next"),
        ("vfork", ["catch vfork"], "next"),
        ("vfork", ["catch vfork"], "finish"),
    ],
    ids=lambda value: value if isinstance(value, str) else ", ".join(value),
)
def test_stepping_on_from_a_catchpoint(makes_processes, way, setup, move):
    commands = [f"set args {way}", "start", *setup, *traced("continue", "delete", move, "next")]
    expected = places(plain_gdb(makes_processes, *commands), "continue")
    seen = checked_gdb(makes_processes, *commands)
    assert places(seen, "continue") == expected and expected[-1], seen.text
    assert "libadidbg" not in seen.text and "adidbg: warning" not in seen.text


@pytest.mark.parametrize("catchpoint", ["exec", "syscall execve"])
def test_going_on_from_a_caught_exec(makes_processes, catchpoint):
    commands = ["start", f"catch {catchpoint}", "continue", "delete", "break main", "next"]
    seen = checked_gdb(makes_processes, *commands, "continue", "continue", args=["exec"])
    assert "Catchpoint" in seen.of("continue") and "main (argc=1" in seen.text
    assert seen.exited_normally and "libadidbg" not in seen.text


@pytest.mark.parametrize("detach", ["on", "off"])
@pytest.mark.parametrize("followed", ["parent", "child"])
def test_next_over_a_fork(makes_processes, followed, detach):
    source = MAKES_PROCESSES.read_text()
    setup = [f"set follow-fork-mode {followed}", f"set detach-on-fork {detach}"]
    start = [f"break {line_of(source, 'fork')}", "run"]
    seen = checked_gdb(makes_processes, *setup, *start, "next", args=["fork"])
    assert seen.line("next") == line_of(source, followed)


@pytest.mark.parametrize("followed", ["parent", "child"])
def test_a_child_is_checked_in_code_that_was_unpatched_for_a_step(build, followed):
    # Each line is one instruction, and there is no padding within reach of a short jump.
    stores = "    p[0] = 2;\n" * 60
    source = "#include <stdlib.h>\n#include <sys/wait.h>\n#include <unistd.h>\n"
    source += "int main(void)\n{\n    volatile char *p = malloc(8);\n"
    source += "    if (fork()) // fork\n        return wait(NULL) < 0;\n"
    source += f"{stores}    p[8] = 1;\n{stores}    _exit(0);\n}}\n"
    start = [f"set follow-fork-mode {followed}", f"break {line_of(source, 'fork')}", "run"]
    seen = checked_gdb(build(source, "-O2"), *start, "next", "continue")
    assert "ERROR 1 (ABW" in seen.text


def test_a_step_over_a_system_call_that_the_runtime_makes(build):
    source = r"""
    int main(void)
    {
        long result = 13; // rt_sigaction
        __asm__ volatile("syscall" : "+a"(result) : "D"(0) : "rcx", "r11"); // call
        return result == 0; // after
    }
    """
    seen = checked_gdb(build(source), "start", "next", "next")
    assert seen.line("next", 1) == line_of(source, "after")


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(("move", "rounds"), [("step", 0), ("next", 1_000_000)])
def test_other_threads_do_not_upset_a_step(build, compiler, move, rounds):
    """The jumps go back at the first chance; were they never to, `next` would take hours."""
    program = build(SHARED_CODE, "-O2", "-pthread", compiler=compiler)
    hurry = "python import adidbg.engines.unpatch as unpatch; unpatch.HITS_BEFORE_REPATCH = 0"
    start = [NO_LIBRARY_LINES, f"set args {rounds}", "start", "tbreak once thread 1", "continue"]
    moves = traced(*[move] * (6 if rounds else 30))
    expected = places(plain_gdb(program, *start, *moves), move)
    assert places(checked_gdb(program, hurry, *start, *moves), move) == expected and expected[-1]


def test_starting_with_and_without_a_shell(build):
    runs = [each for on in ("off", "on", "off") for each in (f"set startup-with-shell {on}", "run")]
    unchecked = ["adi stop", "run", "show environment LD_AUDIT"]
    seen = checked_gdb(build(COPIES), *runs, *unchecked)
    for n in range(3):
        assert "ERROR 1 (ABW" in seen.of("run", n)
        assert seen.line("run", n) == line_of(COPIES, "whole line")
    assert "exited normally" in seen.of("run", 3) and "not defined" in seen.of(unchecked[-1])


@pytest.mark.parametrize("asynchronous", ["off", "on"])
def test_a_front_end_steps_on_from_errors_in_a_routine(build, asynchronous):
    lines = [str(line_of(COPIES, each)) for each in ("whole line", "part of a line", "after")]
    with front_end(build(COPIES)) as gdb:
        gdb.ask(f"-gdb-set mi-async {asynchronous}")
        assert gdb.resume("-exec-run")["frame"]["line"] == lines[0]
        (top,) = gdb.ask("-stack-list-frames")["stack"]
        assert (top["func"], top["line"]) == ("main", lines[0]) and Path(top["file"]).exists()
        for command, line in zip(("next", "continue", "next"), (1, 1, 2), strict=True):
            gdb.resume(f"-exec-{command}")
            assert gdb.ask("-stack-info-frame")["frame"]["line"] == lines[line], gdb.text
            assert gdb.stops[-1]["frame"]["line"] == lines[line]
        assert gdb.stops[-1]["reason"] == "end-stepping-range"
        assert all("reason" in stop and stop["frame"]["func"] == "main" for stop in gdb.stops)
        assert len(gdb.stops) == (4 if asynchronous == "on" else 5)
        assert "adidbg: warning" not in gdb.text


def test_on_error_gdb_prints_each_report_once(build, adidbg, tmp_path):
    program, script = build(COPIES), "continue\ncontinue\n"
    result = adidbg("run", "--on-error", "gdb", program, input=script)
    assert re.findall(r"ERROR (\d) \(", result.stdout + result.stderr) == ["1", "2"]
    log = tmp_path / "log"
    result = adidbg("run", "--on-error", "gdb", "--log-file", log, program, input=script)
    assert result.stdout.count("ERROR ") == log.read_text().count("ERROR ") == 2


def test_the_work_of_listing_errors_grows_with_their_number(build):
    """Counts Python's calls, which unlike time do not depend on the machine."""
    program = build(PROGRAMS / "many_errors.c")
    count = "python profile.disable(); print(sum(each.callcount for each in profile.getstats()))"
    start = "python import cProfile; profile = cProfile.Profile(); profile.enable()"
    calls = []
    for depth in (1, 7, 9):
        seen = checked_gdb(
            program, start, "run", count, flags=["--on-error", "continue"], args=[str(depth)]
        )
        assert f"SUMMARY: {2**depth} unique" in seen.text
        calls.append(int(seen.of(count)))
    assert calls[2] - calls[0] < 5 * (calls[1] - calls[0])


def test_reports_are_written_once_however_many_errors_stop(build, tmp_path):
    report = tmp_path / "report.json"
    program = build(PROGRAMS / "many_errors.c")
    flags = ["-v", "--json", str(report)]
    seen = checked_gdb(program, "run", "continue", "continue", flags=flags, args=["3"])
    assert seen.text.count("writing the json report") == 1
    assert len(json.loads(report.read_text())["errors"]) == 3
