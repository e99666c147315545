"""The step and watch engines, tracking by breakpoints, and the commands that change things."""

import json
import os
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.debuggers import checked, checked_gdb, line_of, source_of
from support.markers import CASES, load_case
from support.paths import PROGRAMS
from support.programs import TIMEOUT_SECONDS

DEBUGGERS = ("gdb", "lldb")
FOUR = ["ABW", "FMW", "FMW", "DFM"]

GENERATED = source_of("generated_code.c")
FAMILY = source_of("streams_and_status.c")
THREADS = source_of("overflow_in_thread.c")
LOADER = source_of("lazy_binding.c")

ODD_SIZES = r"""
#include <stdlib.h>

int main(void)
{
    static const int sizes[] = {8, 16, 24, 32, 20, 6, 33, 22};
    for (int i = 0; i < 8; i++)
        ((char *)malloc(sizes[i]))[sizes[i]] = 1;
    return 0;
}
"""

AGAIN = r"""
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    char *block = malloc(8);
    if (argc == 1)
        execl(argv[0], argv[0], "again", NULL);
    block[8] = 1;
    return 0;
}
"""


def kinds(text):
    return re.findall(r"ERROR \d+ \((\w+)", text)


@pytest.fixture(scope="module")
def report(adidbg, tmp_path_factory):
    def report(*arguments):
        output = tmp_path_factory.mktemp("report") / "report.json"
        result = adidbg("run", "--json", output, *arguments)
        assert "warning" not in result.stderr, result.stderr
        found = json.loads(output.read_text())
        assert result.returncode == (66 if found["errors"] else 0), result.stderr
        return found

    return report


@pytest.fixture(scope="module")
def four_errors(build):
    return build(CASES / "bugs" / "four_errors.c", "-w", f"-I{CASES}")


def facts(report):
    """All that an error says, but for what the loader's choice of addresses changes."""
    return [
        (
            error["kind"],
            error["count"],
            error["access"],
            [(frame["function"], frame["line"]) for frame in error["stack"]],
            error["block"]["serial"],
        )
        for error in report["errors"]
    ]


@pytest.mark.parametrize("engine", ["step", "watch"])
def test_four_errors_with_no_checks_inserted(engine, four_errors, report):
    found = report("--track", "breakpoints", "--engine", engine, four_errors)
    assert [error["kind"] for error in found["errors"]] == FOUR
    assert found["coverage"]["engine"] == engine
    assert facts(found) == facts(report(four_errors))


def test_stepping_survives_lazy_binding_and_a_failed_dlopen(adidbg, build):
    result = adidbg("run", "--engine", "step", build(LOADER, "-w", "-Wl,-z,lazy"))
    assert result.stdout == "intact\n"
    assert kinds(result.stderr) == ["ABW"]


@pytest.mark.parametrize(
    "name", ["memcpy_overflow", "straddling_load", "plugin_constructor", "kernel_structures_freed"]
)
def test_stepping_is_the_oracle_for_inline_checks(name, build, report):
    case = load_case(CASES / "bugs" / f"{name}.c")
    flags = ["-w", "-O2", f"-I{CASES}", *case.flags]
    command = [build(case.path, *flags)]
    if case.plugin:
        command.append(build(case.path, *flags, "-DPLUGIN", "-shared", "-fPIC"))
    assert facts(report("--engine", "step", *command)) == facts(report(*command)) != []


@pytest.fixture(scope="module")
def starving_loops(build):
    return build(PROGRAMS / "starving_loops.c", "-pthread", "-Wl,-z,now")


@pytest.mark.parametrize("threads", [[], ["threaded"]], ids=["alone", "threaded"])
@pytest.mark.parametrize("loop", ["clocks", "rseq", "alarm", "timer", "jump"])
def test_stepping_gets_through_loops_that_restart(loop, threads, starving_loops, adidbg):
    result = adidbg("run", "--engine", "step", starving_loops, loop, *threads)
    assert (result.returncode, kinds(result.stderr)) == (66, ["ABW"]), result.stderr
    assert ("their accesses are not checked" in result.stderr) == (loop == "rseq")


@pytest.mark.parametrize("data", ["text", "NULL"])
def test_a_structure_is_not_taken_for_a_restartable_sequence(data, build, adidbg):
    program = build(PROGRAMS / "like_rseq_descriptor.c", "-w", f"-DDATA={data}")
    result = adidbg("run", "--engine", "step", program)
    assert (result.stdout, kinds(result.stderr)) == ("ok\n", ["ABW"]), result.stderr
    assert "warning" not in result.stderr


