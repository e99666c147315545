"""Patching functions as they are first entered breaks no program, and hides no lack of checks."""

import json
import os
import re
import resource
import shutil
import signal
import time

import pytest
from support.debuggers import line_of
from support.lazy import BALLAST, SOURCES, PausedRun, coverage_of, lazy_patch_of, unseen_copy
from support.programs import TIMEOUT_SECONDS, run

from adidbg.abi.patch import ROW_LINEAR
from adidbg.outcome import Coverage, ModuleCoverage
from adidbg.patch.file import PatchFile
from adidbg.patch.lazy.log import LazyLog
from adidbg.patch.stubs import NONE_SAVED
from adidbg.report.coverage import coverage_warnings

FIRST_CALLS = SOURCES / "first_calls.c"
NOT_PERMITTED = 77
GOES_ON_UNCHECKED = "so this process goes on unchecked"


@pytest.fixture(scope="module")
def built(build):
    """At -O0 functions are not aligned."""
    return build(FIRST_CALLS, *BALLAST, "-O0", "-pthread", "-Wl,-z,now")


@pytest.fixture
def program(built, tmp_path):
    return unseen_copy(built, tmp_path)


@pytest.fixture
def checked(adidbg, tmp_path):
    """The report of a program that must run to its end."""

    def checked(*arguments, **options):
        result = adidbg("run", "--json", tmp_path / "report.json", *arguments, **options)
        report = json.loads((tmp_path / "report.json").read_text())
        if report["exit"]["code"] == NOT_PERMITTED:
            pytest.skip("the system does not permit it")
        assert report["exit"] == {"code": 0, "signal": None}, result.stdout + result.stderr
        return report | {"text": result.stderr, "stdout": result.stdout}

    return checked


def places(report):
    return [(error["kind"], error["stack"][0]["line"]) for error in report["errors"]]


def assert_only_the_error(report):
    assert places(report) == [("FMR", line_of(FIRST_CALLS.read_text(), "the error"))]
    assert report["warnings"] == []


def test_an_error_in_a_first_call_is_found_cold_and_warm(program, checked):
    cold = checked(program, "calls", "error")
    size = lazy_patch_of(program).stat().st_size
    warm = checked(program, "calls", "error")
    assert lazy_patch_of(program).stat().st_size == size
    for report in cold, warm:
        assert_only_the_error(report)
        stack = [frame["function"] for frame in report["errors"][0]["stack"]]
        assert stack[:3] == ["read_freed", "make_error", "main"]


def test_an_error_is_found_in_a_function_that_earlier_runs_never_entered(program, checked):
    assert checked(program, "calls")["errors"] == []
    assert_only_the_error(checked(program, "calls", "error"))


def test_coverage_tells_what_never_ran(program, checked, adidbg):
    report = checked(program)
    few, many = coverage_of(program, report), coverage_of(program, checked(program, "threads"))
    assert few["estimated"] and few["sites"] == few["checked"]
    assert few["checked"] > few["never_ran"] > many["never_ran"] > 0
    counts = f"{few['sites']:,} access sites checked in your code ({few['never_ran']:,} never ran"
    assert f"100% of about {counts}, 0 ran unchecked)" in report["text"]

    assert adidbg("prepare", program).returncode == 0
    whole = checked(program)
    assert not coverage_of(program, whole)["estimated"]
    assert coverage_of(program, whole)["never_ran"] == 0 and "never ran" not in whole["text"]


@pytest.mark.parametrize(("note", "warnings"), [(None, 1), ("some has no unwind tables", 0)])
def test_a_system_library_is_warned_of_for_what_is_known_to_have_run(note, warnings):
    module = ModuleCoverage("/usr/lib/libz.so.1", 10000, 9900, "patched", True, note, 9890)
    assert len(list(coverage_warnings(Coverage(1, 1, (module,), "inline")))) == warnings


