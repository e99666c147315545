"""A run in which adidbg fails, or checks none of the user's code, never looks clean."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from subprocess import PIPE

import pytest
from support.paths import PROGRAMS
from support.programs import TIMEOUT_SECONDS, run

from adidbg.paths import PACKAGE

ROOT = Path(PACKAGE).parent
CALLBACK = PROGRAMS / "no_tables" / "callback.c"
UNFINDABLE = ("-O2", "-s", "-fno-asynchronous-unwind-tables")
BUGGY = """
#include <stdio.h>
#include <stdlib.h>
int main(void) { char *volatile block = malloc(4); block[4] = 1; puts("ended"); }
"""
WAITING = """
#include <stdio.h>
#include <sys/prctl.h>
int main(void) { prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY); puts(""); fflush(stdout); getchar(); }
"""
BATCH = {"gdb": ("-nx", "-batch", "-ex", "run"), "lldb": ("--no-lldbinit", "-b", "-o", "run")}


class Copy:
    """adidbg's sources elsewhere, with no environment beside them, where they can be broken."""

    def __init__(self, folder):
        self._folder = folder / "checkout"
        self.json = folder / "report.json"
        for name in "adidbg", "gdb_scripts", "lldb_scripts":
            shutil.copytree(ROOT / name, self._folder / name)
        self.environment = {"PATH": os.defpath, "PYTHONPATH": str(self._folder)}
        self.environment["XDG_CACHE_HOME"] = os.environ["XDG_CACHE_HOME"]

    def replace(self, module, function, body="1 / 0"):
        with open(self._folder / "adidbg" / f"{module}.py", "a") as file:
            file.write(f"\n{function} = lambda *arguments, **named: {body}\n")

    def __call__(self, *arguments, **variables):
        command = [sys.executable, "-m", "adidbg", *arguments]
        return run(command, cwd=self.json.parent, env=self.environment | variables)

    def report(self, verb, *arguments):
        result = self(verb, "--json", self.json, *arguments)
        return result, json.loads(self.json.read_text())

    def failure(self, verb, *arguments):
        result, report = self.report(verb, *arguments)
        assert result.returncode == 125, result.stdout + result.stderr
        assert report["failure"] in result.stdout + result.stderr
        assert "Traceback" not in result.stdout + result.stderr
        return result, report


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


@pytest.fixture(scope="module")
def buggy(build):
    return build(BUGGY)


def debugged(debugger, program):
    return (debugger, "--on-error", "continue", *BATCH[debugger], "--", program)


def test_the_summary_is_of_the_users_code(adidbg, build, tmp_path):
    program = build(CALLBACK, "-DALSO_IN_MAIN", *UNFINDABLE)
    files = {kind: tmp_path / kind for kind in ("json", "html", "sarif")}
    result = adidbg("run", *(f"--{kind}={path}" for kind, path in files.items()), program)
    assert result.stderr.endswith("; 50% of 4 access sites checked in your code\n")
    coverage = json.loads(files["json"].read_text())["coverage"]
    assert (coverage["own_sites"], coverage["own_checked"]) == (4, 2)
    assert coverage["checked"] > 10_000
    assert [module["path"] for module in coverage["modules"] if module["own"]] == [str(program)]
    assert "in your code</dt><dd>50%" in files["html"].read_text()
    (sarif,) = json.loads(files["sarif"].read_text())["runs"]
    assert sarif["properties"]["coverage"]["own_checked"] == 2
    assert result.stderr.splitlines()[-1] in adidbg("report", files["json"]).stdout


def test_checking_none_of_the_users_code_fails(copy, build):
    program = build(CALLBACK, *UNFINDABLE)
    for command in [program], ["sh", "-c", f"{program}; true"]:
        result, report = copy.failure("run", *command)
        assert report["failure"].startswith(f"none of your code was checked: {program}")
        assert "SUMMARY" not in result.stderr
    for option in f"--skip-module={program.name}", "--engine=guard", "--only=sh":
        assert copy("run", option, "sh", "-c", f"{program}; true").returncode == 0


