"""What only a real arm64 kernel shows: exec, ptrace, cores, and its own checks of tags."""

import os

import pytest
from support.cores import allow_cores, answers, kernel_writes_cores
from support.debuggers import checked_gdb
from support.paths import PROGRAMS, ROOT
from support.shapes import found

from adidbg.config import has_mte

pytestmark = pytest.mark.real_kernel("it needs an Arm machine")

STALE = ROOT / "examples/stale.c"
PROCESSES = PROGRAMS / "aarch64/processes.c"
STALE_LINE = 20


def assert_explains_stale(core):
    (report,) = answers(core, "errors --json")
    (error,) = report["errors"]
    assert (error["kind"], error["stack"][0]["line"]) == ("FMW", STALE_LINE)


def test_fork_and_exec_are_followed(machine, arm_build, engine):
    report = machine.report(arm_build(PROCESSES), arm_build(STALE), engine=engine)
    child, executed = report["errors"]
    assert found({"errors": [child]}, PROCESSES) == ["FMR in the child"]
    assert (executed["stack"][0]["line"], report["warnings"]) == (STALE_LINE, [])


def test_a_static_program_that_is_executed_is_said_to_be_unchecked(machine, arm_build):
    static = arm_build("int main(void) { return 0; }", "-static")
    report = machine.report(arm_build(PROCESSES), static)
    assert report["exit"]["code"] == 0
    assert "static programs cannot be checked" in report["warnings"][0]


def test_gdb_stops_before_the_error(machine, arm_build, engine):
    machine.require(*["mte"] * (engine == "mte"))
    commands = "run", "bt", "adi check --json first_guest", "continue"
    session = checked_gdb(arm_build(STALE), *commands, flags=["--engine", engine])
    assert "ERROR 1 (FMW" in session.of("run"), session.text
    assert session.frames() == [("main", STALE_LINE)]
    assert session.json("adi check --json first_guest")["verdict"] == "stale"
    assert session.exited_normally


@pytest.mark.skipif(not kernel_writes_cores(), reason="cores do not go to the working folder")
def test_the_kernels_core_is_explained(machine, arm_build, engine):
    machine.checked("--on-error", "abort", arm_build(STALE), engine=engine, preexec_fn=allow_cores)
    (core,) = machine.folder.glob("core*")
    assert_explains_stale(core)


def test_a_dump_is_explained(machine, arm_build):
    machine.checked("--dump", "first.core", arm_build(STALE))
    assert_explains_stale(machine.folder / "first.core")


def test_what_does_not_work_is_refused_by_name(adidbg):
    refusals = {
        ("attach", str(os.getpid())): "`adidbg attach`",
        ("detach", str(os.getpid())): "`adidbg detach`",
        ("run", "--uninit", "true"): "--uninit",
        ("run", "--engine", "guard", "true"): "--engine guard",
    }
    for arguments, name in refusals.items():
        result = adidbg(*arguments)
        assert result.returncode == 125 and f"{name} does not work on AArch64" in result.stderr


def test_mte_is_refused_only_where_there_is_none(adidbg):
    result = adidbg("run", "--engine", "mte", "true")
    assert (result.returncode, "memory tags, which" in result.stderr) == (
        (0, False) if has_mte() else (125, True)
    )


def test_the_doctor_catches_its_planted_bug(adidbg):
    result = adidbg("doctor", timeout=900)
    assert result.returncode == 0 and "a planted use after free was caught" in result.stdout
    assert "MTE" in result.stdout and "BMI2" not in result.stdout
