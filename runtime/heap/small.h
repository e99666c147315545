// Small blocks.
#pragma once

#include "heap/heap.h"

u64 small_allocate(struct cache *cache, u64 fit, const struct alloc_info *info);
void small_release(struct cache *cache, struct span_state *span, u32 index);
void retire_cache(struct cache *cache);
void collect_returned(struct cache *cache, bool locked);
u32 class_of(u64 size);
