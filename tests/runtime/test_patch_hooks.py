"""A jump that a program writes over a function's entry is honoured, and lost checks are told."""

import json

import pytest
from support.lazy import BALLAST
from support.programs import run
from support.variants import PROGRAMS, run_patched

from adidbg.patch.variant import Checks, Variant, has_bmi2

COPIES = Variant(True, has_bmi2(), Checks.ALL)
TRAMPOLINES = Variant(False, False, Checks.ALL)

whole_and_lazy = pytest.mark.parametrize("ballast", [(), BALLAST], ids=["whole", "lazy"])


def results(program, variant):
    """By the way of hooking: what it printed natively, and what it printed when patched."""
    native, patched = run([program], check=True), run_patched(variant, program)
    assert native.stdout.count("status 0") == 96 and patched.returncode == 0, patched.stderr
    return native.stdout.split("function"), patched.stdout.split("function")


@pytest.mark.parametrize("variant", [COPIES, TRAMPOLINES], ids=lambda variant: variant.name)
@pytest.mark.parametrize("in_library", [False, True], ids=["program", "library"])
@pytest.mark.parametrize("flags", ["-O0", "-O2", "-Os -fcf-protection"])
def test_every_way_of_hooking_gives_native_results(build, flags, in_library, variant):
    hooked = PROGRAMS / "hooked.c"
    if in_library:
        hooked = build(hooked, *flags.split(), "-shared", "-fPIC")
    program = build(PROGRAMS / "hooks.c", hooked, *flags.split(), "-pthread")
    native, patched = results(program, variant)
    differing = [
        way.splitlines()[0] for way, other in zip(native, patched, strict=True) if way != other
    ]
    # docs/patching.md gives this limit: the prologue is copied with a jump that had to stay.
    copied = [f" 3, 14 bytes, writer {writer}, saved first 0" for writer in (0, 1)]
    assert differing == ([] if variant.function_copies else copied)


@pytest.mark.parametrize("in_library", [False, True], ids=["program", "library"])
@pytest.mark.parametrize("flags", ["-O0", "-O2", "-Os -fcf-protection"])
def test_every_way_of_hooking_works_on_a_lazy_patch_cold_and_warm(build, flags, in_library):
    hooked = PROGRAMS / "hooked.c"
    if in_library:
        hooked = build(hooked, *BALLAST, *flags.split(), "-shared", "-fPIC")
    program = build(PROGRAMS / "hooks.c", hooked, *BALLAST, *flags.split(), "-pthread")
    for _ in range(2):
        native, patched = results(program, COPIES)
        assert [way for way in patched if way not in native] == []
        assert len(patched) == len(native)


def test_code_that_is_writable_from_the_start_may_be_hooked(build):
    program = build(PROGRAMS / "writable_code.c", "-O2", "-Wl,--no-warn-rwx-segments")
    assert run_patched(COPIES, program).stdout == run([program], check=True).stdout == "43\n"


@whole_and_lazy
def test_a_mock_gets_the_arguments_that_the_original_ignores(build, ballast):
    program = build(PROGRAMS / "mock_reads_arguments.c", *ballast, "-O2")
    assert run_patched(COPIES, program).stdout == run([program], check=True).stdout == "4321\n"


def test_checks_lost_in_a_system_library_are_told(build, adidbg):
    source = """
    #include <stdlib.h>
    #include <sys/mman.h>
    int main(void) { return mprotect((void *)((long)qsort & -4096), 8192, 7); }
    """
    result = adidbg("run", build(source))
    assert result.returncode == 0
    assert "libc.so.6 was checked only in part: the program made some of" in result.stderr


@whole_and_lazy
def test_lost_checks_are_told_and_the_rest_go_on(build, adidbg, tmp_path, ballast):
    program = build(PROGRAMS / "hook_then_overflow.c", *ballast, "-O2")
    adidbg("run", "--json", tmp_path / "report.json", program)
    report = json.loads((tmp_path / "report.json").read_text())
    # A lazy patch cannot know whose address is taken, so the neighbour too makes way for a hook.
    assert [error["kind"] for error in report["errors"]] == ([] if ballast else ["ABW"])
    (warning,) = (each for each in report["warnings"] if "made some of its code writable" in each)
    assert str(program) in warning
