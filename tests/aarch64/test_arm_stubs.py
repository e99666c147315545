"""The AArch64 stubs at work: every form of access, what a check costs, and far modules."""

import re

import pytest
from support.arm import emulated_only
from support.paths import PROGRAMS
from support.shapes import found

from adidbg.elf.elffile import ElfFile

FORMS = PROGRAMS / "aarch64/access_forms.c"
OWN_MALLOC = PROGRAMS / "other_mallocs/bump.c"
FAR_APART = """
#include <stdlib.h>
#include <unistd.h>
#define IN(name) __attribute__((section("." #name), noinline))
IN(first) int first(int *p) { return *p; }
IN(last) int last(int *p) {
    register long number __asm__("x8") = 172, pid __asm__("x0");
    __asm__ volatile("svc 0" : "=r"(pid) : "r"(number));
    long result = pid;
    return *(volatile int *)p * 0 + result;
}
int run(void) {
    int *block = malloc(4);
    free(block);
    first(block);
    return last(block) != getpid();
}
"""
PLACES = "-Wl,--section-start=.first=0x1000000,--section-start=.last=0x9800000"
CROWDED = """
#include <dlfcn.h>
#include <sys/mman.h>
int main(int argc, char **argv) {
    for (int i = 0; i < 200; i++) // whatever is mapped next lies below these
        mmap(0, 1 << 20, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return ((int (*)(void))dlsym(dlopen(argv[1], RTLD_NOW), "run"))();
}
"""


def check_group(group, machine, arm_build):
    program = arm_build(FORMS)
    body = FORMS.read_text().partition(f"void {group}(void)")[2].partition("\n}")[0]
    clean = machine.report(program, group)
    assert (clean["status"], clean["errors"], clean["warnings"]) == (0, [], []), clean["text"]
    report = machine.report(program, group, "past")
    assert [error[4:] for error in found(report, FORMS)] == re.findall("; +// (.*)", body)
    assert {error["kind"] for error in report["errors"]} <= {"ABR", "ABW"}


@pytest.mark.parametrize("group", ["base", "atomics", "ilrcpc", "paca", "mops"])
def test_each_access_is_checked_to_the_byte(group, machine, arm_build):
    machine.require(*{group} - {"base"})
    check_group(group, machine, arm_build)


@pytest.mark.parametrize("vector_bytes", [16, 48, 64, 256])
def test_each_sve_access_is_checked_to_the_byte(vector_bytes, machine, arm_build):
    machine.require("sve")
    cpu = f"{machine.cpu},sve-default-vector-length={vector_bytes}"
    check_group("sve", machine.but(cpu=cpu), arm_build)


@emulated_only
@pytest.mark.parametrize(
    ("access", "added"),
    [
        ("ldrb w1, [x0]", [11, 20]),
        ("ldp x1, x2, [x0, 56]", [11, 21]),
        ("ldr x1, [x0, 4096]", [14, 24]),
        ("ld1b z0.b, p0/z, [x0]", [11, 25]),
    ],
)
def test_instructions_that_a_check_adds(access, added, machine, arm_build, monkeypatch):
    program = arm_build(PROGRAMS / "aarch64/counted.c", "-no-pie", f'-DACCESS="{access}"')
    marks = ElfFile.load(str(program)).static_symbols((b"before\0", b"after\0"))
    before, after = sorted(f"{mark.address:016x}" for mark in marks)
    trace = machine.folder / "trace"
    monkeypatch.setenv("QEMU_ONE_INSN_PER_TB", "1")
    monkeypatch.setenv("QEMU_LOG", "exec,nochain")
    monkeypatch.setenv("QEMU_DFILTER", "0..0x1000000")
    monkeypatch.setenv("QEMU_LOG_FILENAME", str(trace))
    assert machine.report(program)["status"] == 0
    executed = " ".join(re.findall(r"\[\w+/(\w+)/", trace.read_text()))
    between = re.findall(f"{before} (.*?) {after}", executed)
    assert [len(each.split()) - 1 for each in between] == added


def functions(report):
    return [[frame["function"] for frame in each["stack"][:2]] for each in report["errors"]]


def test_a_program_with_stubs_on_both_sides(machine, arm_build, engine):
    source = FAR_APART + "int main(void) { return run(); }"
    report = machine.report(arm_build(source, "-no-pie", PLACES), engine=engine)
    assert (report["exit"]["code"], report["warnings"]) == (0, []), report["text"]
    assert functions(report) == [["first", "run"], ["last", "run"]]


def test_a_library_with_no_room_above_has_the_checks_below(machine, arm_build):
    library = arm_build(FAR_APART, "-shared", "-fPIC", PLACES)
    report = machine.report(arm_build(CROWDED), library)
    assert (report["exit"]["code"], functions(report)) == (0, [["first", "run"]]), report["text"]
    (warning,) = report["warnings"]
    assert "only in part" in warning and "no free addresses above it" in warning


@emulated_only
def test_the_loader_clears_tagged_memory(machine, arm_build):
    """On this processor, its memset uses `dc zva`."""
    library = arm_build(
        "__thread char big[40960]; int run(void) { return big[99]; }", "-shared", "-fPIC"
    )
    report = machine.but(cpu="neoverse-n2").report(arm_build(CROWDED), library, engine="mte")
    assert (report["status"], report["warnings"]) == (0, []), report["text"]


@pytest.mark.parametrize("flags", [("-O0",), ("-O2", "-mbranch-protection=standard")])
def test_a_malloc_of_the_programs_own(flags, machine, arm_build, engine):
    inlining = "-DINLINING=__attribute__((noinline))"
    program = arm_build(OWN_MALLOC, "-w", "-fno-builtin", inlining, "-DEXTRA=", *flags)
    clean = machine.report(program, engine=engine)
    assert (clean["status"], clean["stdout"]) == (0, machine.unchecked(program).stdout)
    (error,) = machine.report(program, "too long", engine="inline")["errors"]
    assert (error["kind"], error["block"]["allocated"][0]["function"]) == ("ABW", "main")


def test_client_requests(machine, arm_build):
    source = PROGRAMS / "aarch64/client_requests.c"
    report = machine.report(arm_build(source, "-O2"))
    assert (report["exit"]["code"], report["warnings"]) == (0, []), report["text"]
    assert [error.partition(" ")[2] for error in found(report, source)] == ["marked"]


@pytest.mark.parametrize("cpu", ["cortex-a72", "neoverse-n1", "a64fx", "max"])
def test_each_string_function_reports_an_overflow_once(cpu, machine, arm_build):
    source = PROGRAMS / "aarch64/string_functions.c"
    report = machine.but(cpu=cpu).report(arm_build(source, "-w", "-fno-builtin"))
    assert [error[4:] for error in found(report, source)] == re.findall(
        "; +// (.*)", source.read_text()
    )
    assert report["exit"]["code"] == 0
