"""Static programs, jemalloc, tcmalloc, and mallocs that a program defines for itself."""

import json
import sys

import pytest
from support.programs import run

# Each program prints what must stay the same under adidbg, and overflows if given an argument.
OVERFLOW = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define SHOW(value) printf("%s = %ld\\n", #value, (long)(value))
__attribute__((noinline)) static void overflow(int argc, void *block, size_t size)
{
    if (argc > 1)
        ((volatile char *)block)[size] = 0;
}
"""
STATIC = """
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>
static void *work(void *text) { return strdup(text); }
int main(int argc, char **argv)
{
    pthread_t thread;
    char *text;
    pthread_create(&thread, NULL, work, "text");
    pthread_join(thread, (void **)&text);
    if (!fork())
        _exit(text[0] = 0);
    wait(NULL);
    puts(text);
    if (argc > 1)
        strcpy(text, argv[1]);
}
"""
JEMALLOC = """
#include <jemalloc/jemalloc.h>
int main(int argc, char **argv)
{
    char *block = (char *)mallocx(10, MALLOCX_ALIGN(256) | MALLOCX_ZERO);
    SHOW((long)block % 256 + block[9]);
    block[0] = 7;
    block = (char *)rallocx(block, 100, MALLOCX_ZERO);
    SHOW(block[0] + block[99]);
    memset(block, 1, xallocx(block, 110, 0, 0));
    memset(block, 1, sallocx(block, 0));
    memset(block, 1, nallocx(100, 0));
    overflow(argc, block, 100);
    sdallocx(block, 100, 0);
    dallocx(malloc(5), 0);
    unsigned arena;
    size_t size = sizeof arena;
    mallctl("arenas.create", &arena, &size, NULL, 0);
    block = (char *)mallocx(10, MALLOCX_ARENA(arena));
    SHOW(sallocx(block, 0));
    free(realloc(block, 50));
    struct Pair { long a, b; } *volatile pair = new Pair;
    delete pair;
}
"""
TCMALLOC = """
#include <gperftools/malloc_extension.h>
#include <gperftools/tcmalloc.h>
int main(int argc, char **argv)
{
    char *block = (char *)tc_realloc(tc_calloc(1, 10), 100);
    memset(block, 1, tc_malloc_size(block));
    memset(block, 1, MallocExtension::instance()->GetAllocatedSize(block));
    overflow(argc, block, 100);
    tc_free_sized(block, 100);
    tc_deletearray(tc_newarray(3));
    tc_cfree(tc_malloc_skip_new_handler(3));
    struct alignas(128) Wide { char a; } *volatile wide = new Wide;
    SHOW((long)wide % 128);
    delete wide;
}
"""
TCMALLOC_USE = """
#include <gperftools/malloc_extension.h>
static size_t used(size_t bytes = 0)
{
    MallocExtension::instance()->GetNumericProperty("generic.current_allocated_bytes", &bytes);
    return bytes;
}
int main()
{
    size_t before = used();
    for (int i = 0; i < 10; i++) {
        void *volatile block = malloc(9);
        free(block);
    }
    SHOW(used() - before);
}
"""
BUMP = """
static _Alignas(16) char arena[1 << 20];
static size_t used;
INLINING void *malloc(size_t size)
{
    size_t *head = (size_t *)(arena + used);
    used += 16 + (size + 15 & -16);
    if (used > sizeof arena)
        fputs("out of memory", stderr), abort();
    *head = size;
    return head + 2;
}
INLINING void free(void *block) { __asm__ volatile(""); }
INLINING void *calloc(size_t count, size_t each) { return malloc(count * each); }
INLINING void *realloc(void *old, size_t size)
{
    return old ? memcpy(malloc(size), old, ((size_t *)old)[-2]) : malloc(size);
}
// The compiler knows that malloc and free spare most registers, and keeps these sums there.
__attribute__((noinline)) static long mix(long a, long b, long c, long d, long e, long f)
{
    for (int i = 0; i < 9; i++) {
        char *block = malloc(a);
        *(volatile char *)block = 1;
        b += c, c += d, d += e, e += f, f += b;
        free(block);
    }
    return a + b + c + d + e + f;
}
int main(int argc, char **argv)
{
    volatile long one = 1;
    SHOW(mix(one, one + 1, one + 2, one + 3, one + 4, one + 5));
    overflow(argc, realloc(strdup("text"), 100), 100);
    EXTRA;
}
"""
WRAPPER = """
void *__libc_malloc(size_t), __libc_free(void *);
static long calls;
void *malloc(size_t size) { return calls++, (char *)__libc_malloc(size + 16) + 16; }
void free(void *block) { if (block) __libc_free((char *)block - 16); }
int main(int argc, char **argv)
{
    overflow(argc, strdup("text"), 5);
    SHOW(calls);
}
"""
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
    program = build(OVERFLOW + STATIC, flag, "-pthread")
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
    [(JEMALLOC, "-ljemalloc"), (TCMALLOC, "-ltcmalloc_minimal")],
    ids=["je", "tc"],
)
def test_extended_calls(adidbg, build, tmp_path, source, library):
    program = build(OVERFLOW + source, "-std=c++17", library, suffix=".cpp")
    assert_overflow(check(adidbg, program, tmp_path), "main")


def test_a_replaced_allocator_is_woken_once_while_a_debugger_observes(adidbg, build):
    program = build(OVERFLOW + TCMALLOC_USE, "-w", "-ltcmalloc_minimal", suffix=".cpp")
    assert adidbg("run", "--engine", "watch", program).stdout == "used() - before = 0\n"


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_a_malloc_of_the_programs_own(adidbg, build, tmp_path, level):
    program = build(OVERFLOW + BUMP, level, "-w", "-fno-builtin", NOT_INLINED, "-DEXTRA=")
    report = check(adidbg, program, tmp_path)
    assert_overflow(report, "main")
    assert report["errors"][0]["block"]["allocated"][0]["function"] == "main"


@pytest.mark.parametrize(
    "flags",
    [(NOT_INLINED, "-DEXTRA=SHOW(used)"), ("-DINLINING=", "-DEXTRA=")],
    ids=["counter", "inlined"],
)
def test_a_malloc_that_shares_its_variables_is_left_alone(adidbg, build, tmp_path, flags):
    report = check(adidbg, build(OVERFLOW + BUMP, "-O2", "-w", "-fno-builtin", *flags), tmp_path)
    assert any("brings its own malloc" in warning for warning in report["warnings"])


def test_a_wrapper_keeps_its_behaviour_and_its_blocks_are_checked(adidbg, build, tmp_path):
    report = check(adidbg, build(OVERFLOW + WRAPPER), tmp_path)
    assert [error["kind"] for error in report["errors"]] == ["ABW"]
