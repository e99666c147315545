// Call stacks, taken without frame pointers and named by ids.
#pragma once

#include "base/state.h"

#define MAX_DEPENDENCIES (2 * MAX_FRAMES - 1)

// What a walk depended on, besides its first pc and sp. While all is the same, so is the stack.
struct dependencies {
    u32 count;
    bool uses_fp, unusable;
    u32 words[MAX_DEPENDENCIES]; // of the stack, counted from caller_words
};

// `frame` is FRAME in a function that the program called.
u32 stack_of_caller(const u64 *frame, u32 thread_number, struct dependencies *depends);
// The runtime's own frames are left out. The id names no thread.
u32 stack_from(struct cursor cursor);
u32 short_stack_from(struct cursor cursor, u32 thread_number); // with as many frames as a block's
// With frames, innermost first, that have not been entered yet.
u32 stack_below(const u64 *entered, u32 count, struct cursor cursor);
// Steps out of the runtime's frames; false if that cannot be done.
bool leave_runtime(struct cursor *cursor);
bool reach_slow_path_entry(struct cursor *cursor); // likewise, but no further than that
// Steps outwards past the next signal frame, and gives its ucontext_t; NULL if there is none.
void *next_signal_frame(struct cursor *cursor);
bool leave_generated_code(struct cursor *cursor);
void forget_unwind_rules(void);

INLINE const struct stack_header *stack_at(u32 id)
{
    return (const struct stack_header *)(STACKS + (u64)id * STACK_ALIGN);
}
INLINE const u64 *stack_words(const struct stack_header *stack) { return (const u64 *)(stack + 1); }
