"""Static programs, jemalloc, tcmalloc, and mallocs that a program defines for itself."""

import json
import sys

import pytest
from support.paths import PROGRAMS
from support.programs import run

SOURCES = PROGRAMS / "other_mallocs"
NOT_INLINED = "-DINLINING=__attribute__((noinline))"


def check(adidbg, program, tmp_path):
    """The program is unharmed. Returns the report of the run with the bug."""
    clean = adidbg("run", program)
    assert (clean.returncode, clean.stdout) == (0, run([program]).stdout), clean.stderr
    adidbg("run", "--json", tmp_path / "report", program, "too long")
    return json.loads((tmp_path / "report").read_text())


def assert_overflow(report, allocator):
    (error,) = report["errors"]
    assert error["kind"] == "ABW"
    assert allocator in [frame["function"] for frame in error["block"]["allocated"][:2]]
    assert not report["warnings"]


@pytest.mark.parametrize("flag", ["-static", "-static-pie"])
def test_a_static_program(adidbg, build, tmp_path, flag):
    program = build(SOURCES / "static.c", flag, "-pthread")
    assert_overflow(check(adidbg, program, tmp_path), "work")
    # As a child: without the environment, by vfork from a thread, and after an exec that fails.
    unrunnable = tmp_path / "unrunnable"
    unrunnable.write_bytes(program.read_bytes())
    script = (
        f"import os, threading; threading.Thread(target=os.execv, args=({str(program)!r}, 'ab'))"
    )
    parents = [["sh", "-c", '"$1"; env -i "$0" "too long"', program, unrunnable]]
    if flag == "-static":
        parents.append(
            [sys.executable, "-S", "-c", script.replace("'ab'", "['a', 'b' * 9]") + ".start()"]
        )
    for parent in parents:
        result = adidbg("run", "--skip-module", "*python*", *parent)
        assert "ERROR 1 (ABW" in result.stderr and "ran unchecked" not in result.stderr


def test_a_stripped_static_child_runs_with_a_warning(adidbg, build):
    program = build("int main(void) { return 7; }", "-static", "-s")
    result = adidbg("run", "sh", "-c", '"$0"; echo $?', program)
    assert result.stdout == "7\n" and "ran unchecked" in result.stderr
    assert "stripped" in result.stderr


@pytest.mark.parametrize(
    ("source", "library"),
    [("jemalloc.cpp", "-ljemalloc"), ("tcmalloc.cpp", "-ltcmalloc_minimal")],
    ids=["je", "tc"],
)
def test_extended_calls(adidbg, build, tmp_path, source, library):
    program = build(SOURCES / source, "-std=c++17", library)
    assert_overflow(check(adidbg, program, tmp_path), "main")


def test_a_replaced_allocator_is_woken_once_while_a_debugger_observes(adidbg, build):
    program = build(SOURCES / "tcmalloc_use.cpp", "-w", "-ltcmalloc_minimal")
    assert adidbg("run", "--engine", "watch", program).stdout == "used() - before = 0\n"


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_a_malloc_of_the_programs_own(adidbg, build, tmp_path, level):
    program = build(SOURCES / "bump.c", level, "-w", "-fno-builtin", NOT_INLINED, "-DEXTRA=")
    report = check(adidbg, program, tmp_path)
    assert_overflow(report, "main")
    assert report["errors"][0]["block"]["allocated"][0]["function"] == "main"


@pytest.mark.parametrize(
    "flags",
    [(NOT_INLINED, "-DEXTRA=SHOW(used)"), ("-DINLINING=", "-DEXTRA=")],
    ids=["counter", "inlined"],
)
def test_a_malloc_that_shares_its_variables_is_left_alone(adidbg, build, tmp_path, flags):
    report = check(adidbg, build(SOURCES / "bump.c", "-O2", "-w", "-fno-builtin", *flags), tmp_path)
    assert any("brings its own malloc" in warning for warning in report["warnings"])


def test_a_wrapper_keeps_its_behaviour_and_its_blocks_are_checked(adidbg, build, tmp_path):
    report = check(adidbg, build(SOURCES / "wrapper.c"), tmp_path)
    assert [error["kind"] for error in report["errors"]] == ["ABW"]
