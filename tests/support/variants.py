"""Runs a program with a chosen variant of the patches."""

import sys

from adidbg.patch.variant import fast_pext
from support.paths import ROOT, TESTS
from support.programs import run

PROGRAMS = TESTS / "programs" / "patch"
AS_VARIANT = ROOT / "benchmarks" / "soak_variant.py"


def run_patched(variant, *argv, options=()):
    if variant.pext != fast_pext():  # no other test shares these patches, which take seconds
        options = (*options, "--skip-module", "lib[sm]*" if variant.function_copies else "lib*")
    return run([sys.executable, AS_VARIANT, variant.name, "run", "-q", *options, "--", *argv])
