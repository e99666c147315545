// Offsets for spans, and the memory behind them. All but the snapshots need heap_lock.
#pragma once

#include "heap/heap.h"

extern struct lock heap_lock;
extern u64 heap_allowance; // the program's own limit on address space or data

bool within_allowance(u64 size);
void count_heap_bytes(long change);
u64 counted_heap_bytes(void);
struct span_state *new_span(u64 slot_size, u32 class, u32 flags);
bool claim_for_pool(u64 offset); // a granule
bool is_guarded(u64 offset);
void span_idle(struct span_state *span);
void span_busy(struct span_state *span);
bool take_snapshot(void);
void enter_snapshot(void);
void drop_snapshot(void);
