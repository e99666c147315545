// The layout of a tagged pointer. No other file takes one apart.
#pragma once

#include "base/base.h"

#define VIEW_COUNT (1 << VERSION_BITS)

extern u64 views_start; // chosen at start-up, like all the map
#define VIEWS views_start
#define VIEWS_END (VIEWS + VIEWS_SIZE)

INLINE bool in_views(u64 address) { return (address ^ VIEWS) < VIEWS_SIZE; }
INLINE u32 version_of(u64 address) { return address >> VERSION_SHIFT & 15; }
INLINE u64 top_of(u64 address) { return address >> VERSION_SHIFT; } // as a check adds it
// At least HEAP_LIMIT for an address on either side of its view's heap.
INLINE u64 offset_of(u64 address) { return (address ^ HEAP_AT) & ((1UL << VERSION_SHIFT) - 1); }
INLINE u64 tagged(u64 offset, u32 version)
{
    return VIEWS + ((u64)version << VERSION_SHIFT) + (offset ^ HEAP_AT);
}
INLINE u64 line_index(u64 address) { return address % HEAP_LIMIT / LINE; } // wraps at HEAP_LIMIT
