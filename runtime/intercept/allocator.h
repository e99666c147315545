// Allocates, frees and resizes blocks. `frame` is FRAME in the function which the program called.
// The stack is read from there, so a function that passes it on must not end in a tail call.
#pragma once

#include "intercept/intercept.h"
#include "intercept/mismatch.h"

// The common interceptors have zeroing variants instead, so that they need not test this.
#define ZEROFILL (settings.options & OPTION_ZEROFILL)
#define IMPOSSIBLE (-0x10ad1UL) // a size that no allocator can serve, and no program asks for

extern u64 unusual_from; // sizes from here on need more than a slot; 0 if all blocks do

u64 allocate(u64 size, u64 alignment, u32 family, bool zeroed, const u64 *frame); // or 0
u64 fallback_size(u64 size);
void release(u64 address, u32 way, u64 size, const u64 *frame);
u64 reallocate(u64 address, u64 size, bool zeroed, original_function *original, const u64 *frame);

INLINE bool power_of_two(u64 value) { return value && !(value & (value - 1)); }

INLINE bool untracked(u64 address)
{
    return !in_views(address) && state_has(STATE_UNTRACKED_BLOCKS);
}

// With `passes_on`, even a tagged block goes to the original.
INLINE u64 free_as(u32 way, u64 size, bool passes_on, u64 address, u64 second, u64 third,
                   original_function *original, const u64 *frame)
{
    if (unlikely(untracked(address) || passes_on))
        return ORIGINAL(address, second, third);
    if (address)
        release(address, way, size, frame);
    compiler_fence();
    return 0;
}

#define RELEASE(id, way, size, passes_on)                                                          \
    INTERCEPTOR(id, address, second, third)                                                        \
    {                                                                                              \
        return free_as(way, size, passes_on, address, second, third, original, FRAME);             \
    }
#define ALIGNED_DELETES(id, family, passes_on)                                                     \
    RELEASE(id##_ALIGNED, with_alignment(family, second), NO_SIZE, passes_on)                      \
    RELEASE(id##_SIZED_ALIGNED, with_alignment(family, third), second, passes_on)
#define SIZED_FREES(id, passes_on)                                                                 \
    RELEASE(id##_SIZE, FAMILY_MALLOC, second, passes_on)                                           \
    RELEASE(id##_ALIGNMENT, with_alignment(FAMILY_MALLOC, second), third, passes_on)
