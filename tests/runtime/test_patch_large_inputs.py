"""What must hold for the patches of the system's libraries, and of other large inputs."""

import contextlib
import ctypes
import os
import random
import struct
from itertools import pairwise
from pathlib import Path

import pytest
from iced_x86 import Code, Decoder, Mnemonic
from support.patches import COPIES, TRAMPOLINES, patch_of
from support.paths import PROGRAMS

from adidbg.abi.patch import (
    NO_ORIGINAL,
    ROW_LINEAR,
    RegionFlag,
    SiteKind,
    Trait,
)
from adidbg.arch.x86_64 import decode
from adidbg.arch.x86_64.access import classify
from adidbg.cli.prepare import obtain_patch
from adidbg.elf.elffile import ElfFile
from adidbg.elf.lines import row_addresses
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.patch.file import PatchFile
from adidbg.patch.text import Text

COMPILED = PROGRAMS / "patch" / "compiled.cpp"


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
    for function in map(text.function, range(len(text.starts))):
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


def test_section_headers_are_not_needed(build, tmp_path):
    program = build(COMPILED, "-std=c++17", "-O2")
    data = bytearray(program.read_bytes())
    struct.pack_into("<Q", data, 0x28, 0)  # e_shoff
    (tmp_path / "bare").write_bytes(data)
    assert patch_of(tmp_path / "bare").edits == patch_of(program).edits


def fields_of(op):
    return vars(op) | {"accesses": op.accesses and list(map(vars, op.accesses))}


def test_instructions_that_share_a_shape_are_described_as_if_analysed_alone() -> None:
    # Few byte values, so that shapes recur with other displacements and immediates.
    values = bytes.fromhex("000104050f202444484c62666780818384898b8da4b8c1c4c5c7e0f7ff")
    code = bytes(random.Random(1).choices(values, k=150_000))
    listing = decode.decode(code, 0)
    for op, instruction in zip(listing.ops, Decoder(64, code), strict=True):
        if instruction.code != Code.INVALID and not op.relative:
            decode._TRIE.clear()
            (alone,) = decode.decode(code[instruction.ip : instruction.next_ip], 0).ops
            assert fields_of(op) == fields_of(alone), instruction
            accesses = classify(instruction)
            assert fields_of(op)["accesses"] == (accesses and list(map(vars, accesses))), (
                instruction
            )
