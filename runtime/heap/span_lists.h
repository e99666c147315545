// Which thread owns each small span, and the lists of those that have free slots.
//
// `locked` says whether the caller holds heap_lock.
#pragma once

#include "heap/heap.h"

// After slots have joined or left the span's free set.
void count_free(struct cache *cache, struct span_state *span, u32 count, bool locked);
void count_taken(struct cache *cache, struct span_state *span, u32 count);

void return_slot(struct span_state *span, u32 index); // by a thread that is not the owner
void collect_returned(struct cache *cache, bool locked);

// These need heap_lock.
void collect_unowned(void);
bool adopt_span(struct cache *cache, u32 class);
void add_new_span(struct cache *cache, u32 class, u64 slot_size); // if there is memory
void disown_spans(struct cache *cache, u32 class);                // those that have free slots