@pytest.mark.parametrize(
    "steps",
    [
        "threads",
        "timers threads",
        "descriptors threads",
        "chroot threads",
        "forks",
        "timers forks",
        "filter calls",
        "user calls",
        "descriptors exec calls",
        "unlink calls",
        "small-stack 896",
    ],
)
def test_functions_are_patched_in_hard_conditions(program, checked, steps):
    report = checked(program, *steps.split(), "error")
    assert report["stdout"] == "done\n"
    assert [error["kind"] for error in report["errors"]] == ["FMR"]
    coverage = coverage_of(program, report)
    assert coverage["never_ran"] and coverage["checked"] == coverage["sites"], report["text"]
    assert "kept running" not in report["text"]


@pytest.mark.parametrize("step", ["mdwe", "data-limit", "trapped-fork"])
def test_all_is_patched_before_that_becomes_impossible(program, checked, step):
    report = checked(program, step, "calls", "error")
    assert_only_the_error(report)
    assert coverage_of(program, report)["never_ran"] == 0


@pytest.mark.parametrize("step", ["remap", "discard"])
def test_code_keeps_its_checks_when_its_pages_are_replaced(program, checked, adidbg, step):
    lazy = checked(program, step, "calls")
    assert adidbg("prepare", program).returncode == 0
    for report in lazy, checked(program, step, "calls"):
        (error,) = report["errors"]
        assert (error["kind"], error["stack"][0]["function"]) == ("ABR", "read_late")
        assert report["warnings"] == []


def test_code_that_the_program_may_have_written_is_discarded_with_a_warning(program, checked):
    assert "lost some checks" in checked(program, "writable", "discard")["text"]


def test_a_function_that_has_not_run_may_be_copied_and_run_elsewhere(program, checked):
    assert_only_the_error(checked(program, "copy", "error"))


def test_patches_take_nothing_from_a_limit_on_addresses(program, build, checked):
    size = 24  # MiB of code, in one function that is never decoded
    fill = f".cfi_startproc; .fill {size} << 20, 1, 0xc3; .cfi_endproc"
    large = build(f'__asm__(".text; {fill}");', "-shared", "-fPIC")

    def free_after(*steps):
        report = checked(program, *steps, "free-addresses", "error")
        assert_only_the_error(report)
        return int(report["stdout"].split()[0])

    alone = free_after("address-limit")
    assert 400 < alone < 512 + 2048
    assert free_after("open", large, "address-limit") >= alone - size - 32
    assert free_after("address-limit", "open", large) >= alone - size - 32


def test_a_warm_run_may_confine_itself_before_anything_is_asked(program, checked):
    checked(program)
    steps = "descriptors", "chroot", "user", "filter"
    assert_only_the_error(checked(program, *steps, "calls", "error"))


def test_a_warm_run_may_remove_its_file_at_once(program, checked):
    checked(program)
    report = checked(program, "unlink", "calls", "error")
    assert [error["kind"] for error in report["errors"]] == ["FMR"]


def test_a_library_is_loaded_again_and_again(program, build, checked):
    plugin = build(SOURCES / "plugin.c", *BALLAST, "-O1", "-shared", "-fPIC")
    report = checked(program, "plugin", plugin)
    (error,) = report["errors"]
    assert (error["kind"], error["stack"][0]["function"]) == ("ABR", "function_0x65")
    assert coverage_of(plugin, report)["never_ran"] and report["warnings"] == []


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("g++", "-O2"),
        ("g++", "-O2 -fno-pie -no-pie"),
        ("clang++", "-O2 -fbasic-block-sections=all"),
    ],
)
def test_landing_pads_cold_parts_and_cases_are_checked(build, checked, compiler, flags):
    source = SOURCES / "exceptions.cpp"
    flags = "-std=c++17", "-pthread", *flags.split()
    program = build(source, *BALLAST, *flags, compiler=compiler)
    report = checked(program)
    assert report["stdout"] == run([program], check=True).stdout
    assert places(report) == [("ABR", line_of(source.read_text(), "the error"))]
    assert coverage_of(program, report)["never_ran"] and report["warnings"] == []


