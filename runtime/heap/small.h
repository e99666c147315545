// Small blocks.
#pragma once

#include "heap/heap.h"

struct chosen_slot {
    struct span_state *span; // NULL if there is no memory
    u32 index, version;
};

// A block is made in these two steps, and the cache may not be used between them.
struct chosen_slot choose_small_slot(struct cache *cache, u64 fit);
u64 make_small_block(struct chosen_slot slot, const struct alloc_info *info); // or 0

void small_release(struct cache *cache, struct span_state *span, u32 index);
void empty_cache(struct cache *cache); // gives its free slots to other threads; under heap_lock
u32 class_of(u64 size);
