"""Each architecture gives the shared names, and a record goes by its own."""

import struct

import pytest

from adidbg import arch
from adidbg.elf.eh_frame.rules import CfiInterpreter, caller_registers


def reader(*words):
    return lambda address, size: struct.pack(f"<{len(words)}I", *words)[address : address + size]


def test_selecting_changes_the_names_and_changes_them_back():
    arch.select(arch.AARCH64)
    assert (arch.PC, arch.RED_ZONE, arch.linux.SYS_EXECVE) == ("pc", 0, 221)
    arch.select(arch.X86_64)
    assert (arch.PC, arch.RED_ZONE, arch.linux.SYS_EXECVE) == ("rip", 128, 59)


@pytest.mark.parametrize(
    ("machine", "number", "name"),
    [
        (arch.X86_64, 1, "write"),
        (arch.AARCH64, 64, "write"),
        (arch.AARCH64, 278, "getrandom"),
        (arch.AARCH64, 435, "clone3"),
        (arch.AARCH64, 250, "number 250"),
        (243, 64, "number 64"),
    ],
)
def test_a_system_call_is_named_for_its_own_machine(machine, number, name):
    assert arch.syscall_name(machine, number) == name


def test_arm_calls_and_jumps():
    arch.select(arch.AARCH64)
    bl, blr, blraa, b, br = 0x97FF_FFFE, 0xD63F_0020, 0xD73F_0822, 0x17FF_FFFE, 0xD61F_0020
    found = [arch.follows_call(reader(word), 4) for word in (bl, blr, blraa, b, br)]
    assert found == [True, True, True, False, False]
    assert [arch.jump_target(reader(word)(0, 4), 64) for word in (b, bl)] == [56, None]


def test_an_arm_return_address_is_in_the_link_register_until_it_is_saved():
    arch.select(arch.AARCH64)
    interpreter = CfiInterpreter(bytes.fromhex("0c1f00"), 4, -8)  # def_cfa sp, 0
    # paciasp; stp x29, x30, [sp, #-32]!
    code = bytes.fromhex("41 2d 41 0e20 9d04 9e03")
    registers, stack = {29: 1, 30: 0x4000, 31: 0x100, 32: 0x5000}, {0x100: 2, 0x108: 0x6000}
    before, after = (
        caller_registers(interpreter.rules_at(code, at), registers, stack.__getitem__)
        for at in (4, 8)
    )
    assert (before[32], before[31], before[29]) == (0x4000, 0x100, 1)
    assert (after[32], after[31], after[29]) == (0x6000, 0x120, 2)
