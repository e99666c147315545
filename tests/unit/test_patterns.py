"""Byte patterns agree with the decoder."""

from itertools import product

from iced_x86 import Decoder

from adidbg import arch


def ends_in_call(code: bytes) -> bool:
    decoded = ((size, Decoder(64, code[-size:]).decode()) for size in range(2, len(code) + 1))
    return any(
        each.len == size and (each.is_call_near or each.is_call_near_indirect)
        for size, each in decoded
    )


def test_follows_call():
    found = 0
    for opcode, modrm, sib, size in product((0xE8, 0xFF), range(256), (0x24, 0x25), range(2, 8)):
        code = bytes((opcode, modrm, sib, 0, 0, 0, 0))[:size].rjust(7, b"\x90")
        answer = arch.follows_call(lambda address, size, code=code: code, 7)
        assert answer == ends_in_call(code), code.hex()
        found += answer
    assert found > 512
