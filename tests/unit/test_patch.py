"""The patcher's parts, and what must hold for every patch file."""

import contextlib
import ctypes
import os
import random
import struct
from dataclasses import astuple
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iced_x86 import Code, Decoder, Mnemonic, Register
from support.paths import PROGRAMS
from support.programs import run

from adidbg.abi.patch import (
    MASK_OPMASK,
    MASK_VECTOR,
    NO_ORIGINAL,
    NO_REGISTER,
    ROW_LINEAR,
    RegionFlag,
    SiteKind,
    Trait,
)
from adidbg.arch.x86_64 import decode, encode
from adidbg.arch.x86_64.access import Access, classify, displacement_of
from adidbg.arch.x86_64.registers import R12, RAX, RBX, RCX, RDI, RSI, RSP
from adidbg.cli.prepare import obtain_patch
from adidbg.elf.elffile import ElfFile
from adidbg.elf.lines import row_addresses
from adidbg.errors import BadElf
from adidbg.patch.build import build_patch
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.patch.file import PatchFile, is_sound
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant

COPIES = Variant(function_copies=True, pext=True, checks=Checks.ALL)
TRAMPOLINES = Variant(function_copies=False, pext=True, checks=Checks.ALL)
READ, WRITE = SiteKind.READ, SiteKind.WRITE
COMPILED = PROGRAMS / "patch" / "compiled.cpp"
COPY = "void copy(long *to, long *from) { *to = *from; }\n"


def patch_of(path, variant=COPIES, **options):
    data = build_patch(str(path), variant, **options)
    assert is_sound(data)
    return PatchFile(data)


def supplied(path, variant):
    """Through the cache, which the tests that run programs share."""
    found = []
    with contextlib.closing(PatchSupply(variant)) as supply:
        obtain_patch(path, supply, None, lambda fd: found.append(os.pread(fd, 1 << 26, 0)))
    return PatchFile(found[0])


def loaded(name):
    ctypes.CDLL(name)
    lines = Path("/proc/self/maps").read_text().splitlines()
    return next(line.split()[-1] for line in lines if f"/{name}" in line)


CLASSIFIED = {
    "mov eax, [rbx + rcx * 4 - 8]": (Access(READ, 4, RBX, RCX, 4, -8),),
    "add [r12], ax": (Access(WRITE, 2, R12),),
    "call [rax + 16]": (Access(READ, 8, RAX, displacement=16),),
    "fld tbyte ptr [rax]": (Access(READ, 10, RAX),),
    "vmovdqu8 [rdi]{k2}, zmm0": (Access(WRITE, 64, RDI, mask=MASK_OPMASK + 2, element=1),),
    "vpmaskmovq ymm0, ymm3, [rsi]": (Access(READ, 32, RSI, mask=MASK_VECTOR + 3, element=8),),
    "vaddps zmm0, zmm1, [rax]{1to16}": (Access(READ, 4, RAX),),
    "movsq": (Access(WRITE, 8, RDI), Access(READ, 8, RSI)),
    "rep stosd": (Access(SiteKind.REP_STOS, 4),),
    "repe cmpsb": (Access(SiteKind.REP_CMPS, 1, mask=1),),
    "repne scasb": (Access(SiteKind.REP_SCAS, 1),),
    "syscall": (Access(SiteKind.SYSCALL),),
    "movsd xmm0, [rax]": (Access(READ, 8, RAX),),
    "lea rax, [rbx]": (),
    "nop dword ptr [rax]": (),
    "prefetcht0 [rax]": (),
    "mov rax, [rsp + rcx]": (),
    "mov rax, [rip + 8]": (),
    "mov rax, fs:[rbx]": (),
    "push rax": (),
    "bt [rax], rcx": None,
    "xsave [rax]": None,
    "mov eax, [ebx]": None,
    "maskmovdqu xmm0, xmm1": None,
    "vpgatherdd ymm0, [rax + ymm1 * 4], ymm2": None,
    "vpcompressd [rax]{k1}, zmm0": None,
}


