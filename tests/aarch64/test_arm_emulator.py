"""`adidbg run --emulator`: what the program is given, what is refused, and what goes unchecked."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from support.arm import CROSS_SYSROOT, OLDEST_CPU, emulated_only
from support.paths import ROOT
from support.programs import run

pytestmark = emulated_only

STALE = ROOT / "examples/stale.c"
ECHO = """
#include <stdio.h>
#include <stdlib.h>
int main(int count, char **words) {
    while (*words) puts(*words++);
    printf("%s %c\\n", getenv("GREETING"), getchar());
    return 7;
}
"""
EXECUTES = """
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
int main(int count, char **words) {
    free(malloc(1));
    execv(words[1], words + 1);
    perror("execv");
    return 9;
}
"""


def assert_refused(result, words, status=125):
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    (line,) = result.stderr.splitlines()
    assert words in line and "; " in line


def kinds(report):
    return [error["kind"] for error in report["errors"]]


def test_arguments_streams_environment_and_status_are_the_programs(machine, arm_build):
    command = arm_build(ECHO), "-L", "a, b", ""
    given = {"input": "x", "env": os.environ | {"GREETING": "hello, there"}}
    report = machine.report(*command, **given)
    assert (report["status"], report["stdout"]) == (7, machine.unchecked(*command, **given).stdout)
    assert (report["warnings"], report["command"]) == ([], list(map(str, command)))
    modules = report["coverage"]["modules"]
    assert {Path(module["path"]).name for module in modules} >= {"program", "libc.so.6"}


@pytest.mark.parametrize("way", ["option", "variable", "in the command"])
def test_the_ways_to_name_a_sysroot(way, adidbg, machine, arm_build, tmp_path):
    sysroot = tmp_path / "my root"
    shutil.copytree(CROSS_SYSROOT / "lib", sysroot / "lib", ignore=shutil.ignore_patterns("*.a"))
    qemu = machine.emulator[0]
    options, variables = {
        "option": (["--emulator", qemu, "--sysroot", sysroot], {}),
        "variable": (["--emulator", qemu], {"QEMU_LD_PREFIX": str(sysroot)}),
        "in the command": (["--emulator", f"'{qemu}' -L '{sysroot}'"], {}),
    }[way]
    result = adidbg("run", *options, arm_build(STALE), env=os.environ | variables)
    assert result.returncode == 66 and "first_guest->credit = 500" in result.stderr, result.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--uninit"], "--uninit does not work on AArch64"),
        (["--engine", "guard"], "--engine guard does not work on AArch64"),
        (["--engine", "step"], "--engine step does not work on AArch64"),
        (["--engine", "watch"], "--engine watch does not work on AArch64"),
        (["--on-error", "gdb"], "--on-error gdb does not work with --emulator"),
        (["--dump", "a.core"], "--dump does not work with --emulator"),
        (["--emulator", "no-such-qemu"], "apt install qemu-user"),
        (["--emulator", "'qemu"], "quote it"),
        (["--emulator", ""], "is empty"),
        (["--sysroot", "missing"], "is not a directory"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_options_that_are_refused(options, words, machine, arm_build):
    assert_refused(machine.checked(*options, arm_build(ECHO)), words)


def test_programs_that_are_refused(adidbg, machine, arm_build, tmp_path):
    script = tmp_path / "script"
    script.write_text("#!/bin/sh\n")
    script.chmod(0o755)
    program = arm_build(ECHO)
    assert_refused(adidbg("run", program), "--emulator qemu-aarch64")
    assert_refused(adidbg("lldb", *machine.options[:2], "--", program), "only with `adidbg run`")
    assert_refused(adidbg("run", "--engine", "mte", "true"), "x86-64, which has no memory tags")
    assert_refused(machine.checked("/bin/true"), "is an x86-64 program")
    assert_refused(machine.checked(script), "runs no scripts", 126)
    assert_refused(machine.checked(arm_build(ECHO, "-static")), "static programs cannot be checked")
    if not os.path.exists("/lib/ld-linux-aarch64.so.1"):
        assert_refused(machine.but(sysroot=tmp_path).checked(program), "needs the loader", 127)


def test_without_the_runtime_it_says_how_to_get_one(machine, arm_build, tmp_path):
    unwanted = shutil.ignore_patterns("libadidbg-*", "patcher-*")
    shutil.copytree(ROOT / "adidbg", tmp_path / "adidbg", ignore=unwanted)
    command = sys.executable, "-m", "adidbg", "run", *machine.options, arm_build(ECHO)
    assert_refused(run(command, cwd=tmp_path), "apt install gcc-aarch64-linux-gnu")


def test_a_processor_without_mte_fails_the_run(machine, arm_build):
    report = machine.but(cpu=OLDEST_CPU).report(arm_build(STALE), engine="mte")
    assert report["status"] == 125 and "memory tags" in report["failure"]


def test_an_emulator_that_runs_nothing_fails_the_run(machine, arm_build):
    report = machine.report("--emulator", "true", arm_build(STALE))
    assert report["status"] == 125 and "emulator" in report["failure"]


def test_a_program_of_the_hosts_runs_undisturbed_and_is_said_to_be_unchecked(machine, arm_build):
    report = machine.report(arm_build(EXECUTES), "/bin/sh", "-c", "/bin/echo hello")
    assert (report["status"], report["stdout"]) == (0, "hello\n")
    (warning,) = report["warnings"]
    assert "/bin/sh ran unchecked: it ran outside the emulator" in warning
    assert "ld.so" not in report["text"]


def test_an_arm_program_that_is_executed_is_checked_or_said_not_to_be(machine, arm_build):
    """Only where binfmt_misc knows qemu can it be executed at all."""
    environment = os.environ | {"QEMU_LD_PREFIX": str(CROSS_SYSROOT)}
    command = arm_build(EXECUTES), arm_build(STALE)
    report = machine.report(*command, env=environment)
    if machine.unchecked(*command, env=environment).returncode == 9:
        assert report["status"] == 9 and "binfmt_misc" in report["warnings"][0]
    else:
        assert kinds(report) == ["FMW"]


def test_a_large_thread_local_block_needs_no_exec(machine, arm_build):
    source = "__thread char big[9000]; char *get(void) { return big; }"
    library = arm_build(source, "-shared", "-fPIC", "-ftls-model=initial-exec")
    program = arm_build(STALE, "-Wl,--no-as-needed", library)
    assert kinds(machine.report(program)) == ["FMW"]


def test_an_emulator_that_moves_addresses_is_not_searched_for_leaks(machine, arm_build):
    environment = os.environ | {"QEMU_GUEST_BASE": "0x10000000000"}
    report = machine.report("--leaks", arm_build(STALE), env=environment)
    assert (kinds(report), report["leaks"]) == (["FMW"], None)
    assert "-B" in report["warnings"][0]


def test_a_crash_ends_the_program_and_not_the_emulator(arm_build, machine, engine):
    program = arm_build(
        "#include <stdlib.h>\nint main() { free(malloc(1)); *(volatile int *)8 = 1; }"
    )
    report = machine.report(program, engine=engine)
    assert "CRASH: SIGSEGV at address 0x8" in report["text"]
    assert "uncaught target signal 11" in report["text"]
    assert "QEMU internal" not in report["text"]