def test_checking_none_fails_in_a_record_folder(copy, build, tmp_path):
    program = build(CALLBACK, *UNFINDABLE)
    variables = shlex.split(copy("env", tmp_path / "records", program).stdout)
    run(["env", *variables, program], check=True)
    assert "none of your code" in copy.failure("report", tmp_path / "records")[1]["failure"]


def test_checking_none_fails_in_a_debugger(copy, build, debugger):
    _, report = copy.failure(*debugged(debugger, build(CALLBACK, *UNFINDABLE)))
    assert "none of your code" in report["failure"]


def test_checking_none_fails_an_attach(copy, build):
    program = build(WAITING, CALLBACK, "-Wl,--allow-multiple-definition", *UNFINDABLE)
    with subprocess.Popen([program], stdin=PIPE, stdout=PIPE) as process:
        process.stdout.readline()
        assert "none of your code" in copy.failure("attach", str(process.pid))[1]["failure"]
    assert process.returncode == 0


def test_code_without_accesses_is_no_failure(adidbg, build):
    for program in "/bin/true", build("int main(void) { return 0; }", *UNFINDABLE):
        result = adidbg("run", program)
        assert result.returncode == 0 and "all in system files" in result.stderr


def test_debuggers_find_an_environment_that_is_not_activated(copy, buggy, debugger):
    for arguments in debugged(debugger, buggy), ("run", buggy):
        _, report = copy.report(arguments[0], "--engine", "step", *arguments[1:])
        assert (report["failure"], report["summary"]["unique"]) == (None, 1)


def test_an_engine_that_throws(copy, buggy, debugger):
    copy.replace("engines/manager", "EngineManager.on_module")
    for arguments in debugged(debugger, buggy), ("run", "--track", "breakpoints", buggy):
        _, report = copy.failure(*arguments)
        assert "internal error, ZeroDivisionError" in report["failure"]
        assert "ADIDBG_DEBUG=1" in report["failure"]
        verbose = copy(arguments[0], "-v", *arguments[1:])
        assert "Traceback" in verbose.stderr and "manager.py" in verbose.stderr


def test_a_driven_gdb_that_dies(copy, buggy):
    copy.replace("engines/manager", "EngineManager.on_module", "__import__('os').abort()")
    assert "gdb ended" in copy.failure("run", "--engine", "step", buggy)[1]["failure"]


def test_a_patcher_that_cannot_start_says_why_under_unbuffered_python(copy, buggy):
    copy.replace("patch/delivery/worker", "main")
    result = copy("run", buggy, PYTHONUNBUFFERED="1")
    assert result.returncode == 125
    assert "the patcher failed (ZeroDivisionError" in result.stderr


def test_a_patcher_that_throws(copy, build):
    assert copy("run", "true").returncode == 0  # the C library is patched while that works
    assert copy(*debugged("gdb", "/bin/true")).returncode == 0
    copy.replace("patch/delivery/worker", "_Worker._build")
    source = (
        "#include <stdlib.h>\nint main(void) { void *block = malloc(1); free(block); free(block); }"
    )
    program = build(source)
    _, report = copy.failure("run", program)
    assert "the patcher failed (ZeroDivisionError" in report["failure"]
    assert [error["kind"] for error in report["errors"]] == ["DFM"]
    assert "the patcher failed" in copy.failure(*debugged("gdb", program))[1]["failure"]
    for verb in ["prepare"], ["env", "records"]:
        result = copy(*verb, "-v", program)
        assert result.returncode == 125 and "Traceback" in result.stderr


@pytest.mark.parametrize("body", ["1 / 0", "__import__('os').abort()"])
def test_a_patch_server_that_fails(copy, buggy, body):
    copy.replace("session/server", "Server._handle", body)
    assert "checking failed" in copy.failure(*debugged("gdb", buggy))[1]["failure"]


