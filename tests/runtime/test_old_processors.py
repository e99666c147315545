"""What adidbg adds to a process needs no more than the first x86-64 processors had."""

import pytest
from elftools.elf.elffile import ELFFile
from iced_x86 import CpuidFeature, Decoder
from support.paths import PROGRAMS

from adidbg.patch.build import build_patch
from adidbg.patch.file import PatchFile
from adidbg.patch.variant import Checks, Variant
from adidbg.paths import runtime_library

BASELINE = {
    getattr(CpuidFeature, name)
    for name in (
        *("INTEL8086", "INTEL186", "INTEL286", "INTEL386", "INTEL486", "X64", "CMOV", "SYSCALL"),
        *("FPU", "FPU287", "FPU387", "FXSR", "SSE", "SSE2", "PAUSE", "MULTIBYTENOP", "TSC", "CX8"),
        "CPUID",
    )
}
COMPILED = PROGRAMS / "patch" / "compiled.cpp"


def newer_instructions(code):
    # An old processor takes tzcnt for bsf, which is why gcc uses it unasked, and rdssp for a nop.
    return [
        str(each)
        for each in Decoder(64, code)
        if not set(each.cpuid_features()) <= BASELINE
        and not str(each).startswith(("tzcnt", "rdssp"))
    ]


def test_the_runtime_uses_newer_instructions_only_to_read_a_programs_vectors():
    with open(runtime_library(), "rb") as file:
        elf = ELFFile(file)
        text = elf.get_section_by_name(".text")
        code, start = text.data(), text["sh_addr"]
        users = {
            symbol.name
            for symbol in elf.get_section_by_name(".symtab").iter_symbols()
            if symbol["st_info"]["type"] == "STT_FUNC"
            and newer_instructions(code[symbol["st_value"] - start :][: symbol["st_size"]])
        }
    assert users == {"read_opmask", "read_vector", "read_all_vectors"}


@pytest.mark.parametrize("function_copies", [True, False])
def test_only_the_gs_stubs_use_newer_instructions(build, function_copies):
    program = str(build(COMPILED, "-std=c++17", "-O2"))

    def newer(gs):
        patch = PatchFile(build_patch(program, Variant(function_copies, gs, Checks.ALL)))
        return newer_instructions(patch.stubs[: patch.header.cold])

    assert newer(gs=False) == []
    assert any(each.startswith("rorx") for each in newer(gs=True))