def test_classifier(tmp_path):
    source = ".intel_syntax noprefix\n" + "\n".join(CLASSIFIED) + "\n"
    run(["as", "-o", tmp_path / "o"], input=source, check=True)
    run(["objcopy", "-Obinary", "-j.text", tmp_path / "o", tmp_path / "code"], check=True)
    found = map(classify, Decoder(64, (tmp_path / "code").read_bytes()))
    assert dict(zip(CLASSIFIED, found, strict=True)) == CLASSIFIED


registers = st.integers(0, 15)


@given(
    register=registers,
    source=registers,
    base=registers | st.just(NO_REGISTER),
    index=registers.filter(lambda register: register != RSP) | st.just(NO_REGISTER),
    scale=st.sampled_from([1, 2, 4, 8]),
    displacement=st.integers(-130, 130) | st.integers(-(1 << 31), (1 << 31) - 1),
)
def test_encoded_operands_decode_to_themselves(register, source, base, index, scale, displacement):
    def iced(number):
        return Register.NONE if number == NO_REGISTER else Register.RAX + number

    scale = 1 if index == NO_REGISTER else scale
    memory = encode.Memory(base, displacement, index, scale)
    lea, pext = Decoder(64, encode.lea(register, memory) + encode.pext(register, source, memory))
    assert (lea.mnemonic, pext.mnemonic) == (Mnemonic.LEA, Mnemonic.PEXT)
    assert pext.op1_register == iced(source)
    for decoded in lea, pext:
        assert decoded.op0_register == iced(register)
        assert (decoded.memory_base, decoded.memory_index) == (iced(base), iced(index))
        assert (decoded.memory_index_scale, displacement_of(decoded)) == (scale, displacement)


@pytest.mark.parametrize("size", range(32))
def test_nops_fill_their_size(size):
    assert len(encode.nops(size)) == size
    assert all(nop.mnemonic == Mnemonic.NOP for nop in Decoder(64, encode.nops(size)))


@pytest.fixture(scope="module", params=[COPIES, TRAMPOLINES], ids=lambda variant: variant.name)
def libc_patch(request):
    return supplied(loaded("libc.so.6"), request.param)


def test_libc_is_taken_over_and_covered(libc_patch):
    assert libc_patch.traits == Trait.LIBC
    assert libc_patch.header.checked >= 0.995 * libc_patch.header.sites


def test_edits_are_disjoint_and_know_the_old_bytes(libc_patch):
    image = ElfFile.load(loaded("libc.so.6"))
    assert all(a.address + a.length <= b.address for a, b in pairwise(libc_patch.edits))
    assert all(image.read(e.address, e.length) == e.old[: e.length] for e in libc_patch.edits)


def test_rows_can_be_searched_both_ways(libc_patch):
    assert libc_patch.rows[-1].original == NO_ORIGINAL
    for before, row in pairwise(libc_patch.rows):
        assert before.stub < row.stub
        assert before.original <= row.original
        if before.shift & ROW_LINEAR:
            assert before.original + row.stub - before.stub <= row.original
        assert before.original == row.original or not row.shift & ~ROW_LINEAR


def syscalls_in(path):
    """But for functions that jump into an instruction, as glibc 2.41's ____longjmp_chk seems to."""
    text = Text(ElfFile.load(path))
    found = set()
    for function in text.functions:
        span = range(function.start, function.end)
        code = list(Decoder(64, text.image.read(span.start, len(span)), ip=span.start))
        targets = {i.near_branch_target for i in code if i.near_branch_target in span}
        starts = {i.ip for i in code} | {i.ip + 1 for i in code if i.has_lock_prefix}
        if not function.signal_frame and targets <= starts:
            found |= {i.ip for i in code if i.mnemonic == Mnemonic.SYSCALL}
    return found


