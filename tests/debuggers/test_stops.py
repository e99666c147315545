"""Starting under a debugger, and stopping at errors."""

import os
import pty
import re
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from support.debuggers import checked, checked_gdb, line_of, loading, plain, plain_gdb, source_of

from adidbg.paths import gdb_loader

BUGS = source_of("three_errors.c")


def at(marker, source=BUGS):
    return f"program.c:{line_of(source, marker)}"


def test_two_errors_of_one_line_are_each_counted_once(debugger, build):
    source = """
    int main(void)
    {
        int *from = __builtin_calloc(4, 4), *to = __builtin_malloc(16);
        for (int i = 0; i <= 4; i++)
            to[i] = from[i];
    }
    """
    seen = checked(debugger, build(source, "-O0"), "run", "continue", "continue", "adi errors")
    assert "2 unique errors (2 total)" in seen.of("continue", 1) + seen.of("adi errors")


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_stops_before_the_access_in_the_users_frame(debugger, build, compiler, level):
    program = build(BUGS, level, compiler=compiler)
    seen = checked(
        debugger,
        program,
        "run",
        "bt",
        "print index",
        "print cells[5]",
        "next",
        "continue",
        "adi errors --json",
    )
    assert "ERROR 1 (ABW" in seen.of("run") and seen.line("run") == line_of(BUGS, "overflow")
    assert seen.frames() == [("poke", line_of(BUGS, "overflow")), ("main", line_of(BUGS, "poke"))]
    assert "#0" in seen.of("bt") and "adi" not in seen.of("bt").replace("/adi", "")
    assert seen.value("print index") == "5"
    assert seen.value("print cells[5]") == "0"
    assert seen.line("next") == line_of(BUGS, "after overflow")
    assert "ERROR 2" in seen.of("continue")
    assert [error["count"] for error in seen.json("adi errors --json")["errors"]] == [3, 1]


def after_exit(debugger, seen, occurrence=0):
    """What the last `continue` printed. A batch of lldb gives its summary at some later command."""
    output = seen.of("continue", occurrence)
    return output if debugger == "gdb" else seen.text[seen.text.rindex(output) :]


def test_stepping_on_from_errors_in_routines(debugger, build):
    seen = checked(
        debugger,
        build(BUGS),
        "run",
        "continue",
        "bt",
        "print name",
        "next",
        "continue",
        "step",
        "continue",
    )
    assert "by strcpy" in seen.of("continue") and seen.line("continue") == line_of(BUGS, "copy")
    assert seen.frames() == [("main", line_of(BUGS, "copy"))]
    assert seen.value("print name").startswith("0x")
    assert seen.line("next") == line_of(BUGS, "after copy")
    assert "ERROR 3 (DFM" in seen.of("continue", 1) and seen.line("continue", 1) == line_of(
        BUGS, "again"
    )
    assert seen.line("step") == line_of(BUGS, "after again")
    assert "adi_error_hook" not in seen.of("next") + seen.of("step")
    assert "SUMMARY: 3 unique errors (5 total)" in after_exit(debugger, seen, 2)


def test_finish_and_a_breakpoint_on_the_bad_line(debugger, build):
    seen = checked(debugger, build(BUGS), f"break {at('overflow')}", "run", "next", "finish", "bt")
    assert "ERROR 1" in seen.of("next")
    assert [name for name, _ in seen.frames()] == ["main"]


def test_a_second_run_with_randomised_addresses(debugger, build):
    seen = checked(
        debugger,
        build(BUGS),
        "set disable-randomization off",
        "run",
        "next",
        "run",
        "adi errors --json",
    )
    assert all("ERROR 1 (ABW" in seen.of("run", n) for n in range(2))
    assert seen.json("adi errors --json")["summary"] == {"unique": 1, "total": 1}


def test_plain_gdb_with_spaces_and_the_users_own_wrapper(build, tmp_path):
    program = tmp_path / "a b" / "my program"
    program.parent.mkdir()
    shutil.copy(build(BUGS), program)
    seen = plain_gdb(
        program,
        f"source {gdb_loader()}",
        f"source {gdb_loader()}",
        "adi start",
        "set exec-wrapper env FROM_WRAPPER=yes",
        "run",
        'print (char *) getenv("FROM_WRAPPER")',
        "continue",
        env=os.environ | {"TMPDIR": str(program.parent)},
    )
    assert "ERROR 1 (ABW" in seen.of("run") and "ERROR 2" in seen.of("continue")
    assert '"yes"' in seen.outputs[5]
    assert list(program.parent.iterdir()) == [program]


