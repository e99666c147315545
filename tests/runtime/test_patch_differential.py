"""A slice of `make soak`: programs keep their results when all that seems dead is poisoned."""

import sys

from support.paths import ROOT
from support.programs import run

SOAK = ROOT / "benchmarks" / "soak_patcher.py"
SEEDS = 6


def test_generated_programs_and_calling_conventions_keep_their_results():
    result = run([sys.executable, SOAK, f"--seeds={SEEDS}", "--workload-builds=0"], timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    totals = dict(line.split(": ") for line in result.stdout.splitlines())
    assert int(totals["builds of conventions.c"]) > SEEDS / 2
    assert int(totals["of them that accessed the heap"]) > SEEDS / 4
    assert min(int(totals[f"runs patched {way}"]) for way in ("lazily", "whole")) > SEEDS / 2
