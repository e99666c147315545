// Finds the pointer behind a bad access.
#include "intercept/instruction_access.h"
#include "heap/heap.h"

static bool may_have_had(struct slot_ref slot, u32 version)
{
    if (!slot.span)
        return false;
    bool had = SLOT_VERSION(*record_of(slot)) == version;
    for (u32 turn = 0; turn < slot.span->depth; turn++)
        had |= SLOT_VERSION(*slot_history(slot.span, slot.index, turn)) == version;
    return had || slot_history(slot.span, slot.index, slot.span->depth - 1)->low;
}

// The pointer that an index was added to. It is looked for only where it cannot be a stale one.
COLD u64 recovered_base(const u64 registers[REGISTERS], u64 pc, u64 base)
{
    if (!in_views(base) || may_have_had(slot_at(offset_of(base)), version_of(base)))
        return base;
    // Nor where it has just run off a block: then a register that happens to fit would mislead.
    if (!first_bad_byte((base & -LINE) - LINE, 1) || !first_bad_byte((base & -LINE) + LINE, 1))
        return base;
    for (u32 guess = 0; guess < BASE_GUESSES; guess++) {
        u64 start = guess_base(registers, pc, base, guess, readable);
        if (version_of(start) == version_of(base) && live_size(start))
            return start;
    }
    return base;
}
