// The guard engine: each block has pages of its own, with inaccessible ones beside them.
#pragma once

#include "heap/heap.h"

void start_guarding(void);
u64 guard_allocate(u64 alignment, const struct alloc_info *info); // zeroed; 0 past the budget
void guard_release(struct span_state *span, u32 index);
void on_guarded_call(struct saved_registers *regs, struct call *call);

struct pages {
    u64 address, size;
};

INLINE struct pages pages_of(struct slot_ref slot)
{
    struct slot record = *record_of(slot);
    u64 start = tagged(start_of(slot), SLOT_VERSION(record));
    return (struct pages){start & -PAGE, round_up(start % PAGE + SLOT_SIZE(record), PAGE)};
}
