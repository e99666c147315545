// Large and page-aligned blocks.
#pragma once

#include "heap/heap.h"

// Set once there are pools, whose pages in a large block are mapped in every view.
extern void (*unmap_pool_views)(u64 offset, u64 size);

void limit_spare_memory(void); // after the heap has grown; under heap_lock
u64 large_allocate(u64 alignment, const struct alloc_info *info, bool zeroed);
void large_release(struct span_state *span, u32 index);
bool large_move(u64 to, u64 from, u64 size);
void note_mapping_change(u64 address, u64 size);
void large_resized(const struct span_state *span, u64 address, u64 old, u64 size);
