"""What the AArch64 patcher edits, and where it puts the stubs. Nothing is run."""

import os
import struct
import sys

import pytest
from support.arm import CROSS_SYSROOT
from support.patches import patch_of
from support.paths import PROGRAMS, ROOT
from support.programs import run

from adidbg.abi.aarch64 import (
    BRANCH_REACH,
    LARGEST_PAGE,
    SITE_STUB_SIZE,
    STUB_INSTRUCTION,
    STUB_OPENING,
)
from adidbg.abi.patch import Trait
from adidbg.arch.aarch64 import decode, encode
from adidbg.elf.elffile import ElfFile
from adidbg.patch.delivery.cache import Cache, patcher_sources
from adidbg.patch.variant import Checks, Variant
from adidbg.paths import IS_ARM_HOST

INLINE = Variant(True, False, Checks.ALL)
LIBRARIES = "/usr/lib/aarch64-linux-gnu" if IS_ARM_HOST else CROSS_SYSROOT / "lib"
FAR_APART = """
#define READER(name) __attribute__((section("." #name))) int name(int *p) { return *p; }
READER(first) READER(middle) READER(last)
"""


def words_at(patch, address, count):
    header = patch.header
    offset = (address - header.stubs_address) % (1 << 64)
    if header.cold_at and offset >= header.cold_at:
        offset += header.cold - header.cold_at
    return struct.unpack_from(f"<{count}I", patch.data, header.stubs + offset)


def target(word, address):
    return address + decode.SIZE * decode.branch_distance(word)


