"""The guard engine."""

import re

import pytest
from support.debuggers import checked_gdb, line_of
from support.markers import CASES
from support.programs import run
from support.shapes import GUARD, GUARDS, PLAIN, found, stops


@pytest.fixture(scope="module")
def guards(build):
    return build(GUARDS, f"-I{CASES}", "-w", "-pthread")


@pytest.mark.parametrize(
    ("scene", "side", "errors"),
    [
        (
            "freed",
            "after",
            ["FMR late read", "FMW late write", "FMR another read", "FMW stale write"],
        ),
        ("padding", "after", ["ABW noticed at free", "ABW noticed at exit"]),
        ("underflow", "before", ["ABR early read", "ABW end noticed at free"]),
        ("own_handler", "after", ["ABW despite a handler", "ABW blocked thread"]),
    ],
)
def test_guard(scene, side, errors, guards, check):
    report = check(*GUARD, "--guard-side", side, guards, scene)
    assert found(report, GUARDS) == errors, report["text"]
    assert all(error["block"]["allocated"] for error in report["errors"])


def test_guard_pages_catch_generated_code(guards, check):
    report = check(*GUARD, guards, "generated")
    (error,) = report["errors"]
    assert (error["kind"], error["block"]["size"], error["block"]["offset"]) == ("ABW", 64, 64)
    assert "write by generated code" in report["text"]
    assert found(report, GUARDS) == ["ABW generated overflow"]
    assert "checked by guard pages" in report["text"]


def test_past_its_budget_the_guard_engine_says_so_and_goes_on(guards, check):
    report = check(*GUARD, guards, "many")
    assert report["errors"] == []
    assert "got no guard pages" in report["text"]


@pytest.mark.parametrize(
    "name",
    [
        "allocator_edges",
        "segv_write_barrier",
        "string_functions",
    ],
)
def test_clean_under_guard_pages(name, build, check):
    program = build(
        CASES / "clean" / f"{name}.c", f"-I{CASES}", "-w", "-O2", "-pthread", "-D_GNU_SOURCE"
    )
    report = check(*GUARD, program)
    assert (report["errors"], report["stdout"]) == ([], run([program], check=True).stdout)


def test_guard_pages_under_gdb(plain_pool):
    session = checked_gdb(
        plain_pool,
        f"break {line_of(PLAIN.read_text(), 'late write')}",
        *("run", "adi protect --once config"),
        *("continue", f"advance {line_of(PLAIN.read_text(), 'padding changed')}"),
        *("adi check --json", "continue", "continue", "continue"),
        flags=GUARD,
    )
    assert stops(session) == ["PMW first culprit", "ABW noticed", "FMR late read"], session.text
    assert [block["offset"] for block in session.json("adi check --json")["padding"]] == [12]
    assert "exited normally" in session.text


def test_a_real_crash_still_stops_gdb_under_guard_pages(guards):
    session = checked_gdb(guards, "run", flags=GUARD, args=["crash"])
    assert re.search(r"received signal SIGSEGV.*// null", session.of("run"), re.DOTALL), (
        session.text
    )
