"""`--leaks`, on a program whose leaks are known, and against Memcheck."""

import json
import re

import pytest
from support.debuggers import checked_gdb
from support.paths import PROGRAMS, TESTS
from support.programs import run

DIRECT = {(16, 1), (24, 1), (300, 3), (48, 1), (72, 1), (88, 1), (504, 1), (120, 1)}
INDIRECT = {(72, 2), (56, 1)}


@pytest.fixture(scope="module")
def leaky(build):
    return build(PROGRAMS / "leaky.c", "-pthread")


@pytest.fixture
def checked(adidbg, tmp_path):
    def checked(*arguments):
        result = adidbg("run", "--leaks", "--json", tmp_path / "report.json", *arguments)
        return result, json.loads((tmp_path / "report.json").read_text())

    return checked


def amounts(report, *, direct):
    found = [leak for leak in report["leaks"] if leak["direct"] == direct]
    return sorted((leak["bytes"], leak["blocks"]) for leak in found)


def totals(report, *, direct):
    found = amounts(report, direct=direct)
    return sum(size for size, _ in found), sum(blocks for _, blocks in found)


def memcheck(program):
    """The bytes and blocks lost definitely, and indirectly."""
    text = run(["valgrind", "--leak-check=summary", program]).stderr
    assert "HEAP SUMMARY" in text, text
    lost = (re.search(rf"{how} lost: (\S+) bytes in (\S+)", text) for how in ("nitely", "rectly"))
    return [tuple(int(n.replace(",", "")) for n in m.groups()) if m else (0, 0) for m in lost]


def test_known_leaks_are_found_as_memcheck_finds_them(checked, leaky):
    result, report = checked(leaky)
    assert amounts(report, direct=True) == sorted(DIRECT)
    assert amounts(report, direct=False) == sorted(INDIRECT)
    assert memcheck(leaky) == [totals(report, direct=True), totals(report, direct=False)]
    assert result.returncode == 66 and report["warnings"] == []
    assert "ERROR 1 (MLK, memory leak): 504 bytes in 1 block lost directly" in result.stderr
    assert "SUMMARY: 10 unique" in result.stderr and report["summary"]["unique"] == 10
    stack = [frame["function"] for frame in report["leaks"][0]["allocated"]]
    assert stack == ["node", "lose_behind_stale_pointer", "main"]


@pytest.mark.parametrize("case", ["four_errors.c", "realloc_cursor.c", "shallow_copy.cpp"])
def test_bug_cases_agree_with_memcheck(checked, build, case):
    program = build(TESTS / "cases/bugs" / case, "-w", "-I", TESTS / "cases")
    _, report = checked(program)
    assert memcheck(program) == [totals(report, direct=True), totals(report, direct=False)]


def test_a_program_that_exits_among_busy_threads_is_not_blamed(checked, leaky):
    for _ in range(3):
        result, report = checked(leaky, "clean")
        assert (result.returncode, report["leaks"], report["warnings"]) == (0, [], [])


def test_a_forked_child_reports_only_its_own(checked, leaky):
    _, report = checked(leaky, "fork")
    assert amounts(report, direct=True) == sorted(DIRECT | {(136, 1)})
    assert len({leak["pid"] for leak in report["leaks"]}) == 2


def test_a_killed_program_does_not_look_free_of_leaks(checked, leaky):
    _, report = checked(leaky, "killed")
    assert report["leaks"] is None
    assert any("not searched for leaks" in warning for warning in report["warnings"])


def test_leaks_are_sought_only_when_asked(adidbg, leaky):
    result = adidbg("run", "--json", "-", leaky)
    assert (result.returncode, json.loads(result.stdout)["leaks"]) == (0, None)


def test_suppressions_and_the_error_limit_apply(checked, leaky, tmp_path):
    (tmp_path / "s").write_text("{\n s\n Memcheck:Leak\n fun:calloc\n fun:node\n fun:lose\n}\n")
    _, report = checked("--suppressions", tmp_path / "s", "--max-errors", "2", leaky)
    assert amounts(report, direct=True) == [(120, 1), (504, 1)]
    assert report["summary"]["suppressed"] == 7 and len(report["warnings"]) == 1


def test_a_static_c_library_is_not_blamed(checked, build):
    program = build("int main(void) { return 0; }", "-static")
    assert checked(program)[1]["leaks"] == []
    seen = checked_gdb(program, "break main", "run", "adi leaks --json")
    assert seen.json("adi leaks --json")["leaks"] == []


def test_under_a_debugger_leaks_are_told_at_the_end(leaky):
    output = checked_gdb(leaky, "run", flags=["--leaks"]).of("run")
    assert output.count("(MLK, memory leak)") == 10 and "SUMMARY: 10 unique" in output
