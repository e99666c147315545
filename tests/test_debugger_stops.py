"""Starting under gdb, and stopping at errors."""

import os
import re
import shutil

import pytest
from support.debuggers import checked_gdb, line_of, plain_gdb

from adidbg.paths import gdb_loader

BUGS = r"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

__attribute__((noinline, weak)) void poke(int *cells, int index)
{
    int value = index * 3;
    cells[index] = value; // overflow
    puts("poked"); // after overflow
}

void unused(void) {}

int main(int argc, char **argv)
{
    int *volatile cells = calloc(5, sizeof(int));
    for (int round = 0; round < 2 + argc; round++)
        poke(cells, 4 + argc); // poke
    char *volatile name = malloc(4);
    strcpy(name, argv[0]); // copy
    free(cells); // after copy
    free(cells); // again
    puts("done"); // after again
    return 0;
}
"""


def at(marker, source=BUGS):
    return f"program.c:{line_of(source, marker)}"


def shows_line(output, marker, source=BUGS):
    return output.splitlines()[-1].startswith(f"{line_of(source, marker)}\t")


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_stops_before_the_access_in_the_users_frame(build, compiler, level):
    program = build(BUGS, level, compiler=compiler)
    seen = checked_gdb(
        program,
        "run",
        "bt",
        "print index",
        "print cells[5]",
        "next",
        "continue",
        "adi errors --json",
    )
    assert "ERROR 1 (ABW" in seen.of("run") and shows_line(seen.of("run"), "overflow")
    frames = seen.of("bt").splitlines()
    assert len(frames) == 2 and frames[0].startswith("#0 ")
    assert frames[0].endswith(at("overflow")) and frames[1].endswith(at("poke"))
    assert seen.of("print index") == "$1 = 5\n"
    assert seen.of("print cells[5]") == "$2 = 0\n"
    assert shows_line(seen.of("next"), "after overflow")
    assert "ERROR 2" in seen.of("continue")
    assert [error["count"] for error in seen.json("adi errors --json")["errors"]] == [3, 1]


def test_stepping_on_from_errors_in_routines(build):
    seen = checked_gdb(
        build(BUGS), "run", "continue", "bt", "print name", "next", "continue", "step", "continue"
    )
    assert "by strcpy" in seen.of("continue") and shows_line(seen.of("continue"), "copy")
    (frame,) = seen.of("bt").splitlines()
    assert frame.endswith(at("copy"))
    assert seen.of("print name").startswith("$1 = 0x")
    assert shows_line(seen.of("next"), "after copy")
    assert "ERROR 3 (DFM" in seen.of("continue", 1) and shows_line(seen.of("continue", 1), "again")
    assert shows_line(seen.of("step"), "after again")
    assert "SUMMARY: 3 unique errors (5 total)" in seen.of("continue", 2)


def test_finish_and_a_breakpoint_on_the_bad_line(build):
    seen = checked_gdb(build(BUGS), f"break {at('overflow')}", "run", "next", "finish", "bt")
    assert "ERROR 1" in seen.of("next")
    (frame,) = seen.of("bt").splitlines()
    assert " main " in frame


def test_a_second_run_with_randomised_addresses(build):
    seen = checked_gdb(
        build(BUGS), "set disable-randomization off", "run", "next", "run", "adi errors --json"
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


def test_a_script_that_execs(build, tmp_path):
    script = tmp_path / "script"
    script.write_text(f"#!/bin/sh -e\nexec {build(BUGS)}\n")
    script.chmod(0o755)
    seen = checked_gdb(script, "run", "next")
    assert "ERROR 1 (ABW" in seen.of("run") and shows_line(seen.of("next"), "after overflow")


def test_a_static_program_never_looks_clean(build, adidbg):
    program = build(BUGS, "-static")
    result = adidbg("gdb", "-batch", "--", program)
    assert result.returncode == 125 and "statically linked" in result.stderr
    seen = plain_gdb(program, f"source {gdb_loader()}", "adi start", "run", "adi errors")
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


def test_an_error_in_a_child_is_shown_or_stopped_at(build):
    program = build(FORK)
    seen = checked_gdb(program, f"break {at('end', FORK)}", "run", "continue", "adi errors")
    assert re.search(r"ERROR 1 \(ABW.*\n  in process \d+", seen.of("run"))
    assert "SUMMARY: 1 unique" in seen.of("continue") and "ERROR 1" in seen.of("adi errors")
    seen = checked_gdb(program, "set follow-fork-mode child", "run", "print p[3]")
    assert shows_line(seen.of("run"), "child", FORK) and seen.of("print p[3]").startswith("$1 = 0")


THREADS = r"""
#include <pthread.h>
#include <stdlib.h>
static pthread_barrier_t together;
#define WORKER(name) static void *name(void *unused) { \
    int *cells = calloc(4, sizeof(int)); long total = 0; \
    pthread_barrier_wait(&together); \
    for (int i = 0; i < 200000; i++) { cells[i % 5] = i; total += cells[i % 4] & 1; } \
    return (void *)total; }
