"""The options of `adidbg run` under `adidbg gdb` and `adidbg lldb`."""

import re
import sys

import pytest
from support.debuggers import checked, source_of
from support.programs import run

FAMILY = source_of("fork_and_exec.c")
BATCH = {"gdb": ("-nx", "-batch", "-ex", "run"), "lldb": ("--no-lldbinit", "-b", "-o", "run")}


@pytest.fixture(scope="module")
def family(build):
    return build(FAMILY)


def test_errors_set_the_status_when_asked(debugger, family, adidbg):
    options = (debugger, "--error-exitcode", "7", *BATCH[debugger], "--")
    result = adidbg(*options, family)
    assert result.returncode == 7 and "block[3] = 1" in result.stdout + result.stderr
    assert adidbg(*options, "true").returncode == 0


def test_going_on_past_errors_with_and_without_children(debugger, family):
    flags = ("--on-error", "continue")
    seen = checked(debugger, family, "run", flags=flags)
    assert seen.exited_normally and "SUMMARY: 3 unique" in seen.text
    seen = checked(debugger, family, "run", flags=(*flags, "--no-children", "--leaks"))
    assert "ERROR 1 (ABW" in seen.text and "ERROR 2 (MLK" in seen.text
    assert "SUMMARY: 2 unique" in seen.text and "warning: " not in seen.text


@pytest.mark.parametrize("option", ["--on-error abort", "--on-error dump", "--dump=F"])
def test_actions_of_run_alone_are_refused_by_name(debugger, family, adidbg, option):
    result = adidbg(debugger, *option.split(), "--", family)
    assert result.returncode == 125 and "adidbg run" in result.stderr
    assert option.removesuffix("=F") in result.stderr


def test_a_front_end_is_told_of_the_users_frame_at_an_error(build):
    program = build(
        "#include <stdlib.h>\nint main(void) {\nchar *p = malloc(8);\np[8] = 1;\nfree(p + 1); }",
        "-w",
    )
    argv = [sys.executable, "-m", "adidbg", "gdb", "-nx", "--interpreter=mi3", "--", program]
    text = run(argv, input="-exec-run\n-exec-continue\n-gdb-exit\n").stdout
    stops = re.findall(r'(?m)^\*stopped,reason=.*func="(\w+)".*line="(\d+)".*thread-id="1"', text)
    assert stops == [("main", "4"), ("main", "5")], text
    assert text.count("ERROR ") == 2
