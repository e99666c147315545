// The layout of a tagged pointer. No other file takes one apart.
#pragma once

#include "base/base.h"

#define VIEW_COUNT (1 << VERSION_BITS)

INLINE bool in_views(u64 address)
{
    return address >> (VERSION_SHIFT + VERSION_BITS) == VIEWS >> (VERSION_SHIFT + VERSION_BITS);
}
INLINE u32 version_of(u64 address) { return address >> VERSION_SHIFT & 15; }
INLINE u64 offset_of(u64 address) { return address & ((1UL << VERSION_SHIFT) - 1); }
INLINE u64 tagged(u64 offset, u32 version)
{
    return VIEWS | (u64)version << VERSION_SHIFT | offset;
}
INLINE u64 line_index(u64 address) { return (address & LINE_MASK) / LINE; } // wraps at HEAP_LIMIT