def test_start_in_mid_run(build):
    commands = ("start", "adi start", "adi start", "continue", "run", "continue")
    seen = plain_gdb(build(BUGS), f"source {gdb_loader()}", *commands)
    assert "from now on" in seen.of("adi start") and "already on" in seen.of("adi start", 1)
    assert "ERROR 1 (ABW" in seen.of("continue") and "ERROR 1 (ABW" in seen.of("run")


def test_a_plain_debugger_keeps_the_programs_environment(debugger, build):
    program, peek = build(BUGS), 'print (char *) getenv("PYTHONPATH")'
    seen = plain(debugger, program, loading(debugger), loading(debugger), "adi start", "run")
    assert "ERROR 1 (ABW" in seen.of("run") and "rror:" not in seen.text
    seen = checked(debugger, program, "run", peek, env=os.environ | {"PYTHONPATH": "/mine"})
    assert seen.value(peek).endswith('"/mine"')


def test_a_script_that_execs(debugger, build, tmp_path):
    script = tmp_path / "script"
    script.write_text(f"#!/bin/sh -e\nexec {build(BUGS)}\n")
    script.chmod(0o755)
    seen = checked(debugger, script, "run", "next")
    assert "ERROR 1 (ABW" in seen.of("run") and seen.line("next") == line_of(BUGS, "after overflow")


def test_a_static_program_is_checked_or_never_looks_clean(debugger, build):
    program = build(BUGS, "-static")
    seen = checked(debugger, program, "run", "print index", "next", "delete", "run")
    assert "ERROR 1 (ABW" in seen.of("run") and "ERROR 1 (ABW" in seen.of("run", 1)
    assert seen.value("print index") == "5" and seen.line("next") == line_of(BUGS, "after overflow")
    seen = plain(debugger, program, loading(debugger), "adi start", "run", "adi errors")
    assert "No errors" not in seen.text and "SUMMARY" not in seen.text


FORK = r"""
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
int main(void)
{
    char *p = malloc(3);
    if (!fork()) {
        p[3] = 1; // child
        _exit(0);
    }
    wait(0);
    return 0; // end
}
"""


def test_an_error_in_a_child_is_shown_or_stopped_at(debugger, build):
    program = build(FORK)
    seen = checked(debugger, program, f"break {at('end', FORK)}", "run", "continue", "adi errors")
    assert re.search(r"ERROR 1 \(ABW.*\n  in process \d+", seen.of("run"))
    assert "SUMMARY: 1 unique" in after_exit(debugger, seen) and "ERROR 1" in seen.of("adi errors")
    seen = checked(debugger, program, "set follow-fork-mode child", "run", "print p[3]")
    assert seen.line("run") == line_of(FORK, "child") and seen.value("print p[3]").endswith(
        ("'\\000'", "'\\0'")
    )


THREADS = source_of("racing_overflows.c")


def test_threads_at_fault_at_once(debugger, build):
    stops = ["bt", "print i", "continue"] * 3
    seen = checked(debugger, build(THREADS, "-pthread"), "run", *stops)
    names = {"first", "second", "third"}
    assert set(re.findall(r"ERROR \d .*\n(?:.*\n)?? +#0 (\w+)", seen.text)) == names
    # One stop of lldb's may carry the errors of several threads.
    for n in range(3 if debugger == "gdb" else 1):
        names.remove(seen.frames(n)[0][0])
        assert int(seen.value("print i", n)) % 5 == 4
    assert seen.exited_normally
    assert "SUMMARY: 3 unique errors (240000 total)" in seen.text


def test_a_library_loaded_twice_with_a_pending_breakpoint(debugger, build):
    plugin = "int peek(int *p, int i)\n{\n    return p[i]; // peek\n}\n"
    library = build(plugin, "-shared", "-fPIC")
    host = r"""
    #include <dlfcn.h>
    #include <stdlib.h>
    int main(int argc, char **argv) {
        for (int i = 0; i < 2; i++) {
            void *library = dlopen(argv[1], RTLD_NOW);
            ((int (*)(int *, int))dlsym(library, "peek"))(malloc(4), i);
            dlclose(library);
        }
    }
    """
    commands = ["set breakpoint pending on", "break peek", "run", *["continue"] * 3]
    seen = checked(debugger, build(host), *commands, args=[library])
    assert seen.line("run") == seen.line("continue") == line_of(plugin, "peek")
    # lldb 14 loses a breakpoint when its library is unloaded, with checks on or off.
    assert "ERROR 1 (ABR" in seen.of("continue", 1) + seen.of("continue") * (debugger == "lldb")
    assert seen.exited_normally and "SUMMARY: 1 unique" in seen.text