@pytest.fixture(scope="module")
def side_entries(build):
    return build(SOURCES / "side_entries.c", SOURCES / "side_entries.S", *BALLAST)


@pytest.mark.parametrize(("order", "is_late"), [("1032", False), ("010", True), ("232", True)])
def test_a_way_into_a_function_that_is_found_late_takes_its_checks_back(
    side_entries, checked, tmp_path, order, is_late
):
    program = unseen_copy(side_entries, tmp_path)
    for report in checked(program, order), checked(program, order):
        assert report["stdout"] == run([program, order], check=True).stdout
        assert ("enter or read the middle" in report["text"]) == is_late
        coverage = coverage_of(program, report)
        assert coverage["checked"] < coverage["sites"]


def test_a_part_that_only_a_table_leads_to_keeps_its_functions_red_zone(side_entries, checked):
    assert checked(side_entries, "4")["stdout"] == "1003\n"


def test_a_function_patched_before_its_callers_spills_into_the_red_zone(build, checked):
    """Its table of labels puts it in the first increment."""
    source = """
        #include <stdlib.h>
        __attribute__((noipa)) static long interpret(long *p) {
            static void *const labels[] = {&&first, &&second};
            goto *labels[*p];
        first:
            *p = rand() % 2;
            goto *labels[p[1] + 1];
        second:
            return random() % 2 + p[2];
        }
        int main(void) { return interpret(calloc(3, 8)) > 1; }
    """
    program = build(source, *BALLAST, "-O2")
    checked(program)
    found = re.search(r"(\w+) (\w+) t interpret", run(["nm", "-S", program]).stdout)
    start, size = int(found[1], 16), int(found[2], 16)
    with lazy_patch_of(program).open("rb") as file:
        increment = LazyLog(file.fileno()).state.increments[start]
    rows = [row for row in PatchFile(increment).rows if 0 <= row.original - start < size]
    assert any(row.saved != NONE_SAVED for row in rows)
    assert not any(row.shift & ~ROW_LINEAR for row in rows)


def test_leaks_are_found(program, checked):
    report = checked("--leaks", program, "leak", "calls")
    assert [leak["bytes"] for leak in report["leaks"]] == [24]


@pytest.mark.parametrize("is_warm", [False, True], ids=["cold", "warm"])
def test_the_program_outlives_a_killed_adidbg(program, checked, tmp_path, is_warm):
    if is_warm:
        checked(program, "calls", "pause", input="\n")
    with PausedRun(tmp_path, program, "calls", "pause", "timers", "threads") as paused:
        time.sleep(0.5 * is_warm)  # a death in its first moments is noticed only after a long wait
        paused.process.kill()
        output, errors = paused.finish()
    assert output == "done\n" and errors.count(GOES_ON_UNCHECKED) == 1


def test_a_worker_that_is_killed_during_a_request_fails_the_run(program, tmp_path):
    with PausedRun(tmp_path, program, "calls", "pause", "calls", "threads") as paused:
        os.kill(paused.worker, signal.SIGSTOP)
        paused.resume()
        paused.await_request()
        os.kill(paused.worker, signal.SIGKILL)
        output, errors = paused.finish()
    assert output == "done\n" and paused.process.returncode == 125
    assert "the patcher was killed" in errors and "SUMMARY" not in errors


@pytest.mark.parametrize("steps", ["pause threads", "pause descriptors threads"])
def test_a_daemon_outlives_adidbg(program, tmp_path, steps):
    with PausedRun(tmp_path, program, "calls", "daemon", *steps.split()) as paused:
        assert paused.process.wait(TIMEOUT_SECONDS) == 0
        output, errors = paused.finish()
    assert output == "done\n" and "outlived the program" in errors and GOES_ON_UNCHECKED in errors


