// Compares how a block is released with how it was made.
#pragma once

#include "heap/heap.h"

// A family, with an alignment above it. Both go into a live block's record, so that one comparison
// finds the releases that need a closer look.
INLINE u32 with_alignment(u32 family, u64 alignment)
{
    return family | (log2_up(alignment) + 1) << (SLOT_FREED_SHIFT - SLOT_FAMILY_SHIFT);
}
INLINE u32 family_in(u32 way) { return way & FAMILY_ANY; }

void compare_release(struct slot *record, u64 address, u32 operation, u32 way, u64 size);
// If the address is that of the first element of an array from new[] that has a count before it,
// reports the mismatch and gives the block's start. Otherwise 0.
u64 counted_array(u64 address, u32 operation, u32 way);

INLINE bool is_as_made(struct slot record, u32 way, u64 size)
{
    return record.high >> SLOT_FAMILY_SHIFT == way &&
           (size == NO_SIZE || size == SLOT_SIZE(record));
}

// Also takes the alignment out of the record, which makes room for the stack of the release.
INLINE void check_release(struct slot *record, u64 address, u32 operation, u32 way, u64 size)
{
    if (unlikely(!is_as_made(*record, way, size)))
        compare_release(record, address, operation, way, size);
    else if (unlikely(way != family_in(way)))
        forget_alignment(record);
}
