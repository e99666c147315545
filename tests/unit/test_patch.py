"""The patcher's parts, and the patches of small programs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iced_x86 import Decoder, Mnemonic, Register
from support.patches import TRAMPOLINES, patch_of
from support.programs import run

from adidbg.abi.patch import (
    MASK_OPMASK,
    MASK_VECTOR,
    NO_REGISTER,
    SiteKind,
    Trait,
)
from adidbg.arch.x86_64 import decode, encode
from adidbg.arch.x86_64.access import MemoryAccess, classify, displacement_of
from adidbg.arch.x86_64.registers import R12, RAX, RBX, RCX, RDI, RSI, RSP
from adidbg.errors import BadElf
from adidbg.patch.file import is_sound
from adidbg.patch.variant import Checks, Variant

READ, WRITE = SiteKind.READ, SiteKind.WRITE
COPY = "void copy(long *to, long *from) { *to = *from; }\n"


CLASSIFIED = {
    "mov eax, [rbx + rcx * 4 - 8]": (MemoryAccess(READ, 4, RBX, RCX, 4, -8),),
    "add [r12], ax": (MemoryAccess(WRITE, 2, R12),),
    "call [rax + 16]": (MemoryAccess(READ, 8, RAX, displacement=16),),
    "fld tbyte ptr [rax]": (MemoryAccess(READ, 10, RAX),),
    "vmovdqu8 [rdi]{k2}, zmm0": (MemoryAccess(WRITE, 64, RDI, mask=MASK_OPMASK + 2, element=1),),
    "vpmaskmovq ymm0, ymm3, [rsi]": (MemoryAccess(READ, 32, RSI, mask=MASK_VECTOR + 3, element=8),),
    "vaddps zmm0, zmm1, [rax]{1to16}": (MemoryAccess(READ, 4, RAX),),
    "movsq": (MemoryAccess(WRITE, 8, RDI), MemoryAccess(READ, 8, RSI)),
    "rep stosd": (MemoryAccess(SiteKind.REP_STOS, 4),),
    "repe cmpsb": (MemoryAccess(SiteKind.REP_CMPS, 1, mask=1),),
    "repne scasb": (MemoryAccess(SiteKind.REP_SCAS, 1),),
    "syscall": (MemoryAccess(SiteKind.SYSCALL),),
    "movsd xmm0, [rax]": (MemoryAccess(READ, 8, RAX),),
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
    code = encode.lea(register, memory) + encode.load(register, memory)
    lea, load, rorx = Decoder(64, code + encode.rorx(register, source, 6))
    assert (lea.mnemonic, load.mnemonic) == (Mnemonic.LEA, Mnemonic.MOV)
    assert (rorx.mnemonic, rorx.immediate8) == (Mnemonic.RORX, 6)
    assert (rorx.op0_register, rorx.op1_register) == (iced(register), iced(source))
    for decoded in lea, load:
        assert decoded.op0_register == iced(register)
        assert (decoded.memory_base, decoded.memory_index) == (iced(base), iced(index))
        assert (decoded.memory_index_scale, displacement_of(decoded)) == (scale, displacement)


@pytest.mark.parametrize("size", range(32))
def test_nops_fill_their_size(size):
    assert len(encode.nops(size)) == size
    assert all(nop.mnemonic == Mnemonic.NOP for nop in Decoder(64, encode.nops(size)))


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


def test_a_restartable_sequence_with_a_bare_signature_is_not_patched(build):
    source = r"""
    void add(long *counter)
    {
        __asm__ goto(".pushsection .data; .long 0, 0; .quad 1f, 2f - 1f, 3f; .popsection;"
                     "1: addq $1, 64(%0); 2: .pushsection __rseq_failure, \"ax\";"
                     ".long 0x53053053; 3: jmp %l1; .popsection"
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


def test_text_that_decodes_as_a_prefixed_branch_does_not_mislead_the_decoder() -> None:
    load = bytes.fromhex("488b44245b")  # mov rax, [rsp + 0x5b] starts with "H" and is as long
    branch, other = decode.decode(b"HAOtx" + load, 0).ops
    assert branch.relative and not other.relative and not other.flow