SIGNALS = source_of("signals.c")


def test_a_crash_in_a_stub_is_shown_at_the_users_line(debugger, build):
    seen = checked(debugger, build(SIGNALS), "run", "bt", args=["crash"])
    assert "SIGSEGV" in seen.of("run") and "??" not in seen.of("run")
    assert seen.line("run") == line_of(SIGNALS, "crash")
    assert "#0" in seen.of("bt") and seen.frames() == [("main", line_of(SIGNALS, "crash"))]


def test_stepping_on_from_interruptions(build):
    again = "call (int) ualarm(30000, 0)"
    rounds = ["bt", "next", again, "continue"] * 12
    seen = checked_gdb(build(SIGNALS), "handle SIGALRM stop nopass", "run", *rounds)
    for n in range(12):
        assert " main (" in seen.of("bt", n).splitlines()[-1]
        assert "?? ()\n" not in seen.of("bt", n) + seen.of("next", n), seen.text
        assert "adidbg" not in seen.of("bt", n) + seen.of("next", n), seen.text


def test_break_malloc_and_finish(debugger, build):
    seen = checked(
        debugger,
        build(BUGS),
        "start",
        "break calloc",
        "break malloc",
        "continue",
        "bt",
        "finish",
        "adi check --json $rax",
        "delete",
        "continue",
    )
    assert "calloc" in seen.of("bt") and seen.frames()[-1][0] == "main"
    assert seen.json("adi check --json $rax")["block"]["size"] == 20
    assert "ERROR 1" in seen.of("continue", 1)


SPINS = r"""
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

int main(void)
{
    volatile int *cells = calloc(10, sizeof(int)), known = 42;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    fputs("spinning\n", stderr);
    for (;;)
        cells[1] += cells[2] + cells[3] + cells[4];
}
"""


@contextmanager
def lldb_at_a_terminal(program):
    """Only there does lldb handle stops on a thread of its own, while it waits for commands."""
    ours, theirs = pty.openpty()
    argv = [sys.executable, "-m", "adidbg", "lldb", "--no-lldbinit", "--", program]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    lldb = subprocess.Popen(argv, env=os.environ | {"TERM": "dumb"}, **streams)

    def answer(command, last):
        if command != "^C":
            os.write(ours, command.encode())
        text = b""
        deadline, interrupt_at = time.monotonic() + 90, 0
        while not re.search(last.encode(), text, re.DOTALL):
            assert time.monotonic() < deadline, text
            # On a busy machine the first may come before the program has been resumed.
            if command == "^C" and time.monotonic() > interrupt_at:
                lldb.send_signal(signal.SIGINT)
                interrupt_at = time.monotonic() + 15
            if select.select([ours], [], [], 1)[0]:
                text += os.read(ours, 4096)
        # What is typed just after a stop still goes to the program. Progress may never pause.
        deadline = time.monotonic() + 5
        while time.monotonic() < deadline and select.select([ours], [], [], 1)[0]:
            text += os.read(ours, 4096)
        return re.sub(r"\x1b\[\d+m", "", text.decode(errors="replace"))

    try:
        answer("", "Checking is on")
        yield answer
    finally:
        lldb.kill()
        lldb.wait()
        os.close(ours)
        os.close(theirs)


def test_lldb_at_a_terminal(build):
    with lldb_at_a_terminal(build(BUGS)) as answer:
        assert "ERROR 1 (ABW" in answer("run\n", "stopped.*frame #")
        assert at("after overflow") in answer("next\n", "frame #.*\n")
        assert "ERROR 2" in answer("continue\n", "stopped.*frame #")
        assert "ERROR 3" in answer("continue\n", "stopped.*frame #")
        answer("continue\n", "SUMMARY: 3 unique")


def test_ctrl_c_in_lldb_leaves_the_variables_in_reach(build):
    with lldb_at_a_terminal(build(SPINS)) as answer:
        answer("run\n", "spinning")
        for look in ("p known", "p known", "v known"):
            answer("^C", "stopped.*frame #")
            assert " 42" in answer(f"{look}\n", " 42|error")
            answer("continue\n", "resuming")
        answer("^C", "stopped.*frame #")
        answer("adi step 100000000\n", "adi step")
        assert " main" in answer("^C", "stopped short").replace("`", " ")
        answer("adi step 5\n", "Stepped 5 instructions")