@pytest.mark.parametrize(
    ("module", "function"),
    [
        ("run/supervisor", "Supervisor.finish"),
        ("report/warnings", "failure"),
        ("report/writer", "ReportWriter.write_event"),
    ],
)
def test_a_supervisor_that_throws_loses_no_error(copy, buggy, module, function):
    assert copy("run", buggy).returncode == 66
    copy.replace(module, function)
    result, report = copy.failure("run", buggy)
    assert (result.stdout, report["exit"]["code"]) == ("ended\n", 0)
    assert [error["kind"] for error in report["errors"]] == ["ABW"]


def test_a_program_that_waits_for_a_failed_supervisor_goes_on(copy, build):
    copy.replace("session/server", "Server._handle")
    result, _ = copy.failure("run", build(BUGGY, "-O1"))
    assert result.stdout == "ended\n"


def test_a_renderer_that_throws_fails_the_other_formats(copy, buggy):
    copy.replace("render/sarif", "report_text")
    _, report = copy.failure("run", "--sarif", "report.sarif", buggy)
    assert report["summary"]["unique"] == 1


def test_a_detach_says_that_the_attach_had_died(copy, build, tmp_path):
    copy.replace("run/attach", "AttachMonitor.watch", "None")
    with subprocess.Popen([build(WAITING)], stdin=PIPE, stdout=PIPE) as process:
        process.stdout.readline()
        assert copy("attach", str(process.pid), "-v").returncode == 0
        log = (tmp_path / f"adidbg.{process.pid}.log").read_text()
        watcher = Path("/proc", re.search(r"adidbg\[(\d+)\]", log)[1], "cmdline")
        deadline = time.monotonic() + TIMEOUT_SECONDS
        with contextlib.suppress(OSError):
            while watcher.read_bytes():
                assert time.monotonic() < deadline
                time.sleep(0.01)
        result = copy("detach", str(process.pid))
    assert result.returncode == 0 and "incomplete" in result.stderr


def test_an_attach_that_throws_says_so_in_its_report(copy, build):
    copy.replace("run/attach", "AttachMonitor._is_over")
    with subprocess.Popen([build(WAITING)], stdin=PIPE, stdout=PIPE) as process:
        process.stdout.readline()
        deadline = time.monotonic() + TIMEOUT_SECONDS
        attached = copy("attach", str(process.pid), "--json", copy.json)
        assert attached.returncode == 0, attached.stderr
        while "ZeroDivisionError" not in copy.json.read_text():
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert process.returncode == 0


@pytest.mark.parametrize(
    "verb",
    [
        "attach",
        "core",
        "detach",
        "doctor",
        "env",
        "gdb",
        "lldb",
        "path",
        "prepare",
        "report",
        "run",
    ],
)
def test_every_verb_has_a_traceback_on_request(copy, verb):
    copy.replace("cli/parser", "Parser.error")
    arguments = (verb, "--seed" if verb in ("gdb", "lldb") else "--wrong")
    plain = copy(*arguments)
    assert (plain.returncode, plain.stderr.count("\n")) == (125, 1)
    assert "internal error" in plain.stderr and "ADIDBG_DEBUG=1" in plain.stderr
    for result in (
        copy(verb, "-v", arguments[1]),
        copy("-v", *arguments),
        copy(*arguments, ADIDBG_DEBUG="1"),
    ):
        assert result.returncode == 125 and "Traceback" in result.stderr


def test_verbose_says_what_happens_and_the_program_cannot_tell(adidbg):
    result = adidbg("run", "-v", "sh", "-c", "echo ${ADIDBG_DEBUG-unset}")
    assert result.stdout == "unset\n"
    assert "sh as process" in result.stderr


def test_valgrinds_verbose_is_not_ours():
    script = "import sys; from adidbg.cli.valgrind import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "-v", "--verbose", "true"]
    assert "adidbg[" not in run(command, check=True).stderr
    assert "adidbg[" in run(command, env=os.environ | {"ADIDBG_DEBUG": "1"}, check=True).stderr
