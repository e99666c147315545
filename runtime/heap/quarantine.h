// Holds back the small slots that have had every version.
#pragma once

#include "heap/heap.h"

// The version for such a slot: 0 if it must be quarantined first.
u32 wrap_or_quarantine(struct cache *cache, struct span_state *span, u32 index);
void move_quarantined(struct span_state *span, struct cache *from, struct cache *to);
u64 declare_quarantined(struct cache *cache, u64 lump); // gives the total of all threads
