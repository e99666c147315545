"""Which accesses a function's copy leaves without a check, or without a look-up of their own."""

import pytest
from iced_x86 import Code, Decoder, Mnemonic
from support.patches import patch_of


def patch_of_function(build, code):
    source = f"""
    .intel_syntax noprefix
    .globl f
    .type f, @function
    f: .cfi_startproc
    .nops 8
    {code}
    xor eax, eax
    ret
    .cfi_endproc
    .size f, . - f
    .lcomm table, 64
    .section .note.GNU-stack, "", @progbits
    """
    return patch_of(build(source, "-shared", "-nostdlib", suffix=".s"))


STATIC = "lea rax, [rip + table]"
NEVER_HEAP = [
    f"{STATIC}; mov ecx, [rax + 8]",
    f"{STATIC}; movsxd rdi, edi; mov [rax + rdi * 8], rsi",
    f"{STATIC}; movzx edi, dil; add rdi, rax; mov [rdi], rsi",
    f"{STATIC}; 1: mov [rax], rsi; add rax, 8; dec edi; jnz 1b",
]
MAY_BE_HEAP = [
    f"{STATIC}; mov [rax + rdi], rsi",  # the distance to a block
    f"{STATIC}; add rax, rdi; mov [rax], rsi",
    f"{STATIC}; mov di, 1; mov [rax + rdi], rsi",
    f"{STATIC}; test rdi, rdi; cmovnz rax, rdi; mov [rax], rsi",
    f"{STATIC}; test rdi, rdi; jz 1f; mov rax, rdi; 1: mov [rax], rsi; nop",
    f"{STATIC}; 1: mov [rax], rsi; mov rax, rdi; dec edx; jnz 1b",
    f"{STATIC}; xchg rax, rdi; mov [rax], rsi",
    f"{STATIC}; bsf eax, edi; mov [rax], rsi",
    "lea rbx, [rip + table]; call rdx; mov [rbx], rsi",
    "mov rax, [rip + table]; mov [rax], rsi",
]


@pytest.mark.parametrize("code", NEVER_HEAP + MAY_BE_HEAP)
def test_only_an_address_that_is_proved_static_goes_unchecked(build, code):
    patch = patch_of_function(build, code)
    assert patch.header.sites == patch.header.checked == 1
    assert len(patch.sites) == (code in MAY_BE_HEAP)


BRANCH = "mov esi, [rdi]; test esi, esi; jz 1f"
WRITE = "mov [rdi + 8], esi; 1:"
LOOKUPS = {
    f"{BRANCH}; {WRITE}": 1,
    f"{BRANCH}; mov [rdi + 64], esi; 1:": 2,
    f"{BRANCH}; mov [rdi - 8], esi; 1:": 2,
    f"{BRANCH}; inc rdi; {WRITE}": 2,
    f"{BRANCH}; call r8; {WRITE}": 2,
    f"{BRANCH}; syscall; {WRITE}": 2,
    "mov esi, [rdi]; 1: mov [rdi + 8], esi; dec esi; jnz 1b": 2,
    "test esi, esi; jz 2f; mov esi, [rdi]; 2: mov [rdi + 8], esi": 2,
}


@pytest.mark.parametrize("code", LOOKUPS)
def test_a_later_check_shares_a_lookup_only_while_nothing_can_have_changed(build, code):
    patch = patch_of_function(build, code)
    assert len([site for site in patch.sites.values() if site.size == 4]) == 2
    hot = patch.stubs[: patch.header.cold]
    assert sum(each.mnemonic == Mnemonic.MOVZX for each in Decoder(64, hot)) == LOOKUPS[code]


def test_a_check_that_keeps_the_flags_has_no_jump_on_the_way_that_passes(build):
    patch = patch_of_function(build, "cmp esi, edx; lea rdi, [rdi + 8]; mov [rdi], esi; setz dl")
    hot = [each.mnemonic for each in Decoder(64, patch.stubs[: patch.header.cold])]
    assert hot[hot.index(Mnemonic.JRCXZ) + 1] == Mnemonic.NOP


AFTER_A_CALL = "call r8; test eax, 0x10000; jnz 2f; {}; call r9; ret; 2: mov [rbx + 0x100], eax"


@pytest.mark.parametrize(
    ("before_call", "is_copied"), [("nop", False), ("mov [rbp + 8], eax", True)]
)
def test_the_way_from_one_call_to_the_next_is_copied_only_if_it_has_a_site(
    build, before_call, is_copied
):
    patch = patch_of_function(build, AFTER_A_CALL.format(before_call))
    assert patch.header.sites == patch.header.checked == 1 + is_copied
    hot = Decoder(64, patch.stubs[: patch.header.cold])
    assert any(each.code == Code.TEST_EAX_IMM32 for each in hot) == is_copied