def hooked_syscalls(patch):
    return {site.original for site in patch.sites.values() if site.kind == SiteKind.SYSCALL}


def test_every_syscall_of_libc_is_hooked(libc_patch):
    assert hooked_syscalls(libc_patch) == syscalls_in(loaded("libc.so.6"))


def test_a_skipped_libc_keeps_its_allocator_and_syscalls():
    patch = patch_of(loaded("libc.so.6"), skip="too large")
    assert (patch.traits, patch.note) == (Trait.LIBC | Trait.SKIPPED, "too large")
    assert {site.original for site in patch.sites.values()} == syscalls_in(loaded("libc.so.6"))
    assert patch.header.checked == 0 < patch.header.sites


def test_the_cxx_library_has_no_operators_of_its_own():
    assert supplied(loaded("libstdc++.so.6"), COPIES).traits == Trait(0)


@pytest.mark.parametrize("level", ["-O0", "-O2", "-Os"])
def test_trampolines_have_no_branches_and_say_if_they_cross_lines(build, level):
    program = build(COMPILED, "-std=c++17", level)
    patch, image, lines = (
        patch_of(program, TRAMPOLINES),
        ElfFile.load(program),
        row_addresses(program),
    )
    assert patch.header.checked >= 0.99 * patch.header.sites
    for region in patch.regions:
        code = list(Decoder(64, image.read(region.address, region.length), ip=region.address))
        crosses = any(instruction.ip in lines for instruction in code[1:])
        assert crosses == bool(region.flags & RegionFlag.ACROSS_LINES)
        assert len(code) == 1 or not any(instruction.flow_control for instruction in code)
        assert len(code) == 1 or not region.flags & RegionFlag.FOREIGN_ISLAND


@pytest.mark.parametrize("level", ["-O2", "-Os"])
def test_a_function_too_small_for_a_jump_borrows_a_hole(build, level):
    source = """
    __attribute__((noipa)) void put(char *p, char c) { p[1] = c; }
    int main(void) { put(__builtin_malloc(1), 1); }
    """
    patch = patch_of(build(source, level), TRAMPOLINES)
    assert [site.kind for site in patch.sites.values()] == [WRITE]


@pytest.mark.parametrize(
    ("checks", "kinds"), [(Checks.ALL, [READ, WRITE]), (Checks.WRITES, [WRITE]), (Checks.NONE, [])]
)
def test_only_the_chosen_accesses_outside_the_frame_are_sites(build, checks, kinds):
    library = build(COPY, "-O0", "-shared", "-nostdlib")
    patch = patch_of(library, Variant(True, True, checks))
    assert [site.kind for site in patch.sites.values()] == kinds
    assert patch.header.sites == patch.header.checked == len(kinds)


def test_code_that_nothing_leads_to_counts_as_unchecked(build):
    flags = ("-O1", "-s", "-shared", "-nostdlib", "-fvisibility=hidden")
    header = patch_of(build(COPY, *flags, "-fno-asynchronous-unwind-tables")).header
    assert (header.sites, header.checked, header.edit_count) == (2, 0, 0)


def test_a_restartable_sequence_stays_at_home(build):
    source = r"""
    void add(long *counter)
    {
        __asm__ goto("addq $1, 64(%0); .pushsection __rseq_failure, \"ax\";"
                     ".byte 0x0f, 0xb9, 0x3d; .long 0x53053053; jmp %l1; .popsection"
                     : : "r"(counter) : "memory" : aborted);
        return;
    aborted:
        counter[1] = 1;
    }
    """
    header = patch_of(build(source, "-O2", "-shared", "-nostdlib")).header
    assert header.edit_count == 0 < header.sites


def test_an_address_below_the_module_can_be_copied(build):
    source = 'void f(long *p) { __asm__("lea -0x100000(%%rip), %0" : "=r"(*p)); }'
    assert patch_of(build(source, "-O1", "-shared", "-nostdlib")).header.checked == 1


