"""adi.h, leaks, actions on errors, page sizes, BTI and real programs on AArch64."""

import mmap
import signal

import pytest
from support.arm import emulated_only, fetched
from support.markers import CASES, load_case
from support.paths import PROGRAMS, ROOT
from support.shapes import POOLS, found

from adidbg.paths import include_directory

STALE = ROOT / "examples/stale.c"
INCLUDE = f"-I{include_directory()}"
POOL_ERRORS = ["ABW overflow", "FMR late read", "DFM double free", "BFM interior free"]
ANY_VERSION = ["PMW own version", "PMW outer version", "PMW from the line before"]
ANY_VERSION += ["PMW in a large block"]  # a pointer with no version is never checked
DIRECT = [(16, 1), (24, 1), (48, 1), (72, 1), (88, 1), (120, 1), (300, 3), (504, 1)]
INDIRECT = [(56, 1), (72, 2)]


@pytest.fixture
def pools(arm_build):
    """qemu-user leaves the break of a position-independent program little room to grow."""
    return arm_build(POOLS, INCLUDE, f"-I{CASES}", "-w", "-pthread", "-no-pie")


@pytest.fixture
def leaky(arm_build):
    return arm_build(PROGRAMS / "leaky.c", "-pthread")


def debian_13():
    return fetched("debian.py", "trixie", "gawk", "libstdc++6", "sqlite3", "xz-utils")


def amounts(report, *, direct):
    assert report["leaks"] is not None, report["text"]
    leaks = (leak for leak in report["leaks"] if leak["direct"] == direct)
    return sorted((leak["bytes"], leak["blocks"]) for leak in leaks)


def test_the_demo(machine, arm_build, engine):
    report = machine.report(arm_build(STALE), engine=engine)
    assert (report["status"], report["warnings"]) == (66, []), report["text"]
    assert "the memory now belongs to block" in report["text"]
    assert ("exact only to 16 bytes" in report["text"]) == (engine == "mte")


@pytest.mark.parametrize(
    ("scene", "errors"),
    [
        ("in_static", POOL_ERRORS),
        ("in_mapping", POOL_ERRORS),
        ("in_small_block", POOL_ERRORS),
        ("in_large_block", POOL_ERRORS),
        ("in_break", POOL_ERRORS),
        ("ends_with_outer", ["FMW outlived"]),
        ("nested", ["ABW inner overflow"]),
        ("reset_without_free", ["FMW superseded"]),
        ("solaris", ["ABW other version"]),
        ("mapping_calls", ["FMW unmapped"]),
        ("threads", []),
        ("protected_any_version", ANY_VERSION),
        ("protected", ["PMW protected write", "PMW second culprit", "PMW protected buffer"]),
    ],
)
def test_adi_h(scene, errors, machine, pools):
    if scene == "mapping_calls" and mmap.PAGESIZE > 4096:
        pytest.skip("it is written for pages of 4 KiB")
    report = machine.report(pools, scene)
    assert (found(report, POOLS), report["warnings"]) == (errors, []), report["text"]
    assert report["exit"]["code"] == 0, report["stdout"]


@pytest.mark.parametrize(
    ("name", "late"), [("pool_freelist", "FMW"), ("pool_arena", "FMR"), ("pool_fixed", "FMR")]
)
def test_the_examples_of_pools(name, late, machine, arm_build):
    source = ROOT / f"examples/{name}.c"
    report = machine.report(arm_build(source, INCLUDE))
    assert found(report, source) == ["ABW overflow", f"{late} use after free"], report["text"]


def test_mte_checks_a_pool_or_says_that_it_does_not(machine, pools):
    report = machine.report(pools, "in_static", engine="mte")
    assert report["exit"]["code"] == 0, report["text"]
    assert found(report, POOLS) == POOL_ERRORS or "--engine inline" in report["warnings"][0]


def test_known_leaks_are_found(machine, leaky, engine):
    report = machine.report("--leaks", leaky, engine=engine)
    assert (amounts(report, direct=True), amounts(report, direct=False)) == (DIRECT, INDIRECT)
    assert (report["status"], report["warnings"]) == (66, [])


def test_a_program_that_exits_among_busy_threads_has_no_leaks(machine, leaky):
    report = machine.report("--leaks", leaky, "clean")
    assert (report["status"], report["leaks"], report["warnings"]) == (0, [], []), report["text"]


def test_a_forked_child_reports_only_its_own_leaks(machine, leaky):
    report = machine.report("--leaks", leaky, "fork")
    assert amounts(report, direct=True) == sorted([*DIRECT, (136, 1)])


def test_on_error_aborts_the_program_at_its_first(machine, arm_build, engine):
    program = arm_build(CASES / "bugs/four_errors.c", "-w", f"-I{CASES}")
    report = machine.report("--on-error", "abort", program, engine=engine)
    assert (len(report["errors"]), report["status"]) == (1, 66), report["text"]
    assert report["exit"]["signal"] == signal.SIGABRT


