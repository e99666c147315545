// Allocates, frees and resizes blocks. `frame` is that of the function which the program called.
#pragma once

#include "base/state.h"
#include "base/tag.h"

// The common entry points have zeroing twins instead, so that they need not test this.
#define ZEROFILL (settings.options & OPTION_ZEROFILL)
#define IMPOSSIBLE (-1UL)

typedef u64 original_function(u64, u64, u64);
extern u64 unusual_from; // sizes from here on leave the fast path

u64 allocate(u64 size, u64 alignment, u32 family, bool zeroed, const u64 *frame); // or 0
u64 fallback_size(u64 size);
void release(u64 address, u32 family, const u64 *frame);
u64 reallocate(u64 address, u64 size, bool zeroed, original_function *original, const u64 *frame);

INLINE bool untracked(u64 address)
{
    return !in_views(address) && state_has(STATE_UNTRACKED_BLOCKS);
}
