// The layout of a tagged pointer. No other file takes one apart.
#pragma once

#include "base/base.h"

#define VIEW_COUNT (1 << VERSION_BITS)

#define MAPPED_VIEWS (HAS_VIEWS ? VIEW_COUNT : 1)

#if HAS_VIEWS
extern u64 views_start; // chosen at start-up, like all the map
#define VIEWS views_start
#define VIEWS_END (VIEWS + VIEWS_SIZE)

INLINE bool in_views(u64 address) { return (address ^ VIEWS) < VIEWS_SIZE; }
INLINE u64 top_of(u64 address) { return address >> VERSION_SHIFT; } // as a check adds it
// At least HEAP_LIMIT for an address on either side of its view's heap.
INLINE u64 offset_of(u64 address) { return (address ^ HEAP_AT) & ((1UL << VERSION_SHIFT) - 1); }
INLINE u64 tagged(u64 offset, u32 version)
{
    return VIEWS + ((u64)version << VERSION_SHIFT) + (offset ^ HEAP_AT);
}
#else
// All versions of an address are the same memory. The reserved addresses end as far beyond the heap
// as they start before it.
#define VIEWS (HEAP_ADDRESS - HEAP_MARGIN)
#define VIEWS_END (HEAP_ADDRESS + HEAP_LIMIT + HEAP_MARGIN)
#define BELOW_VERSION ((1UL << VERSION_SHIFT) - 1)

INLINE bool in_views(u64 address)
{
    return (address & ~(15UL << VERSION_SHIFT)) - VIEWS < VIEWS_END - VIEWS;
}
INLINE u64 offset_of(u64 address) { return (address - HEAP_ADDRESS) & BELOW_VERSION; }
INLINE u64 tagged(u64 offset, u32 version)
{
    return ((HEAP_ADDRESS + offset) & BELOW_VERSION) | (u64)version << VERSION_SHIFT;
}
#endif

INLINE u32 version_of(u64 address) { return address >> VERSION_SHIFT & 15; }
// As the kernel lists it among the mappings.
INLINE u64 mapped_address(u64 address)
{
    return HAS_VIEWS || !in_views(address) ? address : tagged(offset_of(address), 0);
}
INLINE u64 line_index(u64 address) { return address % HEAP_LIMIT / LINE; } // wraps at HEAP_LIMIT
