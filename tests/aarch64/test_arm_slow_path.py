"""The slow path: its decoder agrees with the processor, and signals may interrupt it anywhere."""

import os

import pytest
from support.arm import emulated_only
from support.markers import CASES
from support.paths import PROGRAMS, ROOT

from adidbg.abi import header

RUNTIME = ROOT / "runtime"
COUNT = 8000


@pytest.fixture(scope="module")
def program(arm_build, tmp_path_factory):
    include = tmp_path_factory.mktemp("abi")
    (include / "abi.h").write_text(header.text("aarch64"))
    flags = "-O2", "-D_GNU_SOURCE", "-march=armv8.2-a+sve", f"-I{include}", f"-I{RUNTIME}"
    decoder = RUNTIME / "arch/aarch64/accesses.c"
    return arm_build(PROGRAMS / "aarch64/random_accesses.c", decoder, *flags)


@emulated_only  # a processor may do as it likes with some of the random encodings
@pytest.mark.parametrize("vector_bytes", [16, 48, 256])
def test_decoder_agrees_with_the_faults(program, machine, vector_bytes):
    machine = machine.but(cpu=f"max,sve-default-vector-length={vector_bytes}")
    assert machine.unchecked(program, str(COUNT)).stdout == f"{COUNT} compared\n"


def test_a_signal_at_any_instruction_of_a_check_goes_unnoticed(arm_build, machine):
    program = arm_build(PROGRAMS / "aarch64/interrupted_checks.c", "-O1", f"-I{CASES}")
    # qemu otherwise delivers signals only after a branch.
    report = machine.report(program, env=os.environ | {"QEMU_ONE_INSN_PER_TB": "1"})
    assert (report["status"], report["stdout"]) == (0, "done\n"), report["text"]
