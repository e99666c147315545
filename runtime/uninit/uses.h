// Reports uses of unwritten bytes.
#pragma once

#include "marks/copies.h"

// Where unwritten bytes were read.
struct reading {
    struct origin origin;
    bool copied; // they are not that block's own
    u32 doubt;   // an Unseen that may have written them after all, or 0
};

struct use {
    u32 kind, via, detail, size;
    u32 stack, load_stack;
    u64 pc; // where the thread is now
    const u64 *registers;
};

u32 doubt_about(const struct holder *holder, u64 address, const u8 *bits, u32 size);
void report_use(const struct reading *reading, const struct use *use);
// Its `origin.address` is 0 if the range has no unwritten byte.
struct reading first_unwritten(u64 address, u64 size);
// For a function or a system call that depends on every byte.
void check_written(u64 address, u64 size, u32 via, u32 detail, struct cursor cursor);
void check_compared(u64 first, u64 second, u64 size, u32 detail, struct cursor cursor);
