// Small blocks.
#pragma once

#include "heap/heap.h"

u64 small_allocate(struct cache *cache, u64 fit, const struct alloc_info *info);
void small_release(struct cache *cache, struct span_state *span, u32 index);
void empty_cache(struct cache *cache); // gives its free slots to other threads; under heap_lock
u32 class_of(u64 size);