def sites_of(patch):
    """Their addresses. Each stub must have the contract's form, and lead back."""
    found, fixups, start = set(), set(patch.fixups), patch.header.stubs_address
    assert [edit.address for edit in patch.edits] == sorted({edit.address for edit in patch.edits})
    for edit in patch.edits:
        stub = target(int.from_bytes(edit.new[:4], "little"), edit.address)
        if words_at(patch, stub, 1) != (STUB_OPENING,):
            continue
        *_, call, _, _, instruction, back = words_at(patch, stub, SITE_STUB_SIZE // decode.SIZE)
        assert stub % SITE_STUB_SIZE == 0 and instruction.to_bytes(4, "little") == edit.old[:4]
        assert target(back, stub + STUB_INSTRUCTION + 4) == edit.address + 4
        assert (stub + STUB_INSTRUCTION + 4 - start) % (1 << 64) in fixups
        routine = (target(call, stub + 12) - start) % (1 << 64)
        assert routine - routine % 4096 in (0, patch.header.cold_at)
        found.add(edit.address)
    return found


def exports(path):
    return {symbol.name: symbol.address for symbol in ElfFile.load(str(path)).exports}


@pytest.mark.parametrize("flags", [(), ("-s",)], ids=["mapping symbols", "stripped"])
def test_only_instructions_that_can_take_a_check_get_one(arm_build, flags):
    library = arm_build(PROGRAMS / "aarch64/data_in_code.S", "-shared", *flags)
    patch = patch_of(library, INLINE)
    sites = sites_of(patch)
    labels = {name: at for name, at in exports(library).items() if name[:4] in ("site", "spar")}
    assert {name for name, at in labels.items() if at in sites} == {
        name for name in labels if name.startswith("site")
    }
    assert patch.header.checked < patch.header.sites and "no unwind tables" in patch.note


def test_fewer_checks(arm_build):
    library = arm_build(PROGRAMS / "aarch64/data_in_code.S", "-shared")
    names = {at: name for name, at in exports(library).items() if name.startswith("site")}

    def kept(checks, **options):
        patch = patch_of(library, INLINE._replace(checks=checks), **options)
        return {names[at] for at in sites_of(patch) if at in names}

    assert kept(Checks.HEAP) == {"site_system_call"}
    assert patch_of(library, INLINE, skip="why").edits == []
    writes = {"site_system_call", "site_exclusive_load", "site_after_giving_up"}
    assert kept(Checks.WRITES) == writes


def test_libc_has_its_hooks_and_nearly_all_its_checks():
    path = f"{LIBRARIES}/libc.so.6"
    patch, names = patch_of(path, INLINE), exports(path)
    hooks = {edit.address for edit in patch.edits} - sites_of(patch)
    for name in "malloc", "free", "strcmp", "rawmemchr", "dlopen":
        assert {names[name], names[name] + 4} & hooks, name
    assert patch.traits == Trait.LIBC
    assert 0.999 * patch.header.sites < patch.header.checked > 20_000


def test_only_an_emulator_needs_the_loader_changed():
    path = f"{LIBRARIES}/ld-linux-aarch64.so.1"
    assert patch_of(path, INLINE).edits == []
    edits = patch_of(path, INLINE._replace(emulated_tags=True)).edits
    assert edits and {edit.old[1:4] for edit in edits} == {b"\x74\x0b\xd5"}  # dc zva


def test_a_hook_leaves_the_landing_pad_in_place(arm_build):
    flags = "-O2", "-w", "-fno-builtin", "-mbranch-protection=standard", "-DEXTRA="
    source = PROGRAMS / "other_mallocs/bump.c"
    program = arm_build(source, *flags, "-DINLINING=__attribute__((noinline))")
    patch, image, names = patch_of(program, INLINE), ElfFile.load(str(program)), exports(program)
    hooks = {edit.address for edit in patch.edits} - sites_of(patch)
    entries = [names[name] for name in ("malloc", "free", "calloc", "realloc")]
    assert {entry + 4 for entry in entries} <= hooks and not hooks.intersection(entries)
    pads = {int.from_bytes(image.read(entry, 4), "little") for entry in entries}
    assert pads == {encode.BTI_C, encode.PACIASP}


@pytest.mark.parametrize(
    ("flags", "is_replaced"),
    [
        (("-O0", "-DINLINING=", "-DEXTRA="), True),
        (("-O2", "-DINLINING=__attribute__((noinline))", "-DEXTRA="), True),
        (("-O2", "-DINLINING=__attribute__((noinline))", "-DEXTRA=SHOW(used)"), False),
        (("-O0", "-DINLINING=", "-DEXTRA=SHOW(used)", "-no-pie"), False),
        (("-O2", "-DINLINING=", "-DEXTRA="), False),
    ],
    ids=["O0", "O2", "counter", "counter at O0", "inlined"],
)
def test_a_programs_own_malloc_is_replaced_if_it_shares_nothing(arm_build, flags, is_replaced):
    program = arm_build(PROGRAMS / "other_mallocs/bump.c", "-w", "-fno-builtin", *flags)
    assert (Trait.OWN_MALLOC not in patch_of(program, INLINE).traits) == is_replaced


@pytest.mark.parametrize(
    ("middle", "last", "reached"),
    [(100, 150, {"first", "middle", "last"}), (140, 280, {"first", "last"})],
)
def test_a_module_beyond_a_branchs_reach_has_stubs_on_both_sides(arm_build, middle, last, reached):
    places = {"first": 1, "middle": middle, "last": last}
    starts = [f"-Wl,--section-start=.{name}={at << 20:#x}" for name, at in places.items()]
    library = arm_build(FAR_APART, "-O2", "-shared", "-fPIC", *starts)
    patch, names = patch_of(library, INLINE), exports(library)
    sites, header = sites_of(patch), patch.header
    assert {name for name in places if names[name] in sites} == reached
    assert header.cold % LARGEST_PAGE == header.cold_at % LARGEST_PAGE == 0
    assert BRANCH_REACH < header.cold_at < header.stubs_room
    assert header.sites - header.checked == len(places) - len(reached)
    assert ("beyond a branch's reach" in patch.note) == (len(reached) < len(places))


def test_a_fixed_program_with_too_little_room_below_has_its_stubs_above(arm_build):
    source = 'int main(void) { __asm__(".rept 150000; ldr x0, [x1]; .endr"); }'
    program = arm_build(source, "-no-pie")
    patch = patch_of(program, INLINE)
    assert len(sites_of(patch)) >= 150_000 and not patch.header.cold_at
    assert patch.header.stubs_address > ElfFile.load(str(program)).end + (16 << 20)


@pytest.mark.skipif(IS_ARM_HOST, reason="it imports the patcher of x86-64")
def test_the_cache_follows_the_sources_of_this_patcher_too(tmp_path):
    prefixes = {Cache(str(tmp_path), INLINE._replace(arm=arm)).prefix for arm in (False, True)}
    assert len(prefixes) == 2
    loaded = [
        set(run([sys.executable, "-c", f"import sys, {name}; print(*sys.modules)"]).stdout.split())
        for name in ("adidbg.patch.aarch64.build", "adidbg.patch.build")
    ]
    files = {str(ROOT / f"{name.replace('.', '/')}.py") for name in loaded[0] - loaded[1]}
    sources = set(filter(os.path.exists, files))
    assert sources and sources <= set(patcher_sources(arm=True))
