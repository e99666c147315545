// What the runtime knows of machine code.
#pragma once

#include "arch/x86_64/entry.h"

#define SYSCALL_LENGTH 2
#define LONGEST_INSTRUCTION 15
#define REL32_SIZE 4
#define STUB_REACH (2 * GIB - 16 * MIB) // of a rel32, with a margin

INLINE int32_t read_rel32(const void *field)
{
    int32_t distance;
    __builtin_memcpy(&distance, field, sizeof distance);
    return distance;
}

// What a rel32 at this address belongs to.
INLINE bool is_call_operand(const u8 *field) { return field[-1] == 0xe8; }
INLINE bool is_pc_relative_operand(const u8 *field) { return (field[-1] & 0xc7) == 5; } // by ModRM

INLINE bool is_jump(u64 pc) { return *(const u8 *)pc == 0xe9; }
INLINE u64 jump_target(u64 jump)
{
    return jump + 1 + REL32_SIZE + read_rel32((const u8 *)jump + 1);
}

// Whether the loader's empty hook has kept its `ret`, with the `movabs` of adidbg's jump behind it.
INLINE bool has_jump_after_return(const u8 *function) { return function[1] == 0x48; }

// A call is e8 and four bytes, or ff /2 with up to five. Reads up to eight bytes back.
INLINE bool follows_call(const u8 *code)
{
    for (int length = 2; length <= 7; length++)
        if (length != 5 && code[-length] == 0xff && (code[1 - length] >> 3 & 7) == 2)
            return true;
    return is_call_operand(code - REL32_SIZE);
}

// 0 for any other instruction.
INLINE u32 nop_length(const u8 *code)
{
    u32 prefixes = 0;
    while (prefixes < 8 && (code[prefixes] == 0x66 || code[prefixes] == 0x2e))
        prefixes++;
    code += prefixes;
    if (code[0] == 0x90)
        return prefixes + 1;
    if (code[0] != 0x0f || code[1] != 0x1f)
        return 0;
    u32 mode = code[2] >> 6, indexed = (code[2] & 7) == 4;
    return prefixes + 3 + indexed + (mode == 1 ? 1 : mode == 2 ? 4 : 0);
}

// A bit for each element of a vector that the access's mask selects.
INLINE u64 selected_elements(const struct site *site)
{
    u32 count = site->size / site->element;
    u64 selected = 0;
    if (site->mask & MASK_OPMASK) {
        selected = read_opmask(site->mask & 7);
    } else {
        u8 vector[32];
        read_vector(site->mask & 15, vector);
        for (u32 i = 0; i < count; i++)
            selected |= (u64)(vector[(i + 1) * site->element - 1] >> 7) << i;
    }
    return selected & -1UL >> (64 - count);
}

// Of an instruction with a rep prefix. Without a source, `source` points at the value sought.
struct string_operands {
    u64 source, destination, count;
    long step;
    bool has_source, compares;
};

INLINE struct string_operands string_operands(const struct site *site, const u64 *registers,
                                              u64 flags)
{
    bool has_source = site->kind == SITE_KIND_REP_MOVS || site->kind == SITE_KIND_REP_CMPS;
    return (struct string_operands){.source = has_source ? registers[RSI] : (u64)&registers[RAX],
                                    .destination = registers[RDI],
                                    .count = registers[RCX],
                                    .step = flags & DIRECTION_FLAG ? -site->size : site->size,
                                    .has_source = has_source,
                                    .compares = site->kind == SITE_KIND_REP_CMPS ||
                                                site->kind == SITE_KIND_REP_SCAS};
}

// Unoptimised code adds the index to the pointer before the access, but the index stays in its
// register. Tuned for some processors, gcc keeps the pointer instead: `add %rdx, %rax`.
#define BASE_GUESSES (RDI + 2)
INLINE u64 guess_base(const u64 *registers, u64 pc, u64 sum, u32 guess, bool (*readable)(u64, u64))
{
    (void)pc, (void)readable;
    if (guess <= RDI)
        return sum - registers[guess];
    return sum == registers[RAX] ? registers[RDX] : 0;
}

INLINE void write_rel32(void *field, int32_t distance)
{
    __builtin_memcpy(field, &distance, sizeof distance);
}

// The instruction that ends here ends with a rel32.
INLINE void move_target(u8 *end, long distance)
{
    write_rel32(end - REL32_SIZE, read_rel32(end - REL32_SIZE) + distance);
}

// A processor fetches an aligned word whole. The first byte does not count if it stays.
INLINE bool changes_one_word(const u8 *code, const u8 *bytes, u64 size)
{
    return ((u64)code + (*code == *bytes)) / sizeof(u64) == ((u64)code + size - 1) / sizeof(u64);
}

INLINE void store_changed_word(u8 *code, const u8 *bytes, u64 size)
{
    u64 *place = (u64 *)(((u64)code + size - 1) & -sizeof(u64)), word = *place;
    for (u64 i = *code == *bytes; i < size; i++)
        ((u8 *)&word)[code + i - (u8 *)place] = bytes[i];
    store_release(place, word);
}

// A jump to itself holds threads while the bytes behind it change. It is stored whole only within
// a cache line.
#define HOLD_SIZE 2
INLINE bool can_hold_threads_at(const u8 *code) { return (u64)code % 64 != 63; }
INLINE void release_threads_at(u8 *code, const u8 *bytes)
{
    __asm__ volatile("movw %w1, (%0)" : : "r"(code), "r"(bytes[0] | bytes[1] << 8) : "memory");
}
INLINE void hold_threads_at(u8 *code) { release_threads_at(code, (const u8[]){0xeb, 0xfe}); }
INLINE bool holds_threads(const u8 *code) { return code[0] == 0xeb && code[1] == 0xfe; }