@pytest.mark.parametrize("loop", ["clocks", "rseq", "alarm", "jump"])
def test_lldb_gets_through_loops_that_restart(loop, starving_loops):
    start = ["start", "process handle SIGSEGV --stop false", "continue"]
    seen = checked("lldb", starving_loops, *start, flags=["--engine", "step"], args=[loop])
    assert kinds(seen.of("continue")) == ["ABW"] and "// overflow" in seen.of("continue")


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_the_vdso_is_not_stepped(debugger, starving_loops):
    """Whether stepping through it ever ends depends on the machine, so instructions are counted."""
    call = line_of((PROGRAMS / "starving_loops.c").read_text(), "read")
    stretch = f"adi step --json --until starving_loops.c:{call + 1}"
    seen = checked(debugger, starving_loops, f"break {call}", "run", stretch, args=["clocks"])
    stepped = json.loads(seen.of(stretch).splitlines()[-1])
    assert stepped["arrived"] and stepped["instructions"] < 30


def test_every_thread_is_stepped(build, report):
    errors = report("--engine", "step", build(THREADS, "-pthread", "-Wl,-z,now"))["errors"]
    assert [(error["thread"], error["stack"][0]["line"]) for error in errors] == [
        (2, line_of(THREADS, "thread")),
        (1, line_of(THREADS, "main")),
    ]


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_a_stepped_thread_can_wait_for_another(debugger, build):
    source = source_of("waits_for_thread.c")
    flags = ["--engine", "step", "--on-error", "continue"]
    seen = checked(debugger, build(source, "-pthread", "-Wl,-z,now"), "run", flags=flags)
    assert kinds(seen.text) == ["ABW"] and "exited" in seen.text


def test_the_program_keeps_its_streams_status_and_children(build, adidbg):
    program, flags = build(FAMILY, "-w"), ("--track", "breakpoints", "--engine", "watch")
    result = adidbg("run", *flags, program, input="a line\n")
    assert (result.returncode, result.stdout) == (7, "a line\n"), result.stderr
    assert "parent\n" in result.stderr
    assert "made another process" in result.stderr
    assert adidbg("run", *flags, program, "die", input="").returncode == 128 + signal.SIGUSR1


def test_an_exec_is_followed(four_errors, report, tmp_path):
    script = tmp_path / "start"
    script.write_text(f"#!/bin/sh\nexec '{four_errors}'\n")
    script.chmod(0o755)
    assert [error["kind"] for error in report("--engine", "watch", script)["errors"]] == FOUR


def test_methods_that_need_a_debugger_say_so(adidbg, tmp_path):
    missing = adidbg("run", "--engine", "step", "/bin/true", env={"PATH": str(tmp_path)})
    unattended = adidbg("env", "--track", "breakpoints", tmp_path / "records")
    assert missing.returncode == unattended.returncode == 125
    assert "--engine step needs gdb" in missing.stderr
    assert "--track breakpoints needs a debugger" in unattended.stderr


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_engines_stop_in_the_users_frame(debugger, four_errors):
    again = ["continue"] * 4
    session = checked(
        debugger,
        four_errors,
        *("adi set track breakpoints", "adi set engine step", "run", *again),
        *("adi set engine watch", "run", *again),
        *("adi stop", "run"),
    )
    stops = [each for each in session.outputs if kinds(each)]
    assert [kinds(each) for each in stops] == [[kind] for kind in FOUR * 2], session.text
    for stop, kind in zip(stops, FOUR * 2, strict=True):
        assert f"@error {kind}" in stop.rpartition("lines:")[2], stop
    assert "double free detected" in session.text  # by the C library, in the last run


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_commands_that_change_things(debugger, build):
    until = f"adi step --until program.c:{line_of(GENERATED, 'arrived')}"
    session = checked(
        debugger,
        build(GENERATED, "-w"),
        *("adi catch alloc '#3'", "run", until, until, "adi step 2"),
        *("adi watch a", "adi watch --json b", "adi watch c", "adi watch --delete a"),
        *("adi catch --json free b", "adi a c + 64 = 9", "adi assign c = 16", "adi set seed x"),
        "adi check c + 64",
        *["continue"] * 4,
        *("adi stop", "adi status --json", "b ready", "continue", "adi start", "continue"),
        "adi errors --json",
    )
    assert "Caught the allocation of block #3" in session.of("run")
    assert "// third" in session.of("run")
    assert "1 new error, and stopped short" in session.of(until)
    assert "// arrived" in session.of(until, 1)
    assert "Stepped 2 instructions with 0 new errors." in session.of("adi step 2")
    watched = session.json("adi watch --json b")["watchpoints"]
    assert sorted((each["serial"], each["edge"]) for each in watched) == [
        (serial, edge) for serial in (1, 2) for edge in ("after", "before")
    ]
    assert "watchpoints have run out" in session.of("adi watch c")
    assert session.json("adi catch --json free b")["free"] == [2]
    assert "an access would be reported" in session.of("adi check c + 64")
    assert "there is no version 16" in session.of("adi assign c = 16")
    assert "'x' is not a number" in session.of("adi set seed x")
    assert "Caught the free of block #2" in session.of("continue", 1)
    assert session.json("adi status --json")["checking"] is False
    errors = session.json("adi errors --json")["errors"]
    assert [error["stack"][0]["line"] for error in errors] == [
        line_of(GENERATED, marker)
        for marker in ("stepped", "watched", "dangling", "assigned", "again")
    ], session.text
    assert errors[3]["access"]["memory_version"] == 9


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_a_debug_register_is_reused_for_a_narrower_edge(debugger, build):
    commands = ("adi set engine watch", "run", "continue")
    session = checked(debugger, build(ODD_SIZES, "-w"), *commands)
    assert "1 unique error (8 total)" in session.text


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_breakpoints_tag_the_heap_after_an_exec(debugger, build):
    session = checked(debugger, build(AGAIN, "-w"), "run", flags=["--track", "breakpoints"])
    assert kinds(session.text) == ["ABW"], session.text