def test_a_daemon_gets_no_warning_into_a_file_of_its_own(program, tmp_path):
    own = tmp_path / "own"
    with PausedRun(tmp_path, program, "daemon", "file-for-stderr", own, "pause", "calls") as paused:
        paused.process.wait(TIMEOUT_SECONDS)
        assert paused.finish()[0] == "done\n"
    assert own.read_text() == ""


def test_a_daemon_survives_a_stderr_that_nobody_reads(program, tmp_path):
    reader, writer = os.pipe()
    with PausedRun(tmp_path, program, "daemon", "pause", "calls", stderr=writer) as paused:
        paused.process.wait(TIMEOUT_SECONDS)
        os.close(reader)
        os.close(writer)
        assert paused.finish()[0] == "done\n"


@pytest.mark.parametrize("is_warm", [False, True], ids=["cold", "warm"])
def test_the_file_and_its_patch_may_go_in_mid_run(program, checked, tmp_path, is_warm):
    if is_warm:
        checked(program, "pause", input="\n")
    with PausedRun(tmp_path, program, "pause", "calls", "error") as paused:
        time.sleep(0.5 * is_warm)  # for adidbg to hear which patch is in use
        lazy_patch_of(program).unlink()
        os.replace(shutil.copy("/bin/true", tmp_path), program)
        assert paused.finish()[0] == "done\n"
    assert [error["kind"] for error in paused.report()["errors"]] == ["FMR"]


def test_runs_extend_one_patch_at_the_same_time(program, checked, tmp_path):
    steps = ["pause", "threads", "error"], ["pause", "forks", "error"]
    with (
        PausedRun(tmp_path, program, *steps[0]) as first,
        PausedRun(tmp_path, program, *steps[1]) as second,
    ):
        first.resume()
        assert second.finish()[0] == first.finish()[0] == "done\n"
    for report in first.report(), second.report(), checked(program, "threads", "error"):
        assert_only_the_error(report)


def test_a_process_that_gets_the_new_patch_of_another_run_says_so(program, checked, tmp_path):
    with PausedRun(tmp_path, program, "pause", "exec", "calls", "error") as paused:
        lazy_patch_of(program).unlink()
        checked(program, "small-stack", "4096")
        output, errors = paused.finish()
    assert output == "done\n" and paused.process.returncode == 125
    assert "none of your code was checked" in errors


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]


def with_end(data, end):
    at = int.from_bytes(data[16:24], "little")
    return data[:at] + end.to_bytes(8, "little") + data[at + 8 :]


DAMAGE = {
    "empty": lambda data: b"",
    "cut in the patch": lambda data: data[:5000],
    "cut in an increment": lambda data: data[:-40],
    "changed in the patch": lambda data: flipped(data, 300),
    "changed in an increment": lambda data: flipped(data, len(data) - 100),
    "no end": lambda data: with_end(data, 0),
    "half an increment after the end": lambda data: data + data[-100:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_patch_is_not_used(program, checked, damage):
    checked(program, "calls")
    patch = lazy_patch_of(program)
    patch.write_bytes(DAMAGE[damage](patch.read_bytes()))
    assert_only_the_error(checked(program, "calls", "calls", "error"))


def test_a_patch_that_cannot_grow_fails_the_run_and_not_the_program(program, checked, tmp_path):
    with PausedRun(tmp_path, program, "calls", "pause", "threads") as paused:
        room = lazy_patch_of(program).stat().st_size + 3000
        resource.prlimit(paused.worker, resource.RLIMIT_FSIZE, (room, room))
        output, errors = paused.finish()
    assert output == "done\n" and paused.process.returncode == 125
    assert re.search("none of your code was checked: .* File too large", errors)
    assert_only_the_error(checked(program, "threads", "error"))


def test_attach_is_refused(program, adidbg, tmp_path):
    with PausedRun(tmp_path, program, "pause", "calls", "error") as paused:
        refusal = adidbg("attach", str(paused.program), cwd=tmp_path)
        paused.finish()
    assert refusal.returncode == 125 and "Traceback" not in refusal.stderr
    assert_only_the_error(paused.report())
