"""Patched programs behave as they did, in every variant, and their accesses are checked."""

import errno
import json
from itertools import groupby

import pytest
from support.programs import run
from support.random_functions import assembly
from support.variants import PROGRAMS, is_usual, run_patched

from adidbg.patch.variant import Checks, Variant, has_bmi2

VARIANTS = [
    Variant(function_copies, gs, Checks.ALL)
    for function_copies, gs in ((True, True), (True, False), (False, False))
    if has_bmi2() or not gs
]
POISONED = Variant(True, has_bmi2(), Checks.ALL, poisoned=True)
WITH_MARKS = Variant(True, has_bmi2(), Checks.ALL, marks=True)
CALLERS_ONLY = {"private_convention", "indirect_convention"}  # their callees make the accesses
every_variant = pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: variant.name)


def assert_same_as_native(variant, *argv):
    native, patched = run(argv, check=True), run_patched(variant, *argv)
    assert (patched.returncode, patched.stdout) == (0, native.stdout), patched.stderr


@pytest.fixture(scope="module")
def shapes(build):
    return build(PROGRAMS / "shapes.c", PROGRAMS / "shapes.S", "-O1", "-g0")


@pytest.mark.parametrize(
    "variant", [*VARIANTS, POISONED, WITH_MARKS], ids=lambda variant: variant.name
)
def test_assembly_keeps_its_results(shapes, variant):
    assert_same_as_native(variant, shapes)


@pytest.mark.parametrize("options", [(), ("--no-gs",), ("--uninit",)], ids=str)
def test_random_functions_keep_their_results(adidbg, build, options, tmp_path):
    source = tmp_path / "functions.s"
    source.write_text(assembly(seed=1, count=200))
    program = build(PROGRAMS / "calls_functions.c", source, "-O1")
    result = adidbg("run", *options, "--skip-module", "lib*", program)
    assert (result.returncode, result.stdout) == (0, run([program]).stdout), result.stderr


@every_variant
def test_assembly_is_checked_and_survives_the_slow_path(shapes, variant, tmp_path):
    report = tmp_path / "report.json"
    patched = run_patched(variant, shapes, "freed", options=("--json", report))
    assert patched.stdout == run([shapes]).stdout
    errors = json.dumps(json.loads(report.read_text())["errors"])
    names = {line.split()[0] for line in patched.stdout.splitlines()}
    missed = {name for name in names - CALLERS_ONLY if f'"{name}"' not in errors}
    assert missed == {"table_in_text", "computed_jump"}


@every_variant
def test_a_field_is_judged_by_its_own_address_wherever_its_base_is(build, variant, tmp_path):
    report = tmp_path / "report.json"
    patched = run_patched(variant, build(PROGRAMS / "fields.c", "-O1"), options=("--json", report))
    assert json.loads(report.read_text())["summary"]["total"] == int(patched.stdout) > 0


@every_variant
def test_a_signal_at_any_instruction_shows_the_programs_own_state(shapes, variant):
    native = run([shapes, "trace"], check=True).stdout.splitlines()
    patched = run_patched(variant, shapes, "trace").stdout.splitlines()
    if variant.function_copies:  # dead registers may hold anything
        native, patched = (
            [place for place, _ in groupby(line.partition(":")[0] for line in lines)]
            for lines in (native, patched)
        )
    assert patched == native


def test_poison_reaches_dead_registers_and_nothing_else(build):
    program = build(PROGRAMS / "poison.c", "-O1")
    assert run([program], check=True).stdout == "dead kept, live kept\n"
    assert run_patched(POISONED, program).stdout == "dead changed, live kept\n"


def test_a_handler_may_skip_an_access_or_go_on_at_a_label(build):
    assert_same_as_native(POISONED, build(PROGRAMS / "faults.c", "-O1"))


FLAGS = [
    "-O0",
    "-Os -fno-pie -no-pie",
    "-O2 -fcf-protection -fno-plt",
    "-O3 -march=native",
    "-O1 -fPIC -mcmodel=large",
]
BUILDS = [(compiler, flags) for compiler in ("g++", "clang++") for flags in FLAGS]


@pytest.mark.parametrize(("compiler", "flags"), BUILDS)
def test_compiled_code_keeps_its_results(build, compiler, flags):
    program = build(PROGRAMS / "compiled.cpp", "-std=c++17", *flags.split(), compiler=compiler)
    for variant in *VARIANTS, POISONED:
        if is_usual(variant) or "-O3" in flags:
            assert_same_as_native(variant, program)


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_a_label_that_is_an_offset_from_the_got_is_an_anchor(build, level, adidbg):
    program = build(PROGRAMS / "got_labels.c", level, "-mcmodel=large", "-fPIC", compiler="clang")
    assert_same_as_native(POISONED, program)
    assert "checked only in part" not in adidbg("run", program).stderr


def test_a_landing_pad_in_another_part_of_a_function(build):
    source = """
    #include <cstdio>
    struct Guard { long *p; ~Guard() { p[1] += p[0]; } };
    __attribute__((noinline)) void fail(long *p) { if (p[0]) throw 1; }
    __attribute__((noinline)) void work(long *p) { Guard g{p}; fail(p); if (p[2]) fail(p + 1); }
    int main()
    {
        long *p = new long[3]{4, 5, 6};
        try { work(p); } catch (int) { printf("%ld\\n", p[1]); }
    }
    """
    program = build(source, "-O2", "-fbasic-block-sections=all", suffix=".cpp", compiler="clang++")
    assert_same_as_native(VARIANTS[0], program)


def test_a_shadow_stack_is_refused_only_if_the_system_grants_it(build, adidbg):
    program = build(PROGRAMS / "shadow_stack.c")
    denied, granted = (adidbg("run", program, str(answer)) for answer in (errno.EOPNOTSUPP, 0))
    assert (denied.returncode, denied.stdout) == (0, f"{errno.EOPNOTSUPP}\n")
    assert (granted.returncode, granted.stdout) == (125, "")
    assert "shadow stack" in granted.stderr
