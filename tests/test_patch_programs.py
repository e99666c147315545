"""Patched programs behave as they did, in every variant, and their accesses are checked."""

import json
import sys
from itertools import groupby
from pathlib import Path

import pytest
from support.programs import run

from adidbg.patch.variant import Checks, Variant, fast_pext

PROGRAMS = Path(__file__).parent / "programs" / "patch"
VARIANTS = [
    Variant(linked, pext, Checks.ALL)
    for linked in (True, False)
    for pext in (True, False)
    if fast_pext() or not pext
]
every_variant = pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: variant.name)

# The command line chooses a variant by the processor, and by whether there is a debugger.
RUN_AS_VARIANT = """
import sys
from adidbg.cli.main import main
from adidbg.drivers.session import Tuning
from adidbg.patch.variant import Checks, Variant
Tuning.variant = lambda *_, **__: Variant({0.linked}, {0.pext}, Checks.{0.checks.name})
sys.exit(main())
"""


def run_patched(variant, *argv, options=()):
    script = RUN_AS_VARIANT.format(variant)
    if variant.pext != fast_pext():  # no other test shares these patches, which take seconds
        options = (*options, "--skip-module", "lib[sm]*" if variant.linked else "lib*")
    return run([sys.executable, "-c", script, "run", "-q", *options, "--", *argv])


def assert_same_as_native(variant, *argv):
    native, patched = run(argv, check=True), run_patched(variant, *argv)
    assert (patched.returncode, patched.stdout) == (0, native.stdout), patched.stderr


@pytest.fixture(scope="module")
def shapes(build):
    return build(PROGRAMS / "shapes.c", PROGRAMS / "shapes.S", "-O1", "-g0")


@every_variant
def test_assembly_keeps_its_results(shapes, variant):
    assert_same_as_native(variant, shapes)


@every_variant
def test_assembly_is_checked_and_survives_the_slow_path(shapes, variant, tmp_path):
    report = tmp_path / "report.json"
    patched = run_patched(variant, shapes, "freed", options=("--json", report))
    assert patched.stdout == run([shapes]).stdout
    errors = json.dumps(json.loads(report.read_text())["errors"])
    names = {line.split()[0] for line in patched.stdout.splitlines()}
    missed = {name for name in names - {"private_convention"} if f'"{name}"' not in errors}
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
    if variant.linked:  # dead registers may hold anything
        native, patched = (
            [place for place, _ in groupby(line.partition(":")[0] for line in lines)]
            for lines in (native, patched)
        )
    assert patched == native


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
    for variant in VARIANTS:
        if variant.pext == fast_pext() or "-O3" in flags:
            assert_same_as_native(variant, program)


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