def test_a_crash_is_reported_with_its_stack(machine, arm_build, engine):
    program = arm_build("#include <stdlib.h>\nint main(void) { return **(int **)calloc(1, 8); }")
    report = machine.report(program, engine=engine)
    assert report["status"] == 128 + signal.SIGSEGV
    assert "main" in report["text"] and "program.c:2" in report["text"]


def test_a_forked_child_has_its_own_heap_and_is_checked(machine, arm_build, engine):
    source = PROGRAMS / "aarch64/processes.c"
    report = machine.report(arm_build(source), engine=engine)
    assert (found(report, source), report["stdout"]) == (["FMR in the child"], "parent\n")


@emulated_only
@pytest.mark.parametrize("page_size", [16384, 65536])
def test_larger_pages(page_size, machine, arm_build, monkeypatch):
    # qemu's -p makes the rest of the loader's last page unusable in system calls. This fills it.
    monkeypatch.setenv("GLIBC_TUNABLES", "x" * page_size)
    machine = machine.but(page_size=page_size)
    size = arm_build("#include <unistd.h>\nint main(void) { return getpagesize() >> 12; }")
    assert machine.checked(size).returncode == page_size >> 12
    for name in "bugs/large_overflow.c", "bugs/plugin_overflow.c", "clean/aligned_allocators.c":
        case = load_case(CASES / name)
        command = case.built(arm_build, "O2")
        expected = machine.unchecked(*command).stdout
        case.judge(machine.checked(*command), machine.report_file, lambda text=expected: text)


def test_branch_targets_are_kept_and_still_enforced(machine, arm_build, engine):
    machine.require("bti", "paca")
    source = PROGRAMS / "aarch64/branch_targets.c"
    # Debian 12's start files would take the BTI property away.
    flags = "-O1", "-mbranch-protection=standard", "-shared", "-fPIC", "-nostartfiles"
    program = arm_build(source, "-w", arm_build(source, "-DLIBRARY", *flags))
    report = machine.report(program, engine=engine)
    assert (found(report, source), report["exit"]["code"]) == (["FMR read"], 0), report["text"]
    assert machine.unchecked(program, "astray").returncode == -signal.SIGILL
    assert machine.report(program, "astray", engine=engine)["exit"]["signal"] == signal.SIGILL


@emulated_only
@pytest.mark.parametrize(
    "command",
    [
        [
            "sqlite3",
            ":memory:",
            "select sum(length(printf('%x', value))) from generate_series(1, 2000)",
        ],
        [
            "gawk",
            "{ for (i = 1; i <= NF; i++) n[$i]++ } END { print length(n) }",
            ROOT / "README.md",
        ],
        ["xz", "-T2", "-1", "--block-size=2000", "-c", ROOT / "README.md"],
    ],
    ids=lambda command: command[0],
)
def test_programs_of_debian_13_whose_libraries_use_bti_and_pac(command, machine, engine):
    root = debian_13()
    machine = machine.but(sysroot=root)
    command = [root / "usr/bin" / command[0], *command[1:]]
    report = machine.report(*command, engine=engine)
    assert (report["status"], report["errors"], report["warnings"]) == (0, [], []), report["text"]
    assert report["stdout"] == machine.unchecked(*command, check=True).stdout


@emulated_only
def test_a_thread_is_cancelled_in_the_slow_path_with_glibc_2_41(machine, arm_build, engine):
    command = load_case(CASES / "clean/cancel_before_call.c").built(arm_build, "O2")
    report = machine.but(sysroot=debian_13()).report(*command, engine=engine)
    assert (report["status"], report["errors"]) == (0, []), report["text"]


@pytest.mark.parametrize(
    "ending", ["abort()", 'execl("/bin/true", "", NULL)', "syscall(SYS_exit, 0)"]
)
def test_padding_is_looked_at_however_a_process_ends(ending, machine, arm_build):
    headers = "stdlib.h", "sys/syscall.h", "unistd.h"
    source = "".join(f"#include <{name}>\n" for name in headers)
    source += f"int main(void) {{ char *block = malloc(10); block[10] = 1; {ending}; }}"
    report = machine.report(arm_build(source, "-w"), engine="mte")
    assert report["status"] == 66 and report["errors"][0]["kind"] == "ABW", report["text"]


def test_a_block_for_userfaultfd_is_warned_of(machine, arm_build):
    source = """
        #include <linux/userfaultfd.h>
        #include <stdlib.h>
        #include <sys/ioctl.h>
        int main(void) {
            struct uffdio_register wanted = {{(long)aligned_alloc(65536, 65536), 65536}};
            ioctl(-1, UFFDIO_REGISTER, &wanted);
        }
    """
    (warning,) = machine.report(arm_build(source))["warnings"]
    assert "userfaultfd" in warning
