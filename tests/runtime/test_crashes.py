"""A fatal signal is reported with its callers, and a stack walk never causes one."""

import json
import re
import signal

import pytest
from support.cores import allow_cores, kernel_writes_cores
from support.debuggers import checked_gdb, line_of
from support.markers import CASES
from support.paths import PROGRAMS
from support.programs import run

CRASHES = PROGRAMS / "crashes.c"
CALL = line_of(CRASHES.read_text(), "call")
TARGETS = ["0", "0x1234", "0xffffffffffff0000", "0xdeadbeefdeadbeef", "data", "constant", "heap"]
WAYS = ["munmap", "mprotect", "mremap", "mmap", "thread", "race", "brk", "shmdt", "free"]


@pytest.fixture(scope="module")
def crashes(build):
    return build(CRASHES, f"-I{CASES}", "-O2", "-Wall", "-Wextra", "-Werror")


@pytest.fixture(scope="module")
def lost_stack(build):
    return build(PROGRAMS / "lost_stack.c", f"-I{CASES}", "-pthread", "-Wall", "-Wextra", "-Werror")


@pytest.fixture
def crash_of(adidbg, crashes, tmp_path):
    """The program's output, and the last two frames of its crash."""

    def crash_of(*arguments, flags=()):
        result = adidbg("run", "--json", "report.json", *flags, crashes, *arguments, cwd=tmp_path)
        assert result.returncode == 128 + signal.SIGSEGV, result.stderr
        (crash,) = json.loads((tmp_path / "report.json").read_text())["crashes"]
        finish, main = crash["stack"][-2:]
        return result.stdout, (finish["function"], finish["line"], main["function"])

    return crash_of


@pytest.mark.parametrize("engine", ["inline", "guard"])
@pytest.mark.parametrize("handler", ["one-shot", "raises", "nested", "resets", "restores"])
def test_a_crash_is_reported_after_its_handler_has_gone(crash_of, handler, engine):
    output, callers = crash_of(handler, "0", flags=["--engine", engine])
    assert (output, callers) == ("handled\n", ("finish", CALL, "main"))


@pytest.mark.parametrize("target", TARGETS)
def test_a_call_through_a_bad_pointer_has_its_callers(crash_of, target):
    assert crash_of("none", target) == ("", ("finish", CALL, "main"))


@pytest.mark.parametrize("target", TARGETS)
def test_a_core_gives_those_callers_too(adidbg, crashes, target, tmp_path):
    if kernel_writes_cores():
        adidbg("run", crashes, "none", target, cwd=tmp_path, preexec_fn=allow_cores)
    else:
        checked_gdb(crashes, "run", f"gcore {tmp_path}/core", args=["none", target])
    (core,) = tmp_path.glob("core*")
    opening = adidbg("core", core).stdout
    assert re.search(rf"(?s)#[01] finish .*crashes.c:{CALL}\n.*#[12] main ", opening), opening


@pytest.mark.parametrize("way", [*WAYS, "truncate", "truncate-with-handler"])
def test_a_walk_stops_where_a_stack_has_gone(adidbg, lost_stack, way):
    assert run([lost_stack, way], check=True).stdout == "done\n"
    result = adidbg("run", lost_stack, way)
    assert (result.returncode, result.stdout) == (0, "done\n"), result.stderr


def test_a_walk_into_a_freed_stack_is_no_error_under_guard_pages(adidbg, lost_stack):
    result = adidbg("run", "--engine", "guard", lost_stack, "free")
    assert (result.returncode, result.stdout) == (0, "done\n"), result.stderr
