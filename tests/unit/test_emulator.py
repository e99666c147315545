"""The emulator of the look-ahead agrees with the processor, and stops at what it does not know."""

import ctypes
import random
import struct

import pytest
from iced_x86 import Code, Decoder, RflagsBits

from adidbg.arch import REGISTERS
from adidbg.arch.x86_64.emulator import execution
from adidbg.arch.x86_64.emulator.instruction import Instruction
from adidbg.arch.x86_64.emulator.lanes import Stop, Used
from adidbg.arch.x86_64.emulator.machine import CF, OF, PF, SF, ZF, Machine
from adidbg.arch.x86_64.emulator.memory import Memory
from adidbg.arch.x86_64.emulator.transfers import follow_load

INTEGER = """
    mov ah, [rsi]; movzx eax, bh; movsx rax, word ptr [rsi]; movsxd rax, ebx; mov [rsi], bx; cbw
    cwde; cdqe; cdq; cqo; lea eax, [rbx+rcx*4-7]; xchg al, bh; xchg [rsi], ebx; xadd [rsi], ebx
    add al, bl; adc rax, rbx; sub ax, -5; sbb eax, eax; cmp dword ptr [rsi], 7; cmp rax, rbx
    inc ebx; dec byte ptr [rsi]; neg rax; not ebx; cmpxchg [rsi], ebx; and eax, -16; or al, bl
    xor ebx, ebx; test al, al; andn rax, rbx, rcx; bswap eax; movbe eax, [rsi]; shl eax, cl
    shr rax, 9; sar bl, 1; sar eax, cl; shl rax, 1; rol ax, 8; ror rax, cl; shlx eax, ebx, ecx
    sarx rax, rbx, rcx; rorx eax, ebx, 7; shld rax, rbx, 5; shrd eax, ebx, 9; bt eax, ebx
    bts rax, 40; btr dword ptr [rsi], 3; btc eax, ecx; bsf rax, rbx; bsr rax, rbx; tzcnt eax, ebx
    lzcnt rax, rbx; popcnt eax, ebx; bzhi eax, ebx, ecx; blsr rax, rbx; blsi eax, ebx; mul bl
    blsmsk eax, ebx; mul rbx; imul ebx; imul eax, ebx; imul rax, [rsi], -3; setl al; setbe bh
    cmovg eax, ebx; cmovp rax, [rsi]
"""
VECTOR = """
    movups xmm0, [rsi]; vmovdqu ymm0, [rsi]; vmovdqa xmm0, xmm1; movd xmm0, eax; movq rax, xmm1
    movq xmm0, xmm1; movss xmm0, [rsi]; movss xmm0, xmm1; movsd [rsi], xmm1; vmovsd xmm0, xmm1, xmm2
    movlps xmm0, [rsi]; movhps xmm0, [rsi]; movhps [rsi], xmm1; movhlps xmm0, xmm1; por xmm0, [rsi]
    movlhps xmm0, xmm1; movddup xmm0, [rsi]; pshufd xmm0, xmm1, 0x4e; pshuflw xmm0, xmm1, 0x1b
    shufps xmm0, xmm1, 0x8d; shufpd xmm0, xmm1, 1; psrldq xmm0, 5; vpslldq ymm0, ymm1, 3
    palignr xmm0, xmm1, 4; pshufb xmm0, xmm1; pandn xmm0, xmm1; vxorps ymm0, ymm1, ymm2
    paddd xmm0, xmm1; vpsubb ymm0, ymm1, ymm2; pmullw xmm0, xmm1; pcmpeqb xmm0, xmm1
    pcmpgtd xmm0, xmm1; pminub xmm0, xmm1; pmaxsd xmm0, xmm1; punpcklbw xmm0, xmm1; psrad xmm0, 3
    vpunpckhqdq ymm0, ymm1, ymm2; unpcklps xmm0, xmm1; psllq xmm0, 9; pinsrw xmm0, eax, 3
    vpinsrq xmm0, xmm1, rax, 1; pextrd eax, xmm1, 2; pmovmskb eax, xmm1; vmovmskps eax, ymm1
    vextracti128 xmm0, ymm1, 1; vpbroadcastw ymm0, xmm1; vbroadcastsd ymm0, [rsi]; vzeroupper
    addsd xmm0, xmm1; vmulss xmm0, xmm1, xmm2; subpd xmm0, xmm1; divsd xmm0, xmm1; minps xmm0, xmm1
    cmpltsd xmm0, xmm1; cmpnlepd xmm0, xmm1; ucomisd xmm0, xmm1; comiss xmm0, xmm1
    cvtsi2sd xmm0, eax; vcvtsi2ss xmm0, xmm1, eax; cvtss2sd xmm0, xmm1; cvtsd2ss xmm0, xmm1
    cvttsd2si eax, xmm1; cvttss2si rax, xmm1
"""
LINES = [each.strip() for each in (INTEGER + VECTOR).replace("\n", ";").split(";") if each.strip()]
# The general registers up to rbx, the flags, and three vectors.
STATE = struct.Struct("<5Q32s32s32s")
HARNESS = """
.globl run{number}, code{number}
run{number}: push rbx; push [rdi+32]; popf
    mov rax, [rdi]; mov rcx, [rdi+8]; mov rdx, [rdi+16]; mov rbx, [rdi+24]
    vmovdqu ymm0, [rdi+40]; vmovdqu ymm1, [rdi+72]; vmovdqu ymm2, [rdi+104]
code{number}: {line}
    mov [rdi], rax; mov [rdi+8], rcx; mov [rdi+16], rdx; mov [rdi+24], rbx
    vmovdqu [rdi+40], ymm0; vmovdqu [rdi+72], ymm1; vmovdqu [rdi+104], ymm2
    pushf; pop [rdi+32]; pop rbx; ret
"""
FLAGS = {RflagsBits.CF: CF, RflagsBits.PF: PF, RflagsBits.ZF: ZF, RflagsBits.SF: SF}
FLAGS[RflagsBits.OF] = OF
EDGES = (0, 1, 0x7F, 0x80, 0xFF, 1 << 31, (1 << 32) - 1, 1 << 63, (1 << 64) - 1)