def test_text_relocations_skip_a_module(build):
    source = COPY + 'asm(".text; .quad copy");'
    patch = patch_of(build(source, "-shared", "-Wl,-z,notext"))
    assert patch.traits == Trait.SKIPPED
    assert "-fPIC" in patch.note
    assert not patch.edits


NEW = "int *volatile p; int main() { p = new int; }\n"


@pytest.mark.parametrize(
    ("source", "flags", "traits"),
    [
        (NEW, [], Trait(0)),
        (NEW, ["-static-libstdc++", "-s"], Trait.OWN_OPERATORS),
        (NEW + "void operator delete(void *) noexcept {}", [], Trait.OWN_OPERATORS),
        (NEW + "void *operator new(unsigned long, void *at) noexcept { return at; }", [], Trait(0)),
        (NEW + 'extern "C" void *malloc(unsigned long) { return 0; }', [], Trait.OWN_MALLOC),
        (
            "#include <cstdlib>\nint main() { auto *volatile f = malloc; return !f; }",
            ["-fno-pie", "-no-pie"],
            Trait(0),
        ),
    ],
)
def test_traits(build, source, flags, traits):
    program = build(source, *flags, suffix=".cpp")
    assert patch_of(program).traits == traits
    assert patch_of(program, skip="asked").traits == traits | Trait.SKIPPED


def test_section_headers_are_not_needed(build, tmp_path):
    program = build(COMPILED, "-std=c++17", "-O2")
    data = bytearray(program.read_bytes())
    struct.pack_into("<Q", data, 0x28, 0)  # e_shoff
    (tmp_path / "bare").write_bytes(data)
    assert patch_of(tmp_path / "bare").edits == patch_of(program).edits


def test_a_damaged_patch_is_not_sound(build):
    data = patch_of(build(COPY, "-shared")).data
    assert not is_sound(data[:-8])
    assert not is_sound(data[:-1] + bytes([data[-1] ^ 1]))
    assert not is_sound(b"")


@pytest.fixture(scope="module")
def small_library(build):
    source = "struct A { ~A(); }; void g(int); void f(int *p) { A a; g(*p); g(p[1]); }"
    flags = "-g0", "-s", "-shared", "-fPIC", "-Wl,-z,noseparate-code,-z,norelro"
    return build(source, *flags, suffix=".cpp")


@settings(max_examples=400, deadline=None, derandomize=True)
@given(data=st.data())
def test_a_damaged_file_is_patched_or_refused(small_library, data):
    damaged = bytearray(small_library.read_bytes())
    places = st.integers(0, len(damaged) - 1)
    for place, value in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=40)):
        damaged[place] = value
    path = small_library.with_name("damaged")
    path.write_bytes(damaged[: data.draw(st.just(len(damaged)) | places)])
    try:
        patch_of(path)
    except BadElf as error:
        assert str(path) in str(error)


def test_instructions_that_share_a_shape_are_described_as_if_analysed_alone() -> None:
    # Few byte values, so that shapes recur with other displacements and immediates.
    values = bytes.fromhex("000104050f202444484c62666780818384898b8da4b8c1c4c5c7e0f7ff")
    code = bytes(random.Random(1).choices(values, k=150_000))
    listing = decode.decode(code, 0)
    for op, instruction in zip(listing.ops, Decoder(64, code), strict=True):
        if instruction.code != Code.INVALID and not op.relative:
            assert astuple(op) == astuple(decode._analyse(instruction, 0)), instruction


def test_text_that_decodes_as_a_prefixed_branch_does_not_mislead_the_decoder() -> None:
    load = bytes.fromhex("488b44245b")  # mov rax, [rsp + 0x5b] starts with "H" and is as long
    branch, other = decode.decode(b"HAOtx" + load, 0).ops
    assert branch.relative and not other.relative and not other.flow
