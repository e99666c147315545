// Offsets for spans, and the regions that hold them. All but the snapshots need heap_lock.
#pragma once

#include "heap/heap.h"

// The free large slots of one size, oldest first, and the span that has never-used ones.
struct slot_queue {
    u32 first, last, length;
    struct span_state *fresh;
};

extern struct lock heap_lock;
extern u64 heap_allowance; // the program's own limit on address space or data

bool within_allowance(u64 size);
void count_heap_bytes(long change);
u64 counted_heap_bytes(void);
struct span_state *new_span(u64 slot_size, u32 class, u32 flags);
void enqueue_slot(struct slot_queue *queue, u32 handle);
// Reuses a slot only if more than `delay` are waiting. A new span starts `shift` bytes into a page.
struct slot_ref dequeue_slot(struct slot_queue *queue, u32 class, u32 delay, u32 flags, u64 shift);
bool claim_for_pool(u64 offset); // a region
bool is_guarded(u64 offset);
bool take_snapshot(void);
void enter_snapshot(void);
void drop_snapshot(void);

INLINE int heap_protection(void)
{
#if HAS_MTE_ENGINE
    if (state_has(STATE_MTE))
        return READ_WRITE | TAGGED_BY_MTE;
#endif
    return READ_WRITE;
}
