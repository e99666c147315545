// What the runtime knows of machine code, other than its accesses.
#pragma once

#include "arch/aarch64/entry.h"

#define INSTRUCTION_SIZE 4
#define SYSCALL_LENGTH INSTRUCTION_SIZE
#define STUB_REACH (BRANCH_REACH - INSTRUCTION_SIZE)
#define NOP 0xd503201f

INLINE u32 field(u32 instruction, u32 lowest, u32 width)
{
    return instruction >> lowest & ((1U << width) - 1);
}
INLINE long signed_field(u32 instruction, u32 lowest, u32 width)
{
    return (long)((u64)instruction << (64 - lowest - width)) >> (64 - width);
}
INLINE u32 with_field(u32 instruction, u32 lowest, u32 width, u64 value)
{
    return instruction ^ (field(instruction, lowest, width) ^ field(value, 0, width)) << lowest;
}

INLINE bool is_system_call(u32 instruction) { return (instruction & 0xffe0001f) == 0xd4000001; }
INLINE bool is_client_request(u32 instruction) { return instruction == 0xaa0a014a; } // orr x10
INLINE bool is_sve(u32 instruction) { return field(instruction, 25, 4) == 2; }
INLINE bool is_exclusive(u32 instruction)
{
    bool is_casp = (instruction & 0x80200000) == 0x00200000;
    return (instruction & 0x3f800000) == 0x08000000 && !is_casp;
}
INLINE bool is_exclusive_load(u32 instruction)
{
    return is_exclusive(instruction) && field(instruction, 22, 1);
}
// For SVE, and for a copy or a fill, whose destination is in the lowest field.
INLINE bool writes_there(u32 instruction, const u64 *registers, u64 address)
{
    return is_sve(instruction) ? field(instruction, 29, 3) == 7
                               : (registers[field(instruction, 0, 5)] ^ address) >> 56 == 0;
}
// adr, adrp, or a load of a literal.
INLINE bool names_own_address(u32 instruction)
{
    return (instruction & 0x1f000000) == 0x10000000 || (instruction & 0x3b000000) == 0x18000000;
}
// A call, a return, or a branch through a register.
INLINE bool leaves_function(u32 instruction)
{
    return (instruction & 0xfc000000) == 0x94000000 || (instruction & 0xfe000000) == 0xd6000000;
}

// Where a direct branch has its distance, in instructions. The width is 0 for anything else.
struct distance_field {
    u8 lowest, width;
};
INLINE struct distance_field distance_field_of(u32 instruction)
{
    if ((instruction & 0x7c000000) == 0x14000000)
        return (struct distance_field){0, 26};
    if ((instruction & 0xff000000) == 0x54000000 || (instruction & 0x7e000000) == 0x34000000)
        return (struct distance_field){5, 19};
    return (struct distance_field){5, (instruction & 0x7e000000) == 0x36000000 ? 14 : 0};
}

INLINE u32 branch_by(long bytes) { return with_field(0x14000000, 0, 26, bytes / INSTRUCTION_SIZE); }

INLINE u64 jump_target(u64 jump)
{
    return jump + INSTRUCTION_SIZE * signed_field(*(const u32 *)jump, 0, 26);
}

// The instruction that ends here is a `b`, a `bl` or an `adrp`.
INLINE void move_target(u8 *end, long distance)
{
    u32 *place = (u32 *)end - 1, old = *place;
    if (distance_field_of(old).width) {
        *place = with_field(old, 0, 26, old + distance / INSTRUCTION_SIZE);
        return;
    }
    u64 pages = (field(old, 5, 19) << 2 | field(old, 29, 2)) + (distance >> 12);
    *place = with_field(with_field(old, 29, 2, pages), 5, 19, pages >> 2);
}

INLINE bool follows_call(const u8 *code)
{
    u32 before = ((const u32 *)code)[-1];
    return (before & 0xfc000000) == 0x94000000 || (before & 0xfeff0000) == 0xd63f0000;
}

// The pc must be in code.
INLINE bool may_follow_system_call(const greg_t *saved)
{
    return is_system_call(((const u32 *)saved[CONTEXT_PC])[-1]);
}

// The address of the local variable that an instruction loads whole, or 0.
INLINE u64 local_loaded_by(u32 instruction, const u64 *registers)
{
    u32 base = field(instruction, 5, 5);
    if (base != STACK_POINTER && base != FRAME_POINTER)
        return 0;
    if ((instruction & 0xffc00000) == 0xf9400000)
        return registers[base] + 8 * field(instruction, 10, 12);
    bool is_unscaled = (instruction & 0xffe00c00) == 0xf8400000;
    return is_unscaled ? registers[base] + signed_field(instruction, 12, 9) : 0;
}

// Unoptimised code adds an index to a pointer before the access. It has loaded the pointer just
// before, or else one of the two is still in a low register.
#define LOOK_BACK 8
#define BASE_GUESSES (LOOK_BACK + 8)
INLINE u64 guess_base(const u64 *registers, u64 pc, u64 sum, u32 guess, bool (*readable)(u64, u64))
{
    if (guess >= LOOK_BACK) {
        u64 value = registers[(guess - LOOK_BACK) / 2];
        return guess % 2 ? value : sum - value;
    }
    u64 at = pc - INSTRUCTION_SIZE * (guess + 1);
    u32 instruction = readable(at, INSTRUCTION_SIZE) ? *(const u32 *)at : NOP;
    if (distance_field_of(instruction).width == 26 && readable(jump_target(at), SITE_STUB_SIZE) &&
        *(const u32 *)jump_target(at) == STUB_OPENING)
        instruction = *(const u32 *)(jump_target(at) + STUB_INSTRUCTION);
    u64 local = local_loaded_by(instruction, registers);
    return readable(local, sizeof local) ? *(const u64 *)local : 0;
}
