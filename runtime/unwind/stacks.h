// Call stacks, taken without frame pointers and named by ids.
#pragma once

#include "base/state.h"

// A thread's recent walks. It must be reset whenever its epoch differs from stack_epoch.
struct stack_cache {
    struct stack_table *table;
    u64 epoch;
    u32 thread_number;
};

bool reset_stack_cache(struct stack_cache *cache, u32 thread_number); // false without memory
u32 cached_stack(struct stack_cache *cache, const u64 *frame);
// The runtime's own frames are left out. The id names no thread.
u32 stack_from(struct cursor cursor);
// Steps out of the runtime's frames; false if that cannot be done.
bool leave_runtime(struct cursor *cursor);
// Steps outwards past the next signal frame, and gives its ucontext_t; NULL if there is none.
void *next_signal_frame(struct cursor *cursor);
bool leave_generated_code(struct cursor *cursor);
void forget_unwind_rules(void);

INLINE const struct stack_header *stack_at(u32 id)
{
    return (const struct stack_header *)(STACKS + (u64)id * STACK_ALIGN);
}
INLINE const u64 *stack_words(const struct stack_header *stack) { return (const u64 *)(stack + 1); }
