"""Functions that only wrap the allocator are found in AArch64 code."""

import re

import pytest
from support.paths import PROGRAMS


@pytest.mark.parametrize("flags", ["-O0", "-O2", "-O2 -g0 -mbranch-protection=standard"])
def test_wrappers_are_found_from_the_code(machine, arm_build, flags):
    source = PROGRAMS / "reports/wrappers.c"
    leaks = machine.report("--leaks", arm_build(source, *flags.split()))["leaks"]
    found = {
        str(leak["bytes"]): next(f["function"] for f in leak["allocated"] if not f["wrapper"])
        for leak in leaks
    }
    assert found == dict(re.findall(r"// (\d+) (\w+)", source.read_text()))