def machine_with(registers, vectors, flags, data):
    values = [*registers, *[0] * (len(REGISTERS) - len(registers)), *vectors]
    values[REGISTERS.index("rsp")] = 1 << 20
    return Machine(Memory(lambda _: data.ljust(4096, b"\0")), 0, values, flags)


def random_vector(chance):
    """Its halves of words are ordinary floats, so that no NaN has a payload."""
    return b"".join(
        struct.pack("<f", chance.choice((-1, 1)) * chance.uniform(0.5, 9)) for _ in range(8)
    )


def test_it_agrees_with_the_processor(build):
    with open("/proc/cpuinfo") as info:
        if not {"avx2", "bmi2", "movbe", "abm"} <= set(info.read().split()):
            pytest.skip("the processor lacks some of the instructions")
    parts = [HARNESS.format(number=number, line=line) for number, line in enumerate(LINES)]
    source = ".intel_syntax noprefix\n" + "".join(parts)
    library = ctypes.CDLL(str(build(source, "-shared", "-Wl,-z,noexecstack", suffix=".s")))
    chance, wrong = random.Random(1), set()
    for number, line in enumerate(LINES):
        code = ctypes.string_at(ctypes.cast(library[f"code{number}"], ctypes.c_void_p), 15)
        instruction = Instruction(code)
        undefined = instruction.decoded.rflags_undefined
        # Where the look-ahead leaves a flag out, compilers do not use it.
        undefined |= RflagsBits.OF * line.startswith("ro")
        if line.startswith(("shld", "shrd", "bl", "bz")):
            undefined |= RflagsBits.CF | RflagsBits.OF
        compared = sum(flag for bit, flag in FLAGS.items() if not undefined & bit)
        for _ in range(20):
            registers = [chance.choice((*EDGES, *[chance.getrandbits(64)] * 6)) for _ in range(4)]
            vectors, data = [random_vector(chance) for _ in range(3)], random_vector(chance)
            flags = chance.getrandbits(12) & sum(FLAGS.values())
            state = ctypes.create_string_buffer(STATE.pack(*registers, flags, *vectors), STATE.size)
            memory = ctypes.create_string_buffer(data, len(data))
            library[f"run{number}"](state, memory)
            numbers = [int.from_bytes(each, "little") for each in vectors]
            machine = machine_with(registers, numbers, flags, data)
            execution.step(machine, instruction)

            *expected, real_flags, first, second, third = STATE.unpack(state.raw)
            expected += [int.from_bytes(each, "little") for each in (first, second, third, memory)]
            found = [*machine.registers[:4], *machine.registers[16:], machine.memory.load(0, 32)]
            if found != expected or (machine.flags ^ real_flags) & compared:
                wrong.add(line)
    assert wrong == set()


def test_any_instruction_is_emulated_or_ends_the_look_ahead():
    chance, seen = random.Random(2), {Code.INVALID}
    starts = [
        b"",
        b"\x0f",
        b"\x66\x0f",
        b"\xf2\x0f",
        b"\xf3\x0f",
        b"\x48",
        b"\x66",
        b"\x67",
        b"\x62",
    ]
    starts += b"\x66\x0f\x38", b"\x66\x0f\x3a", b"\xc5", b"\xc4\xe2", b"\xc4\xe3", b"\xf3"
    for _ in range(100_000):
        code = chance.choice(starts) + chance.randbytes(12)
        decoded = Decoder(64, code).decode()
        key = decoded.code and (decoded.code, decoded.op0_kind, decoded.op1_kind, decoded.op2_kind)
        if key in seen:
            continue
        seen.add(key)
        instruction = Instruction(code)
        follow_load([instruction, instruction])
        machine = machine_with([(1, 2), 2, 3, 4], [(5, 6), *range(15)], 0, b"")
        try:
            execution.step(machine, instruction)
        except (Stop, Used):
            continue
        assert instruction.name, decoded
    assert len(seen) > 2000
