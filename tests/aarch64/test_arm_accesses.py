"""The runtime's decoder says what the processor touches, for random loads and stores."""

import pytest
from support.arm import emulated_only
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
