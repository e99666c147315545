// Remembers a thread's recent walks, so that a stack which is unchanged need not be walked again.
#pragma once

#include "arch/arch.h"

// It must be reset whenever its epoch differs from stack_epoch.
struct stack_cache {
    struct stack_table *table;
    u64 epoch;
    u32 thread_number, later_matches;
};

bool reset_stack_cache(struct stack_cache *cache, u32 thread_number); // false without memory
u32 cached_stack(struct stack_cache *cache, const u64 *frame);        // 0 if no stacks are kept
void prefetch_shape(const struct stack_cache *cache, const u64 *frame);