WORKER(first)
WORKER(second)
WORKER(third)
int main(void)
{
    void *(*work[])(void *) = {first, second, third, first, second, third};
    pthread_t threads[6];
    void *totals[6];
    pthread_barrier_init(&together, 0, 6);
    for (int i = 0; i < 6; i++)
        pthread_create(&threads[i], 0, work[i], 0);
    for (int i = 0; i < 6; i++)
        pthread_join(threads[i], &totals[i]);
    for (int i = 1; i < 6; i++)
        if (totals[i] != totals[0])
            return 1;
    return 0;
}
"""


def test_threads_at_fault_at_once(build):
    stops = ["bt 1", "print i", "continue"] * 3
    seen = checked_gdb(build(THREADS, "-pthread"), "run", *stops)
    names = {re.search(r"(\w+) \(unused", seen.of("bt 1", n))[1] for n in range(3)}
    assert names == {"first", "second", "third"}
    assert all(int(seen.of("print i", n).split()[-1]) % 5 == 4 for n in range(3))
    assert "exited normally" in seen.text
    assert "SUMMARY: 3 unique errors (240000 total)" in seen.text


def test_a_library_loaded_twice_with_a_pending_breakpoint(build):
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
    seen = checked_gdb(build(host), *commands, args=[library])
    assert "Breakpoint 1, peek" in seen.of("run") and "Breakpoint 1, peek" in seen.of("continue")
    assert "ERROR 1 (ABR" in seen.of("continue", 1)
    assert "exited normally" in seen.of("continue", 2)


SIGNALS = r"""
#include <signal.h>
#include <stdlib.h>
#include <sys/time.h>
int main(int argc, char **argv)
{
    long *cells = calloc(8, sizeof(long));
    if (argc > 1) {
        cells = 0;
        cells[1] = 7; // crash
    }
    signal(SIGALRM, SIG_IGN);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 2000}}, 0);
    for (;;) {
        cells[1] += cells[2];
        free(malloc(cells[1]));
    }
}
"""


def test_a_crash_in_a_stub_is_shown_at_the_users_line(build):
    seen = checked_gdb(build(SIGNALS), "run", "bt", args=["crash"])
    assert "SIGSEGV" in seen.of("run") and "??" not in seen.of("run")
    assert shows_line(seen.of("run"), "crash", SIGNALS)
    assert seen.of("bt").startswith("#0 ") and seen.of("bt").count("\n") == 1


def test_stepping_on_from_interruptions(build):
    again = "call (int) ualarm(30000, 0)"
    rounds = ["bt", "next", again, "continue"] * 12
    seen = checked_gdb(build(SIGNALS), "handle SIGALRM stop nopass", "run", *rounds)
    for n in range(12):
        assert " main (" in seen.of("bt", n).splitlines()[-1]
        assert "?? ()\n" not in seen.of("bt", n) + seen.of("next", n), seen.text
        assert "adidbg" not in seen.of("bt", n) + seen.of("next", n), seen.text


def test_break_malloc_and_finish(build):
    seen = checked_gdb(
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
    assert "calloc" in seen.of("bt") and " main (" in seen.of("bt")
    assert seen.json("adi check --json $rax")["block"]["size"] == 20
    assert "ERROR 1" in seen.of("continue", 1)