def test_keywords_are_completed(four_errors):
    asked = ("complete adi catch f", "complete adi set eng", "complete adi set engine w")
    assert [each.strip() for each in checked_gdb(four_errors, *asked).outputs] == [
        "adi catch free",
        "adi set engine",
        "adi set engine watch",
    ]


POOLED = source_of("pool_errors.c")


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_watchpoints_on_a_pools_blocks(debugger, build, adidbg):
    program = build(POOLED, "-I" + adidbg("path", "include").stdout.strip())
    lines = [line_of(POOLED, marker) for marker in ("overflow", "dangling")]
    automatic = ("run", "continue", "adi errors --json", f"break {line_of(POOLED, 'ready')}")
    chosen = ("adi set engine inline", "run", "adi watch untagged", "adi watch --json a")
    later = ("continue", "continue", "adi watch --json")
    seen = checked(debugger, program, *automatic, *chosen, *later, flags=["--engine", "watch"])
    errors = seen.json("adi errors --json")["errors"]
    assert [each["kind"] for each in errors] == ["ABW", "FMR"]
    assert [each["stack"][0]["line"] for each in errors] == lines
    assert "could not be tagged" in seen.of("adi watch untagged")
    watched = [seen.json(each)["watchpoints"] for each in (chosen[-1], later[-1])]
    assert [[point["edge"] for point in each] for each in watched] == [
        ["after", "before"],
        ["freed"],
    ]


STEPPED = source_of("stepped_calls.c")


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_the_debuggers_own_steps_are_checked_by_the_step_engine(debugger, build):
    moves = ["next", "step", "next", "finish", "next", "next", "finish", "next", "next"]
    start = (f"break {line_of(STEPPED, 'start')}", "run")
    program = build(STEPPED, "-Wl,-z,now")
    seen = checked(debugger, program, *start, *moves, flags=["--engine", "step"])
    assert seen.line("step") == line_of(STEPPED, "entered")
    assert re.search(r"(Value returned|Return value).* = 7", seen.of("finish"))
    assert kinds(seen.of("next", 2)) == ["ABW"] and kinds(seen.of("next", 4)) == ["ABR"]
    expected = [line_of(STEPPED, each) for each in ("poked", "returns", "last", "end")]
    assert [seen.line("next", n) for n in range(2, 6)] == expected
    assert "warning" not in seen.text


def test_the_headless_gdb_ends_with_adidbg(build):
    source = "#include <stdio.h>\n#include <stdlib.h>\n#include <unistd.h>\n"
    source += 'int main(void) { free(malloc(1)); write(1, "up\\n", 3); return read(0, &stdin, 1); }'
    argv = [sys.executable, "-m", "adidbg", "run", "--engine", "watch", build(source, "-w")]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        assert driver.stdout.readline() == b"up\n"
        children = Path(f"/proc/{driver.pid}/task/{driver.pid}/children").read_text().split()
        (gdb,) = (int(pid) for pid in children if Path(f"/proc/{pid}/comm").read_text() == "gdb\n")
        with os.fdopen(os.pidfd_open(gdb)) as ending:
            driver.kill()
            assert select.select([ending], [], [], TIMEOUT_SECONDS)[0]
