"""Runs a program with a chosen variant of the patches."""

import sys

from adidbg.patch.variant import has_bmi2
from support.paths import ROOT, TESTS
from support.programs import run

PROGRAMS = TESTS / "programs" / "patch"
AS_VARIANT = ROOT / "benchmarks" / "soak_variant.py"


def is_usual(variant):
    return variant.gs == (variant.function_copies and has_bmi2())


def run_patched(variant, *argv, options=()):
    options = (*options, *["--uninit"] * variant.marks)
    if not is_usual(variant):  # no other test shares these patches, which take seconds
        options = (*options, "--skip-module", "lib[sm]*" if variant.function_copies else "lib*")
    return run([sys.executable, AS_VARIANT, variant.name, "run", "-q", *options, "--", *argv])
