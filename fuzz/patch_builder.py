"""The whole patcher, on damaged code as well as damaged tables."""

import contextlib

from harness import compiled, damaged, fuzz, instrumented, sections

with instrumented("adidbg.patch"):
    from adidbg.errors import BadElf
    from adidbg.patch.build import build_patch
    from adidbg.patch.file import is_sound
    from adidbg.patch.variant import Checks, Variant

SAMPLES = [compiled("-O2", "-g"), compiled("-Os", "-g", "-fno-pie", "-no-pie")]
AREAS = [
    [range(800), *sections(each, ".eh_frame", ".gcc_", ".rodata", ".dynamic", ".debug_line")]
    + 4 * sections(each, ".text")
    for each in SAMPLES
]


def test(data: bytes) -> None:
    which = len(data) % 2
    variant = Variant(bool(len(data) & 2), bool(len(data) & 4), Checks.ALL)
    with damaged(SAMPLES[which], data, AREAS[which]) as path, contextlib.suppress(BadElf):
        assert is_sound(build_patch(path, variant))


fuzz(test)
